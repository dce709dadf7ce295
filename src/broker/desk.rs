//! What a job on the writer works with: the ledger, the policy in force and the time.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::{Committed, Directory, Folder, Lane, Lanes, Offers, policy};
use crate::clock;
use crate::evidence::merkle::Frontier;
use crate::evidence::{Entry, LogEvent};
use crate::protocol::{Refusal, Timestamp};
use crate::request::{Actor, Event, Request, State, Step, changes_policy};
use crate::store::{self, Ledger, Store};
use crate::trust::Authority;

/// What a desk needs that is not in the database. It outlives a desk that fails.
pub struct Surroundings {
    pub store: Store,
    pub policy_folder: std::path::PathBuf,
    pub lanes: Lanes,
    pub offers: Mutex<Offers>,
}

pub struct Desk {
    pub ledger: Ledger,
    pub authority: Authority,
    pub now: Timestamp,
    /// No timer is due before this.
    pub next_due: Timestamp,
    /// When to forget what has run out.
    pub next_tidy: Timestamp,
    pub folder: Arc<Folder>,
    pub directory: Arc<Directory>,
    pub surroundings: Arc<Surroundings>,
    /// The requests that have become approved, and that [`Self::settle`] has not seen yet.
    released: Vec<Arc<Request>>,
    /// The lanes to wake after the commit.
    pub bells: Vec<Arc<Lane>>,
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
    pub async fn open(surroundings: Arc<Surroundings>) -> store::Result<Self> {
        let mut ledger = Ledger::open(&surroundings.store).await?;
        let authority = policy::in_force(&mut ledger).await?;
        let folder = Folder::read(authority.tenant(), &surroundings.policy_folder, None);
        let directory = Arc::new(Directory::load(ledger.db().await?).await?);
        let mut desk = Self {
            now: ledger.last_time(),
            ledger,
            authority,
            next_due: Timestamp::default(),
            next_tidy: Timestamp::default(),
            directory,
            folder,
            surroundings,
            released: Vec::new(),
            bells: Vec::new(),
        };
        desk.read_clock();
        desk.load_revocations().await?;
        desk.follow_folder().await?;
        desk.settle().await?;
        desk.follow_actions().await?;
        desk.ledger.commit().await?;
        Ok(desk)
    }

    pub fn offers(&self) -> MutexGuard<'_, Offers> {
        self.surroundings.offers.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Time never goes back here, so a clock that steps back revives nothing.
    pub fn read_clock(&mut self) {
        self.now = self.now.max(clock::now());
    }

    pub fn committed(&self) -> Committed {
        Committed {
            authority: self.authority.clone(),
            frontier: self.ledger.frontier().clone(),
            folder: self.folder.clone(),
            directory: self.directory.clone(),
        }
    }

    pub fn log(&mut self, entry: Entry, by: Option<&Actor>) -> String {
        let (actor, actor_id) = by.map(|actor| (actor.name.clone(), actor.id.clone())).unzip();
        self.ledger.append(Entry { actor, actor_id, ..entry }, self.now)
    }

    pub fn create(&mut self, request: Request) -> Arc<Request> {
        self.log(Entry::created(&request), Some(request.requested_by()));
        self.notify(LogEvent::RequestCreated, &request);
        self.keep(request)
    }

    pub fn keep(&mut self, request: Request) -> Arc<Request> {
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
            let event = entry.event;
            let line = self.log(entry, by);
            self.notify(event, &next);
            if let Some(before) = before {
                next.note_claim_entry(before.size());
                claim = Some(Placed { before, line });
            }
        }
        let is_released = next.state() == State::Approved && request.state() != State::Approved;
        let request = if changed { self.keep(next) } else { request };
        self.released.extend(is_released.then(|| request.clone()));
        Applied { request, refusal, claim }
    }

    /// Does what the broker itself owes the requests just released, in the same transaction as their release.
    pub async fn settle(&mut self) -> store::Result<()> {
        while let Some(request) = self.released.pop() {
            if changes_policy(request.action()) {
                self.follow_folder().await?;
            } else if let Some(current) = self.ledger.request(request.id()).await? {
                self.claim_for_action(current);
            }
        }
        Ok(())
    }
}
