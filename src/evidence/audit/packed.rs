//! Challenges in little memory, since a log can hold very many open requests at once.

use std::collections::HashMap;
use std::sync::Arc;

use crate::protocol::base64::Bytes;
use crate::protocol::{Challenge, Digest, LogHead, Timestamp};

pub struct Packed {
    /// An earlier challenge that agrees with this one in all but the fields below and the
    /// request's id.
    like: Arc<Challenge>,
    digest: Digest,
    nonce: Box<str>,
    issued_at: Timestamp,
    expires_at: Timestamp,
    log_size: u64,
    log_root: Box<[u8]>,
}

/// The last challenge of each operation.
#[derive(Default)]
pub struct Packer(HashMap<String, Arc<Challenge>>);

impl Packer {
    pub fn pack(&mut self, challenge: &Challenge) -> Packed {
        let like = self
            .0
            .entry(challenge.operation.clone())
            .or_insert_with(|| Arc::new(challenge.clone()));
        let mut packed = Packed {
            like: like.clone(),
            digest: challenge.digest,
            nonce: challenge.nonce.as_str().into(),
            issued_at: challenge.issued_at,
            expires_at: challenge.expires_at,
            log_size: challenge.log.size,
            log_root: challenge.log.root.0.as_slice().into(),
        };
        if packed.unpack(&challenge.request) != *challenge {
            *like = Arc::new(challenge.clone());
            packed.like = like.clone();
        }
        packed
    }
}

impl Packed {
    pub fn unpack(&self, request: &str) -> Challenge {
        Challenge {
            request: request.into(),
            digest: self.digest,
            nonce: self.nonce.to_string(),
            issued_at: self.issued_at,
            expires_at: self.expires_at,
            log: LogHead {
                size: self.log_size,
                root: Bytes(self.log_root.to_vec()),
            },
            ..Challenge::clone(&self.like)
        }
    }
}
