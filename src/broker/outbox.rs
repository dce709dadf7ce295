//! Work for the outside, queued in the transaction that calls for it. Each receiver has a lane, and waits for no other.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tokio::sync::Notify;

use super::{Broker, Desk, Notice, Subscription};
use crate::evidence::Receipt;
use crate::protocol::wire::Outcome;
use crate::protocol::{Refusal, Span, Timestamp};
use crate::request::{Actor, Event, Request, State, Trouble};
use crate::store::{self, Record, RequestFilter};

const LONGEST_BACKOFF: Span = Span::minutes(10);
const PATIENCE: Span = Span::days(3);
const LEASE_MARGIN: Span = Span::seconds(5);
const RECOVERED_AT_ONCE: u64 = 1000;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum LaneName {
    /// Applies this operation.
    Action(String),
    /// Tells this channel.
    Notices(String),
}

impl std::fmt::Display for LaneName {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Action(operation) => write!(f, "actions/{operation}"),
            Self::Notices(channel) => write!(f, "notify/{channel}"),
        }
    }
}

pub struct Lane {
    /// The longest that one attempt takes.
    pub timeout: Span,
    /// Whether an attempt of unknown outcome may be made again.
    pub repeatable: bool,
    pub subscription: Option<Subscription>,
    /// Rings when work has been committed.
    pub bell: Notify,
}

pub type Lanes = BTreeMap<LaneName, Arc<Lane>>;

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Delivery {
    request: String,
    notice: Option<Notice>,
    first_due: Timestamp,
    /// While `under_way`, the time by which its attempt must be over.
    due_at: Timestamp,
    under_way: bool,
    /// As its lane was at the last attempt: the config may have changed since.
    repeatable: bool,
    attempts: u32,
}

impl Delivery {
    pub fn has_failed(&self) -> bool {
        self.attempts > u32::from(self.under_way)
    }
}

impl Record for Delivery {
    const KIND: &'static str = "delivery";

    fn due_at(&self) -> Option<Timestamp> {
        Some(self.due_at)
    }
}

/// One attempt, already on the disk as under way.
pub struct Attempt {
    /// The same for every attempt at one delivery.
    pub id: String,
    pub time: Timestamp,
    delivery: Delivery,
}

impl Attempt {
    pub fn request(&self) -> &str {
        &self.delivery.request
    }
}

pub enum Cargo<'a> {
    Receipt(Box<Receipt>),
    Notice(&'a Notice),
}

pub enum Ending {
    Settled(Outcome, String),
    TryAgain(String),
}

impl Desk {
    pub(super) fn queue(&mut self, lane: &LaneName, request: &Request, notice: Option<Notice>, due_at: Timestamp) {
        // Ids sort as they were queued, which orders deliveries that are due together.
        let kind = notice.as_ref().map_or("release", |notice| notice.kind.as_str());
        let id = format!("msg_{:010}_{}_{kind}", self.ledger.frontier().size(), request.id());
        let delivery = Delivery {
            request: request.id().into(),
            notice,
            first_due: due_at,
            due_at,
            under_way: false,
            repeatable: true,
            attempts: 0,
        };
        self.ledger.put_in(&lane.to_string(), &id, &delivery);
        self.bells.extend(self.surroundings.lanes.get(lane).cloned());
    }

    /// Claims an approved request whose operation the broker applies, and queues the work.
    pub(super) fn claim_for_action(&mut self, request: Arc<Request>) {
        let lane = LaneName::Action(request.action().operation.clone());
        if self.surroundings.lanes.contains_key(&lane) {
            let claimed = self.apply(
                request,
                Event::Claim { by: Actor::broker(), idempotency_key: None },
                Some(&Actor::broker()),
            );
            if claimed.refusal.is_none() {
                self.queue(&lane, &claimed.request, None, self.now);
            }
        }
    }

    fn applied_operations(&self) -> Vec<String> {
        let lanes = self.surroundings.lanes.keys();
        lanes.filter_map(|lane| if let LaneName::Action(name) = lane { Some(name.clone()) } else { None }).collect()
    }

    /// Catches up with a config that has gained or lost actions.
    pub(super) async fn follow_actions(&mut self) -> store::Result<()> {
        let operations = self.applied_operations();
        let claimed = RequestFilter { states: vec![State::Claimed], ..Default::default() };
        for request in self.ledger.db().await?.requests(&claimed, RECOVERED_AT_ONCE).await? {
            if request.claim().is_some_and(|claim| claim.by == Actor::broker())
                && !operations.contains(&request.action().operation)
            {
                let trouble = Trouble::unknown("its operation was taken out of `actions` before it had an outcome");
                self.apply(Arc::new(request), Event::Stall(trouble), None);
            }
        }
        self.claim_approved().await
    }

    /// Claims what was approved before its action was configured, or while a stale CRL kept it from being claimed.
    pub(super) async fn claim_approved(&mut self) -> store::Result<()> {
        let operations = self.applied_operations();
        let mut approved = RequestFilter { states: vec![State::Approved], operations, ..Default::default() };
        while !approved.operations.is_empty() {
            let page = self.ledger.db().await?.requests(&approved, RECOVERED_AT_ONCE).await?;
            let Some(last) = page.last() else { break };
            approved.before = Some(last.seq());
            page.into_iter().for_each(|request| self.claim_for_action(Arc::new(request)));
        }
        Ok(())
    }

