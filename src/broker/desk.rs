//! What a job on the writer works with: the ledger, the policy in force and the time.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::{Committed, Directory, Folder, Lane, Lanes, Offers, Tally, policy};
use crate::clock;
use crate::evidence::merkle::Frontier;
use crate::evidence::{Entry, LogEvent};
use crate::protocol::{Refusal, Span, Timestamp};
use crate::request::{Actor, Event, Request, State, Step, changes_policy};
use crate::store::{self, Ledger, Store};
use crate::trust::Authority;

/// What a desk needs that is not in the database. It outlives a desk that fails.
pub struct Surroundings {
    pub store: Store,
    pub policy_folder: std::path::PathBuf,
    pub lanes: Lanes,
    pub tally: Tally,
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
    /// The people's certificates whose dates this desk has stored.
    pub dated: std::collections::HashSet<crate::protocol::Digest>,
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
    pub async fn open(surroundings: Arc<Surroundings>, at_start: bool) -> store::Result<Self> {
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
            dated: Default::default(),
        };
        desk.read_clock();
        if at_start {
            desk.follow_restore().await?;
            desk.follow_crl_config().await?;
        }
        desk.load_revocations().await?;
        desk.follow_folder().await?;
        desk.settle().await?;
        if at_start {
            desk.follow_actions().await?;
        }
        desk.ledger.commit().await?;
        Ok(desk)
    }

    /// Takes this replica's turn, and takes in what the others have done since its last.
    pub async fn take_turn(&mut self) -> store::Result<()> {
        let before = self.ledger.head();
        self.ledger.take_turn().await?;
        self.read_clock();
        if self.ledger.head().trust != before.trust {
            self.authority = policy::in_force(&mut self.ledger).await?;
            self.directory = Arc::new(Directory::load(self.ledger.db().await?).await?);
            self.load_revocations().await?;
        }
        if self.ledger.head() != before {
            // Whoever made a timer keeps it to the millisecond. This is in case they are gone.
            self.next_due = self.next_due.min(self.now + Span::seconds(1));
        }
        Ok(())
    }

    pub fn offers(&self) -> MutexGuard<'_, Offers> {
        self.surroundings.offers.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Time never goes back here, so a clock that steps back revives nothing.
    pub fn read_clock(&mut self) {
        self.now = self.now.max(self.ledger.last_time()).max(clock::now());
    }

    pub fn committed(&self) -> Committed {
        Committed {
            authority: self.authority.clone(),
            frontier: self.ledger.frontier().clone(),
            folder: self.folder.clone(),
            directory: self.directory.clone(),
            head: self.ledger.head(),
            time: self.now,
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
            entry
                .certificate
                .iter()
                .zip(&entry.admin)
                .for_each(|(certificate, name)| self.note_certificate(name, certificate));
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
        self.note_outcome(&request, &next);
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
