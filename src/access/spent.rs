//! Values that are good for one use, so that a call which is overheard cannot be replayed.

use std::sync::Mutex;

use serde::{Deserialize, Serialize};

use super::lock;
use crate::broker::Transaction;
use crate::protocol::{Digest, Span, Timestamp, json};
use crate::store::{self, Record};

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

#[derive(Default)]
pub struct SpentValues {
    /// When to forget those that have run out.
    next_tidy: Mutex<Timestamp>,
}

impl SpentValues {
    /// Whether `value` is used here for the first time, and before `until`.
    pub async fn spend(
        &self,
        tx: &mut Transaction,
        value: &[&str],
        until: Timestamp,
    ) -> store::Result<bool> {
        let id = Digest::of(&json::canonical(&value)).to_string();
        if tx.now >= until || tx.ledger.record::<Spent>(&id).await?.is_some() {
            return Ok(false);
        }
        if tx.now >= *lock(&self.next_tidy) {
            *lock(&self.next_tidy) = tx.now + Span::minutes(1);
            // Kept well past their end, since the clock may step back across a restart.
            tx.ledger
                .forget_due::<Spent>(tx.now - Span::hours(1))
                .await?;
        }
        tx.ledger.put(&id, &Spent { until });
        Ok(true)
    }
}
