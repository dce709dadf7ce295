use serde::Serialize;

use crate::evidence::{Entry, LogEvent};
use crate::protocol::Digest;

const MOST_LISTED: usize = 100;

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
    /// The `policy.rules` entry from which today's rules bind. Before it, and without it, those of
    /// release 0.1 do.
    pub rules_since: Option<u64>,
    /// Entries of a newer release that decide nothing about a request.
    pub passed_over: u64,
    /// How often the broker voided a request, dropped a signature or refused a cancel for no cause
    /// that the log shows. That releases nothing by itself, but it is how a removal or a veto
    /// would be got rid of.
    pub unexplained_count: u64,
    /// The first of those.
    pub unexplained: Vec<Unexplained>,
}

#[derive(Debug, Serialize)]
pub struct Unexplained {
    pub seq: u64,
    pub event: LogEvent,
    pub request: String,
}

impl Findings {
    pub(super) fn note_unexplained(&mut self, entry: &Entry) {
        self.unexplained_count += 1;
        if self.unexplained.len() < MOST_LISTED {
            let request = entry.request.clone().unwrap_or_default();
            self.unexplained.push(Unexplained {
                seq: entry.seq,
                event: entry.event,
                request,
            });
        }
    }
}
