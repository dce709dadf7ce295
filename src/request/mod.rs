//! A request's life, as a pure state machine.

mod life;
mod view;
mod vote;

pub use life::{Event, Happening, Step};
use std::borrow::Cow;
use std::sync::{Arc, OnceLock};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
pub use view::{RequestPage, RequestView, SignatureView};
pub use vote::Vote;

use crate::policy::{CHANGE_OPERATIONS, Terms};
use crate::protocol::{Action, Challenge, Code, Decision, Digest, LogHead, Refusal, Timestamp, word_enum};
use crate::trust::Authority;

word_enum! {
    State {
        Collecting = "collecting",
        Scheduled = "scheduled",
        Approved = "approved",
        Claimed = "claimed",
        Applied = "applied",
        Failed = "failed",
        Cancelled = "cancelled",
        Expired = "expired",
        Void = "void",
    }
}

impl State {
    /// The states before the claim, from which a request can still be released.
    pub const LIVE: [Self; 3] = [Self::Collecting, Self::Scheduled, Self::Approved];

    pub fn is_live(self) -> bool {
        Self::LIVE.contains(&self)
    }
}

/// Whoever makes a call. Names can repeat; ids do not.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Actor {
    pub id: String,
    pub name: String,
}

impl Actor {
    /// The broker, where it claims a request itself. No caller can have this id.
    pub fn broker() -> Self {
        Self { id: "broker".into(), name: "countersign".into() }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Claim {
    pub by: Actor,
    pub at: Timestamp,
    pub idempotency_key: Option<String>,
    /// Where the log has this claim. The broker fills it in as it writes the entry.
    pub seq: Option<u64>,
}

/// Why a request that the broker has claimed has no outcome. A person may then settle it.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Trouble {
    /// True when the broker will not try again, and false while it does.
    pub outcome_unknown: bool,
    pub detail: String,
}

impl Trouble {
    pub fn unknown(detail: &str) -> Self {
        Self { outcome_unknown: true, detail: detail.into() }
    }
}

/// What a new request needs from outside the pure core.
pub struct Opening {
    pub id: String,
    pub nonce: String,
    pub log: LogHead,
    pub by: Actor,
}

/// A request. Its fields are private, so that only [`Request::apply`] moves it. This JSON is what the store keeps.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Request {
    state: State,
    action: Arc<Action>,
    challenge: Arc<Challenge>,
    terms: Arc<Terms>,
    requested_by: Actor,
    created_at: Timestamp,
    approvals: Vec<Vote>,
    #[serde(skip_serializing_if = "Option::is_none")]
    cosign: Option<Vote>,
    #[serde(skip_serializing_if = "Option::is_none")]
    cancel: Option<Vote>,
    #[serde(skip_serializing_if = "Option::is_none")]
    quorum_at: Option<Timestamp>,
    /// What holds the release up, once the delay is over.
    #[serde(skip_serializing_if = "Option::is_none")]
    waiting_for: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    claim: Option<Claim>,
    #[serde(skip_serializing_if = "Option::is_none")]
    trouble: Option<Trouble>,
    #[serde(skip_serializing_if = "Option::is_none")]
    ended_at: Option<Timestamp>,
    /// Why it ended as it did.
    #[serde(skip_serializing_if = "Option::is_none")]
    detail: Option<String>,
    /// Worked out from the fields above that never change, once for each time that it is loaded.
    #[serde(skip)]
    derived: Arc<Derived>,
}

#[derive(Debug, Default)]
struct Derived {
    action_digest: OnceLock<Digest>,
    approval: OnceLock<Vec<u8>>,
}

impl Request {
    /// Opens a request for an ordinary operation.
    pub fn open(action: Action, opening: Opening, authority: &Authority, now: Timestamp) -> Result<Self, Refusal> {
        if changes_policy(&action) {
            return Err(Code::InvalidParams.because(format!(
                "`{}` changes the policy, so it starts from the new files; use `countersign policy propose`",
                action.operation
            )));
        }
        let terms = terms_of(&action, authority)?;
        Ok(Self::with_terms(action, terms, opening, authority, now))
    }

