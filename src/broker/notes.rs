//! Facts that are stored as they happen, so that the metrics and the console need not search for
//! them.

use serde::{Deserialize, Serialize};

use super::Transaction;
use super::revocation::CountedCertificate;
use crate::protocol::{Timestamp, text};
use crate::request::{Request, State};
use crate::store::Record;
use crate::x509::Certificate;

/// The end of the certificate that a person last used. A policy holds their key at most, so it
/// cannot tell.
#[derive(Serialize, Deserialize)]
pub struct LastCertificate {
    pub name: String,
    pub not_after: Timestamp,
}

impl Record for LastCertificate {
    const KIND: &'static str = "last_certificate";
}

/// Marks a request that waits for a person to say how it went, so that a scrape need not read every
/// claimed one.
#[derive(Serialize, Deserialize)]
pub struct UnknownOutcome {}

impl Record for UnknownOutcome {
    const KIND: &'static str = "unknown_outcome";
}

impl Transaction {
    pub(super) fn note_outcome(&mut self, before: &Request, after: &Request) {
        let is_unknown =
            |request: &Request| request.state() == State::Claimed && request.outcome_is_unknown();
        match (is_unknown(before), is_unknown(after)) {
            (false, true) => self.ledger.put(after.id(), &UnknownOutcome {}),
            (true, false) => self.ledger.delete::<UnknownOutcome>(after.id()),
            _ => {}
        }
    }

    /// For a certificate that has just counted, on a request or to sign in.
    pub fn note_certificate(&mut self, name: &str, certificate: &Certificate) {
        if self.counted.insert(certificate.fingerprint) {
            self.ledger.put(
                &certificate.fingerprint.to_string(),
                &CountedCertificate(certificate.clone()),
            );
            self.ledger.put(
                &text::fold(name),
                &LastCertificate {
                    name: name.into(),
                    not_after: certificate.not_after,
                },
            );
        }
    }
}
