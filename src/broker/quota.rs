//! The daily quota of requests. It is counted in the transaction that opens the request, so that a
//! race cannot pass it.

use std::num::NonZeroU32;

use serde::{Deserialize, Serialize};

use super::{Failure, Transaction};
use crate::protocol::{Code, Timestamp};
use crate::request::Actor;
use crate::store::Record;

/// Whoever opens a request.
pub struct Requester {
    pub actor: Actor,
    /// By UTC.
    pub requests_per_day: Option<NonZeroU32>,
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

impl Transaction {
    /// Counts one more request against the requester's quota.
    pub(super) async fn count_request(&mut self, by: &Requester) -> Result<(), Failure> {
        const DAY: i64 = 86_400;
        let Some(quota) = by.requests_per_day else {
            return Ok(());
        };
        let day = self.now.seconds() / DAY;
        let opened = self.ledger.record::<Opened>(&by.actor.id).await?;
        let count = opened
            .filter(|opened| opened.day == day)
            .map_or(0, |opened| opened.count);
        if count >= quota.get() {
            let wait = self.now.until(Timestamp::from_seconds((day + 1) * DAY));
            let detail = format!(
                "{} may open {quota} requests a day; try again in {}",
                by.actor.name,
                wait.roughly()
            );
            return Err(Code::RateLimited.because(detail).retry_in(wait).into());
        }
        self.ledger.put(
            &by.actor.id,
            &Opened {
                day,
                count: count + 1,
            },
        );
        Ok(())
    }
}
