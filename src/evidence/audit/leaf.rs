//! The costly work on one line, which needs no other line and so can run in parallel.

use std::collections::HashMap;

use serde::Deserialize;
use serde_json::Value;

use super::fault::{Fault, require};
use crate::evidence::merkle::{self, Hash};
use crate::evidence::{Entry, LogEvent};
use crate::protocol::wire::Category;
use crate::protocol::{Challenge, Timestamp, json, text};
use crate::trust::VerifiedSignature;

/// One line, hashed and parsed.
pub struct Leaf {
    pub(super) hash: Hash,
    pub(super) entry: Result<Entry, Fault>,
    /// Whether its event is of a newer release. `entry` then holds only its place, its time and
    /// any signature.
    pub(super) is_unknown: bool,
    pub(super) signature: Option<VerifiedSignature>,
}

/// The challenges that some leaves' signatures are over, by request.
pub struct Challenges(pub(super) HashMap<String, Challenge>);

/// An entry of any release.
#[derive(Deserialize)]
struct AnyEntry {
    seq: u64,
    time: Timestamp,
    category: String,
    event: String,
    #[serde(default)]
    request: Value,
    #[serde(default)]
    decision: Value,
    #[serde(default)]
    certificate: Value,
    #[serde(default)]
    signature: Value,
}

impl Leaf {
    pub fn read(line: &[u8]) -> Self {
        let hash = merkle::leaf_hash(line);
        let known = read_known(line);
        let unknown = known.is_err().then(|| read_unknown(line)).flatten();
        Self {
            hash,
            is_unknown: unknown.is_some(),
            entry: unknown.unwrap_or(known),
            signature: None,
        }
    }

    /// Verifies its signature, if it holds one, over the statement of its request.
    pub fn verify(&mut self, challenges: &Challenges) {
        let verified = |entry: &Entry| {
            let signature = entry.signature.as_ref()?;
            let message = challenges
                .0
                .get(entry.request.as_ref()?)?
                .signed_bytes(entry.decision?);
            VerifiedSignature::new(entry.certificate.clone()?, message, &signature.0).ok()
        };
        self.signature = self.entry.as_ref().ok().and_then(verified);
    }
}

fn read_known(line: &[u8]) -> Result<Entry, Fault> {
    // serde also reads a struct from an array, which no search of the export by field would find.
    if !line.starts_with(b"{") {
        return Err(Fault::Unreadable("it is not a JSON object".into()));
    }
    let unreadable =
        |error: serde_json::Error| Fault::Unreadable(text::clip(&error.to_string(), 200));
    let mut entry: Entry = serde_json::from_slice(line).map_err(unreadable)?;
    if entry.action.is_some() {
        // An action must read one way only, which takes the slower parser.
        entry = json::parse(line).map_err(Fault::Unreadable)?;
    }
    require(
        entry
            .action
            .iter()
            .all(|action| Some(action.digest()) == entry.digest),
        Fault::UnsignedAction,
    )?;
    require(
        entry.category == entry.event.category(),
        Fault::OtherCategory,
    )?;
    Ok(entry)
}

/// `None` unless the line is an entry whose event this release does not know.
fn read_unknown(line: &[u8]) -> Option<Result<Entry, Fault>> {
    let any: AnyEntry = serde_json::from_slice(line)
        .ok()
        .filter(|_| line.starts_with(b"{"))?;
    if any.event.parse::<LogEvent>().is_ok() {
        return None;
    }
    let prefix = any.event.split('.').next().unwrap_or_default();
    let decides = |word: &str| {
        text::fold(word) == "signature"
            || matches!(word.parse(), Ok(Category::Request | Category::Policy))
    };
    if decides(&any.category) || decides(prefix) {
        return Some(Err(Fault::NeedsNewerRelease(any.event)));
    }
    // It stands as a refusal, so that a cancel cannot be hidden under a name which nobody knows.
    Some(Ok(Entry {
        seq: any.seq,
        time: any.time,
        request: serde_json::from_value(any.request).ok(),
        decision: serde_json::from_value(any.decision).ok(),
        certificate: serde_json::from_value(any.certificate).ok(),
        signature: serde_json::from_value(any.signature).ok(),
        ..Entry::new(LogEvent::SignatureRefused)
    }))
}
