//! What this process counts for each credential: its rate of calls, and what it has lately used.

use std::collections::HashMap;
use std::sync::Mutex;

use super::caller::Use;
use super::{Caller, Usage, lock};
use crate::protocol::{Code, Refusal, Timestamp};

#[derive(Default)]
struct Meter {
    usage: Usage,
    /// The time by which the calls so far would be paid off at the allowed rate, in microseconds.
    paid_until: i64,
}

#[derive(Default)]
pub struct Meters(Mutex<HashMap<String, Meter>>);

impl Meters {
    /// Notes a call, and says whether that is news worth storing.
    pub fn note_use(&self, id: &str, uses: &[Use], now: Timestamp) -> bool {
        lock(&self.0)
            .entry(id.into())
            .or_default()
            .usage
            .note(uses, now)
    }

    pub fn check_rate(&self, caller: &Caller, now: Timestamp) -> Result<(), Refusal> {
        const MINUTE: i64 = 60_000_000;
        let Some(rate) = caller.limits.calls_per_minute else {
            return Ok(());
        };
        let mut meters = lock(&self.0);
        let meter = meters.entry(caller.actor.id.clone()).or_default();
        let micros = now.millis() * 1000;
        let paid_until =
            meter.paid_until.clamp(micros, micros + MINUTE) + MINUTE / i64::from(rate.get());
        if paid_until > micros + MINUTE {
            let wait = now.until(Timestamp::from_millis((paid_until - MINUTE) / 1000 + 1));
            let detail = format!(
                "{} may make {rate} calls a minute; try again in {wait}",
                caller.actor.name
            );
            return Err(Code::RateLimited.because(detail).retry_in(wait));
        }
        meter.paid_until = paid_until;
        Ok(())
    }
}
