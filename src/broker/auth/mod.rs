//! Telling who is calling, and holding them to their limits.

mod bootstrap;
mod console;
mod credentials;
mod directory;
mod failures;
mod passkeys;
mod sessions;

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

pub use bootstrap::recover;
pub use console::{Cookie, Ticket};
pub use directory::Directory;
pub use passkeys::{Ceremony, CeremonyAnswer, Passkey, Passkeys};
use serde::{Deserialize, Serialize};

use super::{Broker, Desk, Settings};
use crate::access::{Caller, Holder, Permission, Usage, machine};
use crate::evidence::{Entry, LogEvent};
use crate::protocol::wire::CallerKind;
use crate::protocol::{Code, Digest, Refusal, Span, Timestamp, json};
use crate::store::{self, Record, Store};

const BEARER_PREFIX: &str = "csk_";
const SESSION_PREFIX: &str = "css_";
const ENROLMENT_PREFIX: &str = "cse_";

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A single-use value that has been used.
#[derive(Serialize, Deserialize)]
struct Spent {
    until: Timestamp,
}

impl Record for Spent {
    const KIND: &'static str = "spent";

    fn due_at(&self) -> Option<Timestamp> {
        Some(self.until)
    }
}

impl Record for Usage {
    const KIND: &'static str = "usage";
}

/// How many requests a credential has opened on its last busy day.
#[derive(Serialize, Deserialize)]
struct Opened {
    day: i64,
    count: u32,
}

impl Record for Opened {
    const KIND: &'static str = "opened";
}

#[derive(Default)]
struct Meter {
    usage: Usage,
    /// The time by which the calls so far would be paid off at the allowed rate, in microseconds.
    paid_until: i64,
}

pub struct Gate {
    bootstrap_token: Option<Digest>,
    console: Option<String>,
    sessions: sessions::Sessions,
    failures: Mutex<failures::Failures>,
    meters: Mutex<HashMap<String, Meter>>,
}

impl Gate {
    pub async fn new(store: &Store, settings: &Settings) -> store::Result<Self> {
        Ok(Self {
            bootstrap_token: bootstrap::token_hash(store, settings.bootstrap_token.as_deref()).await?,
            sessions: sessions::Sessions::new(&settings.log_key),
            console: settings.console_url.clone(),
            failures: Mutex::default(),
            meters: Mutex::default(),
        })
    }

    fn check_rate(&self, caller: &Caller, now: Timestamp) -> Result<(), Refusal> {
        const MINUTE: i64 = 60_000_000;
        let Some(rate) = caller.limits.calls_per_minute else { return Ok(()) };
        let mut meters = lock(&self.meters);
        let (meter, micros) = (meters.entry(caller.actor.id.clone()).or_default(), now.millis() * 1000);
        let paid_until = meter.paid_until.clamp(micros, micros + MINUTE) + MINUTE / i64::from(rate.get());
        if paid_until > micros + MINUTE {
            let wait = now.until(Timestamp::from_millis((paid_until - MINUTE) / 1000 + 1));
            let detail = format!("{} may make {rate} calls a minute; try again in {wait}", caller.actor.name);
            return Err(Code::RateLimited.because(detail).retry_in(wait));
        }
        meter.paid_until = paid_until;
        Ok(())
    }
}

impl Desk {
    /// Whether `value` is used here for the first time, and before `until`.
    async fn spend(&mut self, value: &[&str], until: Timestamp) -> store::Result<bool> {
        let id = Digest::of(&json::canonical(&value)).to_string();
        if self.now >= until || self.ledger.record::<Spent>(&id).await?.is_some() {
            return Ok(false);
        }
        if self.now >= self.next_tidy {
            self.next_tidy = self.now + Span::minutes(1);
            // Kept well past their end, since the clock may step back across a restart.
            self.ledger.forget_due::<Spent>(self.now - Span::hours(1)).await?;
            self.ledger.forget_due::<sessions::Session>(self.now).await?;
        }
        self.ledger.put(&id, &Spent { until });
        Ok(true)
    }

