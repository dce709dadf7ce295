//! Failed authentication. Anyone can fail, so failures can neither fill the log nor shut a valid
//! caller out.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr};

use serde_json::json;

use super::{AccessControl, lock};
use crate::clock;
use crate::evidence::Entry;
use crate::protocol::{Code, Refusal, Span, Timestamp};

const PERIOD: Span = Span::minutes(10);
const ANSWERED_PER_ADDRESS: u32 = 100;
const LOGGED_PER_ADDRESS: u32 = 20;
const LOGGED_IN_ALL: u32 = 60;
const MOST_ADDRESSES: usize = 10_000;

#[derive(Default)]
pub struct Failures {
    period_end: Timestamp,
    by_address: HashMap<Option<IpAddr>, u32>,
    logged: u32,
    /// Since the last entry.
    unlogged: u64,
}

impl Failures {
    /// Counts one. Gives its number from this address, and, if it is to be logged, how many before
    /// it were not.
    fn count(&mut self, from: IpAddr, now: Timestamp) -> (u32, Option<u64>) {
        if now >= self.period_end {
            *self = Self {
                period_end: now + PERIOD,
                unlogged: self.unlogged,
                ..Self::default()
            };
        }
        // One IPv6 customer has a whole /64.
        let network = match from.to_canonical() {
            IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
            address => address,
        };
        let has_room =
            self.by_address.len() < MOST_ADDRESSES || self.by_address.contains_key(&Some(network));
        let count = self
            .by_address
            .entry(has_room.then_some(network))
            .or_default();
        *count = count.saturating_add(1);
        if *count > LOGGED_PER_ADDRESS || self.logged == LOGGED_IN_ALL {
            self.unlogged += 1;
            return (*count, None);
        }
        self.logged += 1;
        (*count, Some(std::mem::take(&mut self.unlogged)))
    }
}

impl AccessControl {
    /// Logs a failure if there is room for it, and gives the answer to it.
    pub(super) async fn fail(&self, from: IpAddr, entry: Entry, refusal: Refusal) -> Refusal {
        let now = clock::now();
        let ((count, to_log), wait) = {
            let mut failures = lock(&self.failures);
            (failures.count(from, now), now.until(failures.period_end))
        };
        if let Some(unlogged) = to_log {
            let entry = Entry {
                data: Some(json!({ "address": from, "unlogged_before": unlogged })),
                ..entry.refused(&refusal)
            };
            return self
                .broker
                .write(async move |tx| Ok(tx.log(entry, None)))
                .await
                .err()
                .unwrap_or(refusal);
        }
        if count <= ANSWERED_PER_ADDRESS {
            return refusal;
        }
        let detail =
            "this address has failed to authenticate too often; a valid credential is still taken";
        Code::RateLimited.because(detail).retry_in(wait)
    }
}
