//! Checking a whole log: its tree, and then what it says. The costly steps are apart, so that they can run in parallel.

mod history;
mod packed;

use std::collections::HashMap;

use history::History;
use serde::Serialize;

use super::merkle::{self, Frontier, Hash};
use super::release::require;
use super::{Checkpoint, Entry, LogEvent};
use crate::protocol::{Challenge, Digest, Span, Timestamp, json, text};
use crate::trust::VerifiedSignature;

/// A delay could be faked by dating its end ahead.
const FURTHEST_AHEAD: Span = Span::hours(1);

/// The first entry that is wrong.
#[derive(Debug, Serialize, thiserror::Error)]
#[error("entry {seq} (line {}) is wrong: {why}", seq + 1)]
pub struct Flaw {
    pub seq: u64,
    pub why: String,
}

/// What a log is held to.
pub struct Expected {
    /// Its end.
    pub checkpoint: Checkpoint,
    /// An earlier state, which it must only have added to.
    pub since: Option<Checkpoint>,
    pub first_policy: Option<Digest>,
    pub now: Timestamp,
}

/// What a log that holds has shown.
#[derive(Debug, Default, Serialize)]
pub struct Findings {
    pub tenant: String,
    pub entries: u64,
    pub requests: u64,
    pub signatures: u64,
    pub releases: u64,
    pub policy_changes: u64,
    pub first_policy: Option<Digest>,
    pub last_policy: Option<Digest>,
}

/// One line, hashed and parsed.
pub struct Leaf {
    hash: Hash,
    entry: Result<Entry, String>,
    signature: Option<VerifiedSignature>,
}

impl Leaf {
    pub fn read(line: &[u8]) -> Self {
        let loosely = serde_json::from_slice::<Entry>(line).map_err(|error| text::clip(&error.to_string(), 200));
        // serde also reads a struct from an array, which no search of the export by field would find.
        let loosely = require(line.starts_with(b"{"), || "it is not a JSON object".into()).and(loosely);
        // An action must read one way only, which takes the slower parser.
        let entry = loosely.and_then(|entry| if entry.action.is_some() { json::parse(line) } else { Ok(entry) });
        let entry = entry.map_err(|why| format!("it is no entry that this release can read ({why})")).and_then(
            |entry: Entry| {
                let is_signed_action = entry.action.iter().all(|action| Some(action.digest()) == entry.digest);
                require(is_signed_action, || "its action is not the one that was signed".into()).map(|()| entry)
            },
        );
        Self { hash: merkle::leaf_hash(line), entry, signature: None }
    }

    /// Verifies its signature, if it holds one, over the statement of its request.
    pub fn verify(&mut self, challenges: &Challenges) {
        let verified = |entry: &Entry| {
            let message = challenges.0.get(entry.request.as_ref()?)?.signed_bytes(entry.decision?);
            VerifiedSignature::new(entry.certificate.clone()?, message, &entry.signature.as_ref()?.0).ok()
        };
        self.signature =
            self.entry.as_ref().ok().filter(|entry| entry.event == LogEvent::SignatureAccepted).and_then(verified);
    }
}

/// The challenges that some leaves' signatures are over, by request.
pub struct Challenges(HashMap<String, Challenge>);

pub struct Auditor {
    expected: Expected,
    tree: Frontier,
    /// The size of the last head that a challenge or a checkpoint has confirmed.
    confirmed: u64,
    last_time: Timestamp,
    history: Option<History>,
}

impl Auditor {
    pub fn new(expected: Expected) -> Self {
        Self { expected, tree: Frontier::default(), confirmed: 0, last_time: Timestamp::default(), history: None }
    }

    /// Gathers what [`Leaf::verify`] needs for the leaves that come next.
    pub fn challenges(&self, leaves: &[Leaf]) -> Challenges {
        let mut found = HashMap::new();
        for entry in leaves.iter().filter_map(|leaf| leaf.entry.as_ref().ok()) {
            let Some(id) = entry.request.as_ref().filter(|id| !found.contains_key(*id)) else { continue };
            let created = entry.challenge.as_ref().filter(|_| entry.event == LogEvent::RequestCreated);
            let challenge =
                self.history.as_ref().and_then(|history| history.challenge(id)).or_else(|| created.cloned());
            found.extend(challenge.map(|challenge| (id.clone(), challenge)));
        }
        Challenges(found)
    }

    pub fn take(&mut self, leaf: Leaf) -> Result<(), Flaw> {
        let seq = self.tree.size();
        let flaw = |why| Flaw { seq, why };
        let entry = leaf.entry.map_err(flaw)?;
        self.check_place(&entry).map_err(flaw)?;
        if let Some(challenge) = entry.challenge.as_ref().filter(|_| entry.event == LogEvent::RequestCreated) {
            let is_this_head = challenge.log == self.tree.head();
            self.confirm(is_this_head, &format!("the head that entry {seq} asked people to sign"))?;
        }
        match &mut self.history {
            Some(history) => history.take(entry, leaf.signature).map_err(flaw)?,
            None => self.history = Some(History::begin(entry, self.expected.first_policy).map_err(flaw)?),
        }
        self.tree.push(leaf.hash);
        let Expected { checkpoint, since, .. } = &self.expected;
        let root_at = |mark: &Checkpoint| (mark.size == seq + 1).then(|| mark.root == self.tree.root());
        if since.as_ref().and_then(root_at) == Some(false) {
            // The heads so far agree with one another, so they may all have been rewritten.
            let why = format!("it or a later one, up to entry {seq}, is not what the earlier checkpoint covers");
            return Err(Flaw { seq: 0, why });
        }
        root_at(checkpoint).map_or(Ok(()), |matches| self.confirm(matches, "the checkpoint"))
    }

    fn check_place(&mut self, entry: &Entry) -> Result<(), String> {
        let (seq, covered) = (self.tree.size(), self.expected.checkpoint.size);
        require(seq < covered, || {
            "the checkpoint does not cover it; `audit export --checkpoint` saves a pair that matches".into()
        })?;
        require(entry.seq == seq, || {
            format!("it says that it is entry {}, so entries are missing or out of order", entry.seq)
        })?;
        require(entry.category == entry.event.category(), || "its category is not that of its event".into())?;
        require(entry.time >= std::mem::replace(&mut self.last_time, entry.time), || {
            "it is dated before the entry above it".into()
        })?;
        require(entry.time <= self.expected.now + FURTHEST_AHEAD, || {
            format!("it is dated {}, which is still to come", entry.time)
        })
    }

    /// A hash shows only that something since the last good head differs, so that whole stretch is named.
    fn confirm(&mut self, matches: bool, witness: &str) -> Result<(), Flaw> {
        let (size, start) = (self.tree.size(), std::mem::replace(&mut self.confirmed, self.tree.size()));
        let why = match size - start {
            _ if matches => return Ok(()),
            0 | 1 => format!("it is not what {witness} covers"),
            _ => format!("it or a later one, up to entry {}, is not what {witness} covers", size - 1),
        };
        Err(Flaw { seq: start, why })
    }

    pub fn finish(self) -> Result<Findings, Flaw> {
        let seq = self.tree.size();
        let wanted = self.expected.checkpoint.size.max(self.expected.since.map_or(0, |since| since.size));
        let missing = || Flaw {
            seq,
            why: format!("it is missing: the export ends here, and a checkpoint covers {wanted} entries"),
        };
        let history = self.history.filter(|_| seq >= wanted).ok_or_else(missing)?;
        Ok(Findings { entries: seq, ..history.findings })
    }
}
