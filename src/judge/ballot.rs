use super::asked::ChallengeId;
use super::{Fact, Objection};
use crate::protocol::{Challenge, Decision, Timestamp};
use crate::trust::VerifiedSignature;
use crate::x509::Certificate;

/// A signature that verifies over one decision on one challenge. Whether it counts is still open.
#[derive(Clone, Debug)]
pub struct Ballot {
    pub(super) challenge: ChallengeId,
    pub(super) decision: Decision,
    pub(super) certificate: Certificate,
    pub(super) signed_at: Fact<Timestamp>,
}

impl Ballot {
    pub fn new(
        signature: &VerifiedSignature,
        challenge: &Challenge,
        decision: Decision,
        signed_at: Fact<Timestamp>,
    ) -> Result<Self, Objection> {
        if signature.message() != challenge.signed_bytes(decision) {
            return Err(Objection::OtherStatement);
        }
        let certificate = signature.certificate().clone();
        Ok(Self {
            challenge: ChallengeId::of(challenge),
            decision,
            certificate,
            signed_at,
        })
    }

    pub fn decision(&self) -> Decision {
        self.decision
    }

    pub fn certificate(&self) -> &Certificate {
        &self.certificate
    }

    /// Uses `known` in place of its own copy of the same certificate, so that many ballots share
    /// one.
    pub fn share(&mut self, known: &Certificate) {
        if *known == self.certificate {
            self.certificate = known.clone();
        }
    }
}
