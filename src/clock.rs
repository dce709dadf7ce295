//! The one place that reads the system's clock.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::protocol::Timestamp;

/// Sleep does not follow the wall clock, which can jump, so a sleeper looks at the clock this
/// often.
pub const LONGEST_SLEEP: Duration = Duration::from_secs(30);

#[expect(clippy::disallowed_methods, reason = "this is the edge")]
pub fn now() -> Timestamp {
    timestamp(SystemTime::now())
}

pub fn timestamp(time: SystemTime) -> Timestamp {
    let since_epoch = time.duration_since(UNIX_EPOCH).unwrap_or_default();
    Timestamp::from_millis(since_epoch.as_millis().try_into().unwrap_or(i64::MAX))
}

/// How long to sleep on the way to `moment`: zero once it has passed, and never more than
/// [`LONGEST_SLEEP`].
pub fn sleep_towards(moment: Timestamp) -> Duration {
    let left = moment.millis() - now().millis();
    Duration::from_millis(left.try_into().unwrap_or(0)).min(LONGEST_SLEEP)
}
