//! Marks random values as this broker's, so that handing out a challenge stores nothing and a guess
//! reads nothing.

use aws_lc_rs::{constant_time, hmac};

use crate::protocol::{base64, random, sha256};

const SALT_BYTES: usize = 32;

pub struct Marker {
    key: hmac::Key,
}

impl Marker {
    pub fn new(log_key: &[u8]) -> Self {
        Self {
            key: hmac::Key::new(hmac::HMAC_SHA256, &sha256(&[b"sign-in", log_key])),
        }
    }

    fn mark(&self, salt: &[u8], purpose: &str) -> String {
        base64::encode_url(
            [
                salt,
                hmac::sign(&self.key, &[salt, purpose.as_bytes()].concat()).as_ref(),
            ]
            .concat(),
        )
    }

    pub fn draw(&self, purpose: &str) -> String {
        self.mark(&random::<SALT_BYTES>(), purpose)
    }

    pub fn has_drawn(&self, value: &str, purpose: &str) -> bool {
        let expected = base64::decode(value)
            .and_then(|bytes| Some(self.mark(bytes.get(..SALT_BYTES)?, purpose)));
        expected.is_some_and(|expected| {
            constant_time::verify_slices_are_equal(expected.as_bytes(), value.as_bytes()).is_ok()
        })
    }
}
