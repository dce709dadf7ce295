//! The Dead Simple Signing Envelope.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::base64::Bytes;

/// The pre-authentication encoding: the bytes that a key really signs.
pub fn pae(payload_type: &str, payload: &[u8]) -> Vec<u8> {
    let mut bytes = format!(
        "DSSEv1 {} {payload_type} {} ",
        payload_type.len(),
        payload.len()
    )
    .into_bytes();
    bytes.extend_from_slice(payload);
    bytes
}

/// A DSSE envelope: one statement, and everyone's signatures over it.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Envelope {
    #[serde(rename = "payloadType")]
    pub payload_type: String,
    pub payload: Bytes,
    pub signatures: Vec<EnvelopeSignature>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct EnvelopeSignature {
    /// The pin of the signer's key.
    #[serde(default)]
    pub keyid: String,
    pub sig: Bytes,
}