    /// Counts one more request against the caller's quota.
    pub(super) async fn count_request(&mut self, caller: &Caller) -> Result<(), super::Failure> {
        const DAY: i64 = 86_400;
        let Some(quota) = caller.limits.requests_per_day else { return Ok(()) };
        let day = self.now.seconds() / DAY;
        let opened = self.ledger.record::<Opened>(&caller.actor.id).await?;
        let count = opened.filter(|opened| opened.day == day).map_or(0, |opened| opened.count);
        if count >= quota.get() {
            let wait = self.now.until(Timestamp::from_seconds((day + 1) * DAY));
            let detail =
                format!("{} may open {quota} requests a day; try again in {}", caller.actor.name, wait.roughly());
            return Err(Code::RateLimited.because(detail).retry_in(wait).into());
        }
        self.ledger.put(&caller.actor.id, &Opened { day, count: count + 1 });
        Ok(())
    }
}

impl Broker {
    fn directory(&self) -> Arc<Directory> {
        self.committed.borrow().directory.clone()
    }

    pub async fn authenticate(&self, token: &str, from: IpAddr) -> Result<Caller, Refusal> {
        self.catch_up(|head| head.trust).await?;
        let now = self.now();
        let found = if token.starts_with(SESSION_PREFIX) {
            self.session_holder(token, now).await
        } else if token.contains('.') {
            self.machine(token, now).await
        } else {
            self.directory().bearer(token, now)
        };
        match found {
            Ok(caller) => self.gate.check_rate(&caller, now).map(|()| caller),
            Err(refusal) if refusal.code == Code::Unauthenticated => {
                Err(self.fail(from, Entry::new(LogEvent::AuthRefused), refusal).await)
            }
            Err(refusal) => Err(refusal),
        }
    }

    async fn machine(&self, token: &str, now: Timestamp) -> Result<Caller, Refusal> {
        let directory = self.directory();
        let key_of = |id: &str| directory.active(id, now)?.public_key.clone();
        let claims = machine::verify(token, self.authority().tenant(), now, key_of)
            .map_err(|why| Code::Unauthenticated.because(why))?;
        let caller = key_of(&claims.sub).and_then(|key| directory.holder(&claims.sub, Digest::of(&key.0), now));
        let spend =
            async move |desk: &mut Desk| Ok(desk.spend(&[&claims.sub, &claims.jti], claims.expires_at()).await?);
        let is_new = self.writer.run(spend).await?;
        caller
            .filter(|_| is_new)
            .ok_or_else(|| Code::Unauthenticated.because("the JWT's `jti` has been used; make a new JWT for each call"))
    }

    /// A credential's holder as it stands now, since a body sent slowly may have outlasted its rights.
    pub fn refresh(&self, caller: Caller) -> Result<Caller, Refusal> {
        let Some(Holder::Credential { id, proof }) = &caller.holder else { return Ok(caller) };
        let gone = || Code::Unauthenticated.because("the credential has just expired or been revoked; get a new one");
        let mut fresh = self.directory().holder(id, *proof, self.now()).ok_or_else(gone)?;
        fresh.console = caller.console;
        Ok(fresh)
    }

    /// Notes what a call was allowed by: whatever its handler relied on, or else `permission`.
    pub async fn note_use(&self, caller: &Caller, permission: Option<Permission>) {
        if caller.kind != CallerKind::Credential || caller.actor.id.is_empty() {
            return;
        }
        let (mut uses, id) = (caller.take_uses(), caller.actor.id.clone());
        uses.extend(permission.filter(|_| uses.is_empty()).map(|permission| (permission, None)));
        if lock(&self.gate.meters).entry(id.clone()).or_default().usage.note(&uses, self.now()) {
            let store = async move |desk: &mut Desk| {
                let mut usage: Usage = desk.ledger.record(&id).await?.unwrap_or_default();
                usage.note(&uses, desk.now);
                desk.ledger.put(&id, &usage);
                Ok(())
            };
            // The call itself has succeeded, and its next use is noted a minute later.
            let _ = self.writer.run(store).await;
        }
    }
}
