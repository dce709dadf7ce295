use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Checkpoint, CheckpointError, VerifierKey, merkle};
use crate::protocol::base64::Bytes;
use crate::protocol::dsse::{Envelope, EnvelopeSignature};
use crate::protocol::{Action, Decision, STATEMENT_TYPE};
use crate::request::{Request, Vote};

/// What a claim gives: the action, and the signatures that released it.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Receipt {
    pub action: Action,
    pub approval: Envelope,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cosign: Option<Envelope>,
    /// The signers' certificates, as PEM.
    pub certificates: Vec<String>,
    pub log: LogProof,
}

/// Shows that an entry is in the log.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct LogProof {
    /// A signed note.
    pub checkpoint: String,
    /// The entry's `seq`.
    pub index: u64,
    /// The leaf: the entry's line in the export.
    pub entry: String,
    /// The RFC 6962 inclusion proof, from the leaf upward.
    pub proof: Vec<Bytes>,
}

#[derive(Debug, thiserror::Error)]
pub enum ProofError {
    #[error("it is missing or malformed")]
    Missing,
    #[error("its checkpoint: {0}")]
    Checkpoint(#[from] CheckpointError),
    #[error("its entry is not in the tree of its checkpoint")]
    NotInTree,
    #[error("its entry is not the claim of this request")]
    OtherEntry,
}

impl LogProof {
    pub fn verify(&self, key: &VerifierKey) -> Result<(), ProofError> {
        let Checkpoint { size, root, .. } = key.verify(&self.checkpoint)?;
        let holds = merkle::hashes(&self.proof).is_some_and(|proof| {
            merkle::verify_inclusion(
                merkle::leaf_hash(self.entry.as_bytes()),
                self.index,
                size,
                &proof,
                &root,
            )
        });
        if holds {
            Ok(())
        } else {
            Err(ProofError::NotInTree)
        }
    }
}

impl Receipt {
    pub fn new(request: &Request, log: LogProof) -> Self {
        let envelope = |decision, votes: &[Vote]| Envelope {
            payload_type: STATEMENT_TYPE.into(),
            payload: Bytes(request.challenge().statement(decision)),
            signatures: votes
                .iter()
                .map(|vote| EnvelopeSignature {
                    keyid: vote.certificate.key.pin.to_string(),
                    sig: vote.signature.clone(),
                })
                .collect(),
        };
        let votes = request.approvals().iter().chain(request.cosign());
        Self {
            action: request.action().clone(),
            approval: envelope(Decision::Approve, request.approvals()),
            cosign: request
                .cosign()
                .map(|vote| envelope(Decision::Cosign, std::slice::from_ref(vote))),
            certificates: votes.map(|vote| vote.certificate.to_pem()).collect(),
            log,
        }
    }
}