    /// For a [`change_action`], whose terms come from [`Authority::change_terms`].
    pub fn with_terms(action: Action, terms: Terms, opening: Opening, authority: &Authority, now: Timestamp) -> Self {
        let issued_at = now.whole_seconds();
        let challenge = Challenge {
            v: Challenge::VERSION,
            tenant: authority.tenant().into(),
            request: opening.id,
            operation: action.operation.clone(),
            digest: action.digest(),
            policy: authority.digest(),
            nonce: opening.nonce,
            roles: terms.roles(),
            issued_at,
            expires_at: issued_at + terms.window,
            log: opening.log,
        };
        Self {
            derived: Arc::new(Derived { action_digest: challenge.digest.into(), ..Derived::default() }),
            state: State::Collecting,
            action: action.into(),
            challenge: challenge.into(),
            terms: terms.into(),
            requested_by: opening.by,
            created_at: now,
            approvals: Vec::new(),
            cosign: None,
            cancel: None,
            quorum_at: None,
            waiting_for: None,
            claim: None,
            trouble: None,
            ended_at: None,
            detail: None,
        }
    }

    pub fn id(&self) -> &str {
        &self.challenge.request
    }

    /// Whether the broker has left it for a person to settle.
    pub fn outcome_is_unknown(&self) -> bool {
        self.trouble.as_ref().is_some_and(|trouble| trouble.outcome_unknown)
    }

    /// The `seq` of the entry that created it, which comes right after the head in its challenge.
    pub fn seq(&self) -> u64 {
        self.challenge.log.size
    }

    pub fn state(&self) -> State {
        self.state
    }

    pub fn action(&self) -> &Action {
        &self.action
    }

    pub fn challenge(&self) -> &Challenge {
        &self.challenge
    }

    pub fn signed_bytes(&self, decision: Decision) -> Cow<'_, [u8]> {
        match decision {
            Decision::Approve => self.derived.approval.get_or_init(|| self.challenge.signed_bytes(decision)).into(),
            _ => self.challenge.signed_bytes(decision).into(),
        }
    }

    pub fn terms(&self) -> &Terms {
        &self.terms
    }

    pub fn requested_by(&self) -> &Actor {
        &self.requested_by
    }

    pub fn approvals(&self) -> &[Vote] {
        &self.approvals
    }

    pub fn cosign(&self) -> Option<&Vote> {
        self.cosign.as_ref()
    }

    pub fn claim(&self) -> Option<&Claim> {
        self.claim.as_ref()
    }

    pub fn lacks_cosign(&self) -> bool {
        self.terms.operator_cosign && self.cosign.is_none()
    }

    /// Whether its delay is over, and something else keeps it from release.
    pub fn is_held_up(&self) -> bool {
        self.waiting_for.is_some()
    }

    pub fn note_claim_entry(&mut self, seq: u64) {
        if let Some(claim) = &mut self.claim {
            claim.seq.get_or_insert(seq);
        }
    }

    /// The end of the delay.
    pub fn release_at(&self) -> Option<Timestamp> {
        self.quorum_at.map(|quorum_at| quorum_at + self.terms.delay)
    }

    /// When it expires, unless it has moved on by then.
    pub fn deadline(&self) -> Timestamp {
        self.release_at().map_or(self.challenge.expires_at, |release_at| release_at + self.terms.valid_for)
    }

    /// The next moment at which time alone changes it.
    pub fn due_at(&self) -> Option<Timestamp> {
        match self.state {
            State::Scheduled if self.waiting_for.is_none() => self.release_at(),
            state => state.is_live().then(|| self.deadline()),
        }
    }
}

pub fn changes_policy(action: &Action) -> bool {
    CHANGE_OPERATIONS.contains(&action.operation.as_str())
}

pub fn change_action(operation: String, from: Digest, to: Digest, reason: String) -> Action {
    let params =
        [("from", from), ("to", to)].into_iter().map(|(name, digest)| (name.into(), digest.to_string().into()));
    Action { operation, params: params.collect(), reason }
}

fn terms_of(action: &Action, authority: &Authority) -> Result<Terms, Refusal> {
    let rule = authority.policy().rule(&action.operation)?;
    rule.check_params(action)?;
    Ok(rule.terms())
}

#[cfg(test)]
mod tests;
