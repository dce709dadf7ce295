use std::sync::OnceLock;

use serde::{Deserialize, Serialize};

use crate::protocol::base64::Bytes;
use crate::protocol::{Challenge, Decision, Refusal, Timestamp};
use crate::trust::{Signer, VerifiedSignature};
use crate::x509::Certificate;

/// A signature that was accepted. The names in it are for people: decisions go back to the signature itself.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Vote {
    pub decision: Decision,
    pub admin: String,
    pub roles: Vec<String>,
    pub serial: Option<u32>,
    pub time: Timestamp,
    pub certificate: Certificate,
    pub signature: Bytes,
    /// Empty after loading, so that a row written into the database is never taken for a signature.
    #[serde(skip)]
    verified: OnceLock<VerifiedSignature>,
}

impl Vote {
    pub(super) fn new(decision: Decision, signature: VerifiedSignature, signer: &Signer, time: Timestamp) -> Self {
        let identity = signer.identity();
        Self {
            decision,
            admin: identity.name.clone(),
            roles: identity.roles.clone(),
            serial: identity.serial,
            time,
            certificate: signature.certificate().clone(),
            signature: Bytes(signature.signature().to_vec()),
            verified: signature.into(),
        }
    }

    pub fn role(&self) -> &str {
        self.roles.first().map_or("", String::as_str)
    }

    /// `decision` comes from the place where the vote stands, not from what the stored vote says of itself.
    pub(super) fn verified(&self, challenge: &Challenge, decision: Decision) -> Result<&VerifiedSignature, Refusal> {
        if let Some(verified) = self.verified.get() {
            return Ok(verified);
        }
        let verified =
            VerifiedSignature::new(self.certificate.clone(), challenge.signed_bytes(decision), &self.signature.0)?;
        Ok(self.verified.get_or_init(|| verified))
    }
}
