//! The queues in the database. Work is queued in the transaction that calls for it, so that neither
//! is kept without the other. Each receiver has a queue, and waits for no other.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tokio::sync::Notify;

use super::notice::{Notice, Subscription};
use crate::protocol::wire::Outcome;
use crate::protocol::{Span, Timestamp};
use crate::request::Trouble;
use crate::store::{self, Ledger, Record};

const LONGEST_BACKOFF: Span = Span::minutes(10);
const PATIENCE: Span = Span::days(3);
const LEASE_MARGIN: Span = Span::seconds(5);
const RECOVERED_AT_ONCE: u64 = 1000;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum QueueName {
    /// Applies this operation.
    Action(String),
    /// Tells this channel.
    Notices(String),
}

impl std::fmt::Display for QueueName {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Action(operation) => write!(f, "actions/{operation}"),
            Self::Notices(channel) => write!(f, "notify/{channel}"),
        }
    }
}

pub struct Queue {
    pub name: QueueName,
    /// The longest that one attempt takes.
    pub timeout: Span,
    /// Whether an attempt of unknown outcome may be made again.
    pub repeatable: bool,
    pub subscription: Option<Subscription>,
    pub(super) has_work: Notify,
}

pub type Queues = BTreeMap<QueueName, Arc<Queue>>;

/// One thing to deliver: a notice, or else the receipt of its request.
#[derive(Clone, Serialize, Deserialize)]
pub struct Delivery {
    pub request: String,
    pub notice: Option<Notice>,
    first_due: Timestamp,
    /// While `under_way`, the time by which its attempt must be over.
    due_at: Timestamp,
    under_way: bool,
    /// As its queue was at the last attempt: the config may have changed since.
    repeatable: bool,
    attempts: u32,
}

impl Delivery {
    pub fn is_untried(&self) -> bool {
        self.attempts == 0
    }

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

/// What a queue holds that needs attention now.
pub struct Due {
    /// Each, with its id, is to be [started](Queue::start) or [discarded](Queue::discard).
    pub ready: Vec<(String, Delivery)>,
    /// The requests whose attempt was cut off and may not be repeated. They have left the queue,
    /// with no known outcome.
    pub interrupted: Vec<String>,
    /// When to look again.
    pub next_due: Timestamp,
}

/// One attempt, already on the disk as under way.
#[derive(Clone)]
pub struct Attempt {
    /// The same for every attempt at one delivery.
    pub id: String,
    pub delivery: Delivery,
}

impl Attempt {
    /// When the delivery first came due, which is the same for every attempt too.
    pub fn time(&self) -> Timestamp {
        self.delivery.first_due
    }
}

#[derive(Clone)]
pub enum AttemptResult {
    Settled(Outcome, String),
    TryAgain(String),
}

/// Where a delivery stands after an attempt.
pub enum DeliveryStatus {
    Settled(Outcome, String),
    /// It is to be tried again, unless its outcome is unknown: then it has been given up.
    Stalled(Trouble),
}

impl Queue {
    /// Tells the queue's worker that new work has been committed.
    pub fn wake(&self) {
        self.has_work.notify_one();
    }

    fn shelf(&self) -> String {
        self.name.to_string()
    }

    /// Queues a notice about a request, or with none its receipt.
    pub fn push(
        &self,
        ledger: &mut Ledger,
        request: &str,
        notice: Option<Notice>,
        due_at: Timestamp,
    ) {
        // Ids sort as they were queued, which orders deliveries that are due together.
        let kind = notice
            .as_ref()
            .map_or("release", |notice| notice.kind.as_str());
        let id = format!("msg_{:010}_{request}_{kind}", ledger.frontier().size());
        let delivery = Delivery {
            request: request.into(),
            notice,
            first_due: due_at,
            due_at,
            under_way: false,
            repeatable: true,
            attempts: 0,
        };
        ledger.put_in(&self.shelf(), &id, &delivery);
    }

    /// Up to `most` deliveries that are due. `restarted` says that no attempt is really under way,
    /// whatever is stored.
    pub async fn due(
        &self,
        ledger: &mut Ledger,
        most: usize,
        restarted: bool,
        now: Timestamp,
    ) -> store::Result<Due> {
        let shelf = self.shelf();
        let limit = if restarted {
            RECOVERED_AT_ONCE
        } else {
            most as u64 + 1
        };
        let mut due = Due {
            ready: Vec::new(),
            interrupted: Vec::new(),
            next_due: Timestamp::MAX,
        };
        for (id, mut delivery) in ledger
            .db()
            .await?
            .first_due::<Delivery>(&shelf, limit)
            .await?
        {
            if restarted && delivery.under_way {
                delivery.due_at = now;
                ledger.put_in(&shelf, &id, &delivery);
            }
            if delivery.due_at > now || due.ready.len() == most {
                due.next_due = due.next_due.min(delivery.due_at);
            } else if delivery.under_way && !delivery.repeatable {
                // A command that may have run must not run a second time.
                self.discard(ledger, &id);
                due.interrupted.push(delivery.request);
                due.next_due = now;
            } else {
                due.ready.push((id, delivery));
            }
        }
        Ok(due)
    }

    /// Marks a delivery as under way. The attempt may be made once that is committed.
    pub fn start(
        &self,
        ledger: &mut Ledger,
        id: String,
        mut delivery: Delivery,
        now: Timestamp,
    ) -> Attempt {
        delivery.attempts += 1;
        delivery.due_at = now + self.timeout + LEASE_MARGIN;
        delivery.under_way = true;
        delivery.repeatable = self.repeatable;
        ledger.put_in(&self.shelf(), &id, &delivery);
        Attempt { id, delivery }
    }

    pub fn discard(&self, ledger: &mut Ledger, id: &str) {
        ledger.delete_in::<Delivery>(&self.shelf(), id);
    }

    /// Ends an attempt, and queues the next if there is to be one. It gives nothing for a failure
    /// that is out of date.
    pub async fn finish(
        &self,
        ledger: &mut Ledger,
        Attempt { id, delivery }: &Attempt,
        result: AttemptResult,
        now: Timestamp,
    ) -> store::Result<Option<DeliveryStatus>> {
        let why = match result {
            AttemptResult::Settled(outcome, detail) => {
                self.discard(ledger, id);
                return Ok(Some(DeliveryStatus::Settled(outcome, detail)));
            }
            AttemptResult::TryAgain(why) => why,
        };
        // A failure that is reported late or twice must not queue again what another attempt has
        // taken over.
        let stored: Option<Delivery> = ledger.record_in(&self.shelf(), id).await?;
        if !stored.is_some_and(|stored| stored.under_way && stored.attempts == delivery.attempts) {
            return Ok(None);
        }
        if now >= delivery.first_due + PATIENCE {
            self.discard(ledger, id);
            tracing::error!(
                lane = self.shelf(),
                request = delivery.request,
                "giving up a delivery after {PATIENCE}"
            );
            let trouble = Trouble::unknown(&format!(
                "no delivery succeeded in {PATIENCE}; the last time, {why}"
            ));
            return Ok(Some(DeliveryStatus::Stalled(trouble)));
        }
        let backoff =
            Span::seconds(1 << delivery.attempts.saturating_sub(1).min(20)).min(LONGEST_BACKOFF);
        let retry = Delivery {
            due_at: now + backoff,
            under_way: false,
            ..delivery.clone()
        };
        ledger.put_in(&self.shelf(), id, &retry);
        Ok(Some(DeliveryStatus::Stalled(Trouble {
            outcome_unknown: false,
            detail: why,
        })))
    }
}