    async fn tell_request(&mut self, delivery: &Delivery, event: Event) -> store::Result<()> {
        if let Some(request) = self.ledger.request(&delivery.request).await?.filter(|_| delivery.notice.is_none()) {
            self.apply(request, event, Some(&Actor::broker()));
        }
        Ok(())
    }

    /// Whether a delivery that is due should be attempted. One that should not is dropped.
    async fn is_wanted(&mut self, delivery: &mut Delivery) -> store::Result<bool> {
        let Some(request) = self.ledger.request(&delivery.request).await? else { return Ok(false) };
        if let Some(notice) = &mut delivery.notice {
            // Every attempt under one id has one body.
            if delivery.attempts == 0 {
                notice.refresh(&request, &self.authority, self.now);
            }
            return Ok(notice.is_worth_sending(&request));
        }
        if delivery.under_way && !delivery.repeatable {
            self.tell_request(delivery, Event::Stall(Trouble::unknown("the broker stopped while its command ran")))
                .await?;
            return Ok(false);
        }
        Ok(request.state() == State::Claimed && !request.outcome_is_unknown())
    }
}

impl Broker {
    /// Starts up to `most` attempts, and says when the next is due. `restarted` is for a lane's first call.
    pub async fn take(
        &self,
        name: &LaneName,
        lane: &Arc<Lane>,
        most: usize,
        restarted: bool,
    ) -> Result<(Vec<Attempt>, Timestamp), Refusal> {
        let (shelf, lane, restarted) = (name.to_string(), lane.clone(), restarted && !self.store.is_shared());
        let take = async move |desk: &mut Desk| {
            let (mut attempts, mut next_due) = (Vec::new(), Timestamp::MAX);
            let limit = if restarted { RECOVERED_AT_ONCE } else { most as u64 + 1 };
            for (id, mut delivery) in desk.ledger.db().await?.first_due::<Delivery>(&shelf, limit).await? {
                if restarted && delivery.under_way {
                    delivery.due_at = desk.now;
                    desk.ledger.put_in(&shelf, &id, &delivery);
                }
                if delivery.due_at > desk.now || attempts.len() == most {
                    next_due = next_due.min(delivery.due_at);
                } else if desk.is_wanted(&mut delivery).await? {
                    let due_at = desk.now + lane.timeout + LEASE_MARGIN;
                    delivery.attempts += 1;
                    let delivery = Delivery { due_at, under_way: true, repeatable: lane.repeatable, ..delivery };
                    desk.ledger.put_in(&shelf, &id, &delivery);
                    attempts.push(Attempt { id, time: delivery.first_due, delivery });
                } else {
                    desk.ledger.delete_in::<Delivery>(&shelf, &id);
                    next_due = desk.now;
                }
            }
            Ok((attempts, next_due))
        };
        self.writer.run(take).await
    }

    pub async fn cargo<'a>(&self, attempt: &'a Attempt) -> Result<Cargo<'a>, Refusal> {
        Ok(match &attempt.delivery.notice {
            Some(notice) => Cargo::Notice(notice),
            None => Cargo::Receipt(self.receipt(&*self.find(&attempt.delivery.request).await?, None).await?.into()),
        })
    }

    pub async fn finish(&self, name: &LaneName, attempt: &Attempt, ending: &Ending) -> Result<(), Refusal> {
        let (shelf, id, delivery) = (name.to_string(), attempt.id.clone(), attempt.delivery.clone());
        let (outcome, detail) = match ending {
            Ending::Settled(outcome, detail) => (Some(*outcome), detail.clone()),
            Ending::TryAgain(why) => (None, why.clone()),
        };
        let finish = async move |desk: &mut Desk| {
            // A failure that is reported late or twice must not queue again what another attempt has taken over.
            let is_this_attempt = |stored: Delivery| stored.under_way && stored.attempts == delivery.attempts;
            if outcome.is_none() && !desk.ledger.record_in(&shelf, &id).await?.is_some_and(is_this_attempt) {
                return Ok(());
            }
            desk.ledger.delete_in::<Delivery>(&shelf, &id);
            let event = match outcome {
                Some(outcome) => Event::Report { by: Actor::broker(), outcome, detail },
                None if desk.now >= delivery.first_due + PATIENCE => {
                    tracing::error!(lane = shelf, request = delivery.request, "giving up a delivery after {PATIENCE}");
                    Event::Stall(Trouble::unknown(&format!(
                        "no delivery succeeded in {PATIENCE}; the last time, {detail}"
                    )))
                }
                None => {
                    let backoff = Span::seconds(1 << delivery.attempts.saturating_sub(1).min(20)).min(LONGEST_BACKOFF);
                    desk.ledger.put_in(
                        &shelf,
                        &id,
                        &Delivery { due_at: desk.now + backoff, under_way: false, ..delivery.clone() },
                    );
                    Event::Stall(Trouble { outcome_unknown: false, detail })
                }
            };
            Ok(desk.tell_request(&delivery, event).await?)
        };
        self.writer.run(finish).await
    }
}
