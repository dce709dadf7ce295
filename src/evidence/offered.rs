//! Reading a receipt as it is offered. Whoever reads the same file next must find in it what was
//! checked here.

use serde::Deserialize;
use serde_json::{Map, Value};
use unicode_normalization::UnicodeNormalization;

use crate::protocol::dsse::Envelope;
use crate::protocol::{Action, Challenge, json, limits, text};
use crate::x509::Certificate;

const WEBHOOK_KEYS: &[&str] = &["type", "timestamp", "data"];
const RECEIPT_KEYS: &[&str] = &["action", "approval", "cosign", "certificates", "log"];
const ENVELOPE_KEYS: &[&str] = &["payloadType", "payload", "signatures"];
const SIGNATURE_KEYS: &[&str] = &["keyid", "sig"];
const PROOF_KEYS: &[&str] = &["checkpoint", "index", "entry", "proof"];

#[derive(Debug, thiserror::Error)]
pub enum ReadError {
    #[error(
        "this is not a receipt: it is larger than {}",
        limits::size(limits::RECEIPT_BYTES)
    )]
    TooLarge,
    #[error("this is not a receipt: {0}")]
    Malformed(String),
    #[error("this is not a receipt: its `{0}` is not a JSON object")]
    NoObject(&'static str),
    #[error("this is not a receipt: it has both `{0}` and `data`")]
    TwoReceipts(&'static str),
    #[error(
        "it has the key {}, which another reader could take for `{own}` and act on unsigned",
        json::line(key)
    )]
    LookAlike { key: String, own: &'static str },
    #[error("its approval holds no statement that this release can read")]
    NoStatement,
    #[error("it has more signatures or certificates than any rule asks for")]
    TooManySigners,
    #[error("one of its certificates does not read: {0}")]
    Certificate(String),
}

/// Its proof is read only if there is a key to check it with.
#[derive(Deserialize)]
pub(super) struct Offered {
    pub action: Action,
    pub approval: Envelope,
    pub cosign: Option<Envelope>,
    certificates: Vec<String>,
    #[serde(default)]
    pub log: Value,
}

impl Offered {
    pub fn read(bytes: &[u8]) -> Result<Self, ReadError> {
        if bytes.len() > limits::RECEIPT_BYTES {
            return Err(ReadError::TooLarge);
        }
        let decoded = text::decode(bytes).map_err(ReadError::Malformed)?;
        let mut receipt: Map<String, Value> =
            json::parse(decoded.as_bytes()).map_err(ReadError::Malformed)?;
        check_outer_keys(&receipt)?;
        if let Some(data) = receipt.remove("data") {
            let Value::Object(inner) = data else {
                return Err(ReadError::NoObject("data"));
            };
            check_outer_keys(&inner)?;
            receipt = inner;
        }
        check_inner_keys(&receipt)?;
        let malformed =
            |error: serde_json::Error| ReadError::Malformed(text::clip(&error.to_string(), 300));
        serde_json::from_value(receipt.into()).map_err(malformed)
    }

    pub fn challenge(&self) -> Result<Challenge, ReadError> {
        let mut statement: Map<String, Value> =
            json::parse(&self.approval.payload.0).unwrap_or_default();
        statement.remove("decision");
        let challenge = serde_json::from_value::<Challenge>(statement.into()).ok();
        challenge
            .filter(|challenge| challenge.v == Challenge::VERSION)
            .ok_or(ReadError::NoStatement)
    }

    pub fn certificates(&self) -> Result<Vec<Certificate>, ReadError> {
        let envelopes = std::iter::once(&self.approval).chain(&self.cosign);
        let most = envelopes
            .map(|envelope| envelope.signatures.len())
            .chain([self.certificates.len()])
            .max();
        if most > Some(limits::SEATS + 1) {
            return Err(ReadError::TooManySigners);
        }
        self.certificates
            .iter()
            .map(|pem| Certificate::read(pem.as_bytes()).map_err(ReadError::Certificate))
            .collect()
    }
}

/// An object is a receipt or a webhook's body. If it could be read as both, only one reading would
/// have been checked.
fn check_outer_keys(object: &Map<String, Value>) -> Result<(), ReadError> {
    check_keys(object, &[WEBHOOK_KEYS, RECEIPT_KEYS].concat())?;
    match RECEIPT_KEYS.iter().find(|key| object.contains_key(**key)) {
        Some(key) if object.contains_key("data") => Err(ReadError::TwoReceipts(key)),
        _ => Ok(()),
    }
}

/// The action needs no check of its keys, as it takes no unknown ones. serde would also read a
/// struct from an array.
fn check_inner_keys(receipt: &Map<String, Value>) -> Result<(), ReadError> {
    let part = |name: &'static str| match receipt.get(name) {
        None | Some(Value::Null) => Ok(None),
        Some(value) => value.as_object().map(Some).ok_or(ReadError::NoObject(name)),
    };
    part("action")?;
    for envelope in [part("approval")?, part("cosign")?].into_iter().flatten() {
        check_keys(envelope, ENVELOPE_KEYS)?;
        for signature in envelope
            .get("signatures")
            .and_then(Value::as_array)
            .into_iter()
            .flatten()
        {
            check_keys(
                signature
                    .as_object()
                    .ok_or(ReadError::NoObject("signatures[]"))?,
                SIGNATURE_KEYS,
            )?;
        }
    }
    part("log")?.map_or(Ok(()), |proof| check_keys(proof, PROOF_KEYS))
}

/// Other keys are let through, so that the format can grow.
fn check_keys(object: &Map<String, Value>, own_keys: &[&'static str]) -> Result<(), ReadError> {
    let skeletons: Vec<String> = own_keys.iter().map(|own| skeleton(own)).collect();
    for key in object
        .keys()
        .filter(|key| !own_keys.contains(&key.as_str()))
    {
        let read_as = skeleton(key);
        if let Some((own, _)) = own_keys
            .iter()
            .zip(&skeletons)
            .find(|(_, own)| **own == read_as)
        {
            return Err(ReadError::LookAlike {
                key: text::clip(key, 80),
                own,
            });
        }
    }
    Ok(())
}

/// What is left of a key once all that some JSON reader overlooks is gone: letter case by any of
/// Unicode's mappings (Go reads `ſ` as `s`, and Java `ı` as `i`), marks, separators such as `_`,
/// and all that follows a NUL.
fn skeleton(key: &str) -> String {
    let before_nul = key.split('\0').next().unwrap_or_default();
    let folded = text::fold(&before_nul.to_uppercase());
    folded.nfkd().filter(|c| c.is_alphanumeric()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_letter_that_folds_to_an_ascii_one_is_seen_through() {
        let mut seen = 0;
        for letter in ('\u{80}'..='\u{ffff}').map(String::from) {
            let mappings = [
                letter.to_uppercase(),
                letter.to_lowercase(),
                caseless::default_case_fold_str(&letter),
            ];
            for plain in mappings.into_iter().filter(|mapped| mapped.is_ascii()) {
                assert_eq!(skeleton(&letter), plain.to_lowercase(), "{letter}");
                seen += 1;
            }
        }
        assert!(seen >= 3);
        assert_eq!(skeleton("act\u{130}on"), "action");
    }
}
