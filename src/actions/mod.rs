//! Applies released operations and tells people, by working off the broker's queues.

mod command;
mod config;
mod mail;
mod message;
mod webhook;

use std::sync::Arc;
use std::time::Duration;

pub use config::{ActionConfig, ChannelConfig};
use serde_json::json;
use tokio::sync::watch;
use tokio::task::JoinSet;

use crate::broker::{Attempt, Broker, Cargo, Ending, Lane, LaneName};
use crate::clock;
use crate::protocol::Timestamp;
use crate::protocol::wire::Outcome;

const ACTIONS_AT_ONCE: usize = 4;
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(1);
/// Sleep does not follow the wall clock, which can jump.
const LONGEST_SLEEP: Duration = Duration::from_secs(30);

enum Target {
    Command(command::Program),
    Webhook(webhook::Webhook),
    Chat(webhook::Webhook),
    Mail(Box<mail::Mailer>),
}

/// One lane, and whoever is at the end of it.
pub struct Courier {
    pub name: LaneName,
    pub lane: Arc<Lane>,
    target: Target,
}

impl Courier {
    /// Works until `stopping` closes, then finishes the attempts under way. `url` is the broker's, for people.
    pub async fn run(self, broker: Arc<Broker>, url: Arc<str>, mut stopping: watch::Receiver<()>) {
        // Notices go one by one, so that they arrive in order unless one has to be retried.
        let width = if matches!(self.name, LaneName::Action(_)) { ACTIONS_AT_ONCE } else { 1 };
        let (courier, mut running, mut restarted) = (Arc::new(self), JoinSet::new(), true);
        loop {
            let mut wait = LONGEST_SLEEP;
            if running.len() < width {
                match broker.take(&courier.name, &courier.lane, width - running.len(), restarted).await {
                    Ok((attempts, next_due)) => {
                        (restarted, wait) = (false, until(next_due));
                        for attempt in attempts {
                            running.spawn(courier.clone().deliver(attempt, broker.clone(), url.clone()));
                        }
                    }
                    Err(_) => wait = PAUSE_AFTER_FAILURE,
                }
            }
            tokio::select! {
                biased;
                _ = stopping.changed() => break,
                Some(_) = running.join_next() => {}
                _ = tokio::time::timeout(wait, courier.lane.bell.notified()) => {}
            }
        }
        running.join_all().await;
    }

    async fn deliver(self: Arc<Self>, attempt: Attempt, broker: Arc<Broker>, url: Arc<str>) {
        let ending = match broker.cargo(&attempt).await {
            Ok(cargo) => self.send(&attempt, cargo, &url).await,
            Err(refusal) => Ending::TryAgain(refusal.detail),
        };
        let (lane, id) = (&self.name, &attempt.id);
        match &ending {
            Ending::TryAgain(why) => tracing::warn!(%lane, id, why, "a delivery failed"),
            Ending::Settled(Outcome::Failed, why) => tracing::warn!(%lane, id, why, "a delivery failed for good"),
            Ending::Settled(Outcome::Applied, _) => {}
        }
        // An outcome that is known must not be lost to a passing failure of the store.
        while broker.finish(&self.name, &attempt, &ending).await.is_err() {
            tokio::time::sleep(PAUSE_AFTER_FAILURE).await;
        }
    }

    async fn send(&self, attempt: &Attempt, cargo: Cargo<'_>, url: &str) -> Ending {
        let event =
            |kind: &str, data| json!({ "type": format!("request.{kind}"), "timestamp": attempt.time, "data": data });
        match (&self.target, cargo) {
            (Target::Command(program), Cargo::Receipt(receipt)) => program.run(attempt.request(), &receipt).await,
            (Target::Webhook(hook), Cargo::Receipt(receipt)) => {
                hook.post(&attempt.id, &event("claimed", json!(receipt))).await
            }
            (Target::Webhook(hook), Cargo::Notice(notice)) => {
                let message = message::Message::new(notice, url);
                let data =
                    json!({ "request": notice.request, "text": message.plain(), "commands": message.commands() });
                hook.post(&attempt.id, &event(notice.kind.as_str(), data)).await
            }
            (Target::Chat(hook), Cargo::Notice(notice)) => {
                hook.post(&attempt.id, &json!({ "text": message::Message::new(notice, url).for_chat() })).await
            }
            (Target::Mail(mailer), Cargo::Notice(notice)) => {
                mailer.send(&attempt.id, &message::Message::new(notice, url)).await
            }
            _ => Ending::TryAgain("its lane holds something that its receiver does not take".into()),
        }
    }
}

fn until(moment: Timestamp) -> Duration {
    clock::until(moment).min(LONGEST_SLEEP)
}
