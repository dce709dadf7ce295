//! The one place that reads the system's clock.

use std::time::{SystemTime, UNIX_EPOCH};

use crate::protocol::Timestamp;

#[expect(clippy::disallowed_methods, reason = "this is the edge")]
pub fn now() -> Timestamp {
    let since_epoch = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    Timestamp::from_millis(since_epoch.as_millis().try_into().unwrap_or(i64::MAX))
}
