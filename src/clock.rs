//! The one place that reads the system's clock.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::protocol::Timestamp;

#[expect(clippy::disallowed_methods, reason = "this is the edge")]
pub fn now() -> Timestamp {
    timestamp(SystemTime::now())
}

pub fn timestamp(time: SystemTime) -> Timestamp {
    let since_epoch = time.duration_since(UNIX_EPOCH).unwrap_or_default();
    Timestamp::from_millis(since_epoch.as_millis().try_into().unwrap_or(i64::MAX))
}

/// The time left until `moment`; zero once it has passed.
pub fn until(moment: Timestamp) -> Duration {
    Duration::from_millis((moment.millis() - now().millis()).try_into().unwrap_or(0))
}
