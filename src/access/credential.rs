//! Credentials as callers see them, and the bodies that make and change them.

use std::num::NonZeroU32;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Grant;
use crate::protocol::base64::Bytes;
use crate::protocol::{Digest, Span, Timestamp, json, word_enum};

word_enum! {
    CredentialKind {
        Bearer = "bearer",
        MachineKey = "machine_key",
    }
}

/// Each is off unless set.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Limits {
    pub calls_per_minute: Option<NonZeroU32>,
    /// How many requests it may open in one day, by UTC.
    pub requests_per_day: Option<NonZeroU32>,
}

impl Limits {
    /// Whether either limit lets more through than `other`'s does.
    pub fn is_looser_than(self, other: Self) -> bool {
        let is_looser = |ours: Option<NonZeroU32>, theirs: Option<NonZeroU32>| {
            theirs.is_some_and(|theirs| ours.is_none_or(|ours| ours > theirs))
        };
        is_looser(self.calls_per_minute, other.calls_per_minute)
            || is_looser(self.requests_per_day, other.requests_per_day)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Credential {
    pub id: String,
    pub name: String,
    pub kind: CredentialKind,
    pub grants: Vec<Grant>,
    pub limits: Limits,
    /// A machine's Ed25519 key, once it is enrolled.
    pub public_key: Option<Bytes>,
    pub created_at: Timestamp,
    pub expires_at: Option<Timestamp>,
    pub revoked_at: Option<Timestamp>,
    /// To the minute.
    pub last_used_at: Option<Timestamp>,
}

impl Credential {
    pub fn is_active(&self, now: Timestamp) -> bool {
        self.revoked_at.is_none() && self.expires_at.is_none_or(|end| now < end)
    }

    /// Differs whenever its grants or limits do. It is the credential's `ETag`.
    pub fn version(&self) -> String {
        hex::encode(Digest::of(&json::canonical(&(&self.id, &self.grants, &self.limits))).0)
    }
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewCredential {
    pub name: String,
    /// `bearer` by default. For `machine_key`, the answer's `key_value` is a challenge to enrol
    /// with.
    pub kind: Option<CredentialKind>,
    pub grants: Vec<Grant>,
    #[serde(default)]
    pub limits: Limits,
    /// It never outlives the credential or the console session that makes it.
    pub expires_in: Option<Span>,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Rotation {
    /// How long the old token goes on working beside the new one. By default, not at all. A
    /// machine key has no overlap: the old one ends when the new one is enrolled.
    #[serde(default)]
    pub overlap: Span,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Grants {
    pub grants: Vec<Grant>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct CredentialList {
    pub credentials: Vec<Credential>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct RoleList {
    pub roles: Vec<super::Role>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct PermissionList {
    pub permissions: Vec<super::PermissionInfo>,
}
