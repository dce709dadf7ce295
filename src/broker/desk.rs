//! What a job on the writer works with: the ledger, the policy in force and the time.

use std::sync::Arc;

use super::{Committed, policy};
use crate::clock;
use crate::evidence::merkle::Frontier;
use crate::evidence::{Entry, LogEvent};
use crate::protocol::{Refusal, Timestamp};
use crate::request::{Actor, Event, Request, Step};
use crate::store::{self, Ledger, Store};
use crate::trust::Authority;

const TIMERS_PER_COMMIT: u64 = 256;

pub struct Desk {
    pub ledger: Ledger,
    pub authority: Authority,
    pub now: Timestamp,
    /// No timer is due before this.
    next_due: Timestamp,
}

/// A log entry, and the tree as it was just before it.
pub struct Placed {
    pub before: Frontier,
    pub line: String,
}

pub struct Applied {
    pub request: Arc<Request>,
    pub refusal: Option<Refusal>,
    /// The claim's entry, if this event was the claim.
    pub claim: Option<Placed>,
}

impl Desk {
    pub async fn open(store: &Store) -> store::Result<Self> {
        let mut ledger = Ledger::open(store).await?;
        let authority = policy::in_force(&mut ledger).await?;
        Ok(Self { now: ledger.last_time(), ledger, authority, next_due: Timestamp::default() })
    }

    /// Time never goes back here, so a clock that steps back revives nothing.
    pub fn read_clock(&mut self) {
        self.now = self.now.max(clock::now());
    }

    pub fn committed(&self) -> Committed {
        Committed { authority: self.authority.clone(), frontier: self.ledger.frontier().clone() }
    }

    pub fn next_due(&self) -> Timestamp {
        self.next_due
    }

    pub fn log(&mut self, entry: Entry, by: Option<&Actor>) -> String {
        let (actor, actor_id) = by.map(|actor| (actor.name.clone(), actor.id.clone())).unzip();
        self.ledger.append(Entry { actor, actor_id, ..entry }, self.now)
    }

    pub fn create(&mut self, request: Request) -> Arc<Request> {
        self.log(Entry::created(&request), Some(request.requested_by()));
        self.keep(request)
    }

    fn keep(&mut self, request: Request) -> Arc<Request> {
        self.next_due = self.next_due.min(request.due_at().unwrap_or(Timestamp::MAX));
        let request = Arc::new(request);
        self.ledger.put_request(request.clone());
        request
    }

    /// Moves a request on, and stages its new state together with its log entries.
    pub fn apply(&mut self, request: Arc<Request>, event: Event, by: Option<&Actor>) -> Applied {
        let Step { mut next, happenings, refusal } = request.apply(event, &self.authority, self.now);
        let (mut claim, mut changed) = (None, false);
        for happening in happenings {
            let entry = Entry::of(&next, happening);
            changed |= entry.event != LogEvent::SignatureRefused;
            let before = (entry.event == LogEvent::RequestClaimed).then(|| self.ledger.frontier().clone());
            let by = by.filter(|_| entry.event.is_callers_doing());
            let line = self.log(entry, by);
            if let Some(before) = before {
                next.note_claim_entry(before.size());
                claim = Some(Placed { before, line });
            }
        }
        Applied { request: if changed { self.keep(next) } else { request }, refusal, claim }
    }

    pub async fn run_timers(&mut self) -> store::Result<()> {
        let timers = self.ledger.db().await?.next_due(TIMERS_PER_COMMIT).await?;
        // With a full page, more may be due right behind it.
        let last = timers.last().filter(|_| timers.len() as u64 == TIMERS_PER_COMMIT);
        self.next_due = last.map_or(Timestamp::MAX, |(due_at, _)| *due_at);
        for (due_at, id) in timers {
            if due_at > self.now {
                self.next_due = self.next_due.min(due_at);
                break;
            }
            if let Some(request) = self.ledger.request(&id).await? {
                let reviewed = self.apply(request, Event::Review, None).request;
                // Written in any case, so that a row whose `due_at` is wrong cannot be due for ever.
                self.keep(Arc::unwrap_or_clone(reviewed));
            }
        }
        Ok(())
    }
}
