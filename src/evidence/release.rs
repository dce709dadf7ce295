//! Judging a receipt by a policy, with no broker.

use serde::Deserialize;
use serde_json::Value;

use super::{Entry, LogEvent, LogProof, VerifierKey};
use crate::protocol::dsse::Envelope;
use crate::protocol::{Action, Challenge, Decision, STATEMENT_TYPE, Timestamp, json, limits, text};
use crate::request::changes_policy;
use crate::trust::{Authority, Identity, Leniency, Occasion, Signer, VerifiedSignature};
use crate::x509::Certificate;

/// A receipt as it is offered. Its proof is read only if there is a key to check it with.
#[derive(Deserialize)]
struct Offered {
    action: Action,
    approval: Envelope,
    cosign: Option<Envelope>,
    certificates: Vec<String>,
    #[serde(default)]
    log: Value,
}

/// An action that the right people have signed. Only checking a receipt makes one.
pub struct Release {
    action: Action,
    challenge: Challenge,
    /// The approvers, then the operator.
    signers: Vec<Identity>,
}

impl Release {
    /// Takes a receipt, or a webhook's body with the receipt as its `data`.
    pub fn check(
        receipt: &[u8],
        authority: &Authority,
        log_key: Option<&VerifierKey>,
        now: Timestamp,
    ) -> Result<Self, String> {
        Self::check_across(receipt, authority, authority, log_key, now)
    }

    /// The same for a request that has outlived its policy, so that the co-sign may have come under a `later` one.
    pub fn check_across(
        receipt: &[u8],
        authority: &Authority,
        later: &Authority,
        log_key: Option<&VerifierKey>,
        now: Timestamp,
    ) -> Result<Self, String> {
        let receipt = read(receipt).map_err(|why| format!("this is not a receipt: {why}"))?;
        let (challenge, action) = (challenge_of(&receipt.approval)?, &receipt.action);
        let (theirs, ours) = (text::quote(&challenge.tenant), text::quote(authority.tenant()));
        require(challenge.tenant == authority.tenant(), || {
            format!("it was signed for the tenant {theirs}, not {ours}")
        })?;
        let is_signed_action = challenge.digest == action.digest() && challenge.operation == action.operation;
        require(is_signed_action, || "its action is not the one that was signed".into())?;
        require(!changes_policy(action), || "it is for a policy change, which only `audit verify` can judge".into())?;
        let rule = authority.policy().rule(&action.operation).map_err(|refusal| refusal.detail)?;
        rule.check_params(action).map_err(|refusal| refusal.detail)?;

        let (start, end) = (challenge.issued_at + rule.delay, challenge.expires_at + rule.delay + rule.valid_for);
        let window_fits = challenge.expires_at == challenge.issued_at + rule.window;
        require(window_fits, || format!("it was signed for another window than this policy's {}", rule.window))?;
        require(now >= start, || {
            format!("it is not good before {start}, when its delay can be over; wait, or check the clock")
        })?;
        require(now <= end, || format!("it was good until {end}; ask again, or judge it as of an earlier time"))?;

        let mut jury =
            Jury { authority, challenge: &challenge, certificates: certificates(&receipt)?, signers: Vec::new() };
        let flaw = jury.hear(&receipt.approval, Decision::Approve, challenge.expires_at.min(now));
        let people: Vec<&[String]> = jury.signers.iter().map(|signer| signer.identity().roles.as_slice()).collect();
        let (terms, approvers) = (rule.terms(), people.len());
        let because = |flaw: Option<String>| flaw.map(|flaw| format!(": {flaw}")).unwrap_or_default();
        require(terms.is_met(authority.ranks(), &people), || {
            format!("it lacks the signature of {}{}", terms.describe_missing(authority.ranks(), &people), because(flaw))
        })?;
        if terms.operator_cosign {
            let mut flaw = None;
            for authority in [authority, later] {
                if jury.signers.len() == approvers {
                    jury.authority = authority;
                    flaw = receipt.cosign.as_ref().and_then(|envelope| jury.hear(envelope, Decision::Cosign, now));
                }
            }
            require(jury.signers.len() > approvers, || format!("it lacks an operator's co-sign{}", because(flaw)))?;
        }
        if let Some(key) = log_key {
            check_log(receipt.log, &challenge, key)
                .map_err(|why| format!("its proof from the log does not hold: {why}"))?;
        }
        let signers = jury.signers.iter().map(|signer| signer.identity().clone()).collect();
        Ok(Self { action: receipt.action, challenge, signers })
    }

    pub fn action(&self) -> &Action {
        &self.action
    }

    pub fn challenge(&self) -> &Challenge {
        &self.challenge
    }

    pub fn signers(&self) -> &[Identity] {
        &self.signers
    }
}

pub(super) fn require(holds: bool, why_not: impl FnOnce() -> String) -> Result<(), String> {
    if holds { Ok(()) } else { Err(why_not()) }
}

fn read(bytes: &[u8]) -> Result<Offered, String> {
    require(bytes.len() <= limits::RECEIPT_BYTES, || {
        format!("it is larger than {}", limits::size(limits::RECEIPT_BYTES))
    })?;
    let mut document: serde_json::Map<String, Value> = json::parse(text::decode(bytes)?.as_bytes())?;
    // With both, whoever reads the file next might act on the one that was not checked.
    require(!(document.contains_key("data") && document.contains_key("action")), || {
        "it has both `action` and `data`".into()
    })?;
    let receipt = document.remove("data").unwrap_or(Value::Object(document));
    serde_json::from_value(receipt).map_err(|error| text::clip(&error.to_string(), 300))
}

fn challenge_of(approval: &Envelope) -> Result<Challenge, String> {
    let mut statement: serde_json::Map<String, Value> = json::parse(&approval.payload.0).unwrap_or_default();
    statement.remove("decision");
    let challenge = serde_json::from_value::<Challenge>(statement.into())
        .ok()
        .filter(|challenge| challenge.v == Challenge::VERSION);
    challenge.ok_or_else(|| "its approval holds no statement that this release can read".into())
}

fn certificates(receipt: &Offered) -> Result<Vec<Certificate>, String> {
    let envelopes = std::iter::once(&receipt.approval).chain(&receipt.cosign);
    let most = envelopes.map(|envelope| envelope.signatures.len()).chain([receipt.certificates.len()]).max();
    require(most <= Some(limits::SEATS + 1), || {
        "it has more signatures or certificates than any rule asks for".into()
    })?;
    let read = |pem: &String| {
        Certificate::read(pem.as_bytes()).map_err(|why| format!("one of its certificates does not read: {why}"))
    };
    receipt.certificates.iter().map(read).collect()
}

struct Jury<'a> {
    authority: &'a Authority,
    challenge: &'a Challenge,
    certificates: Vec<Certificate>,
    signers: Vec<Signer>,
}

impl Jury<'_> {
    /// Counts the signatures that could have been made by `latest`, and says what was wrong with one that was not counted.
    fn hear(&mut self, envelope: &Envelope, decision: Decision, latest: Timestamp) -> Option<String> {
        if envelope.payload_type != STATEMENT_TYPE || envelope.payload.0 != self.challenge.statement(decision) {
            return Some(format!("its envelope does not hold this request's `{decision}` statement"));
        }
        let (message, mut flaw) = (self.challenge.signed_bytes(decision), None);
        for signature in &envelope.signatures {
            let verify = |certificate: &Certificate| {
                VerifiedSignature::new(certificate.clone(), message.clone(), &signature.sig.0).ok()
            };
            let mut outcome = Err("a signature verifies under none of its certificates".to_owned());
            for verified in self.certificates.iter().filter_map(verify) {
                outcome = outcome.or_else(|_| self.judge(&verified, decision, latest));
            }
            match outcome {
                Ok(signer) => self.signers.push(signer),
                Err(why) => flaw = Some(why),
            }
        }
        flaw
    }

    fn judge(&self, signature: &VerifiedSignature, decision: Decision, latest: Timestamp) -> Result<Signer, String> {
        let judge = if decision == Decision::Cosign { Signer::operator } else { Signer::admin };
        let at = |signed_at| {
            judge(signature, self.authority, Occasion { signed_at, now: signed_at, leniency: Leniency::default() })
        };
        let earliest = self.challenge.issued_at.max(signature.certificate().not_before.min(latest));
        let signer = at(earliest).or_else(|refusal| at(latest).map_err(|_| refusal.detail))?;
        let is_new = !self.signers.iter().any(|earlier| earlier.overlaps(&signer));
        require(is_new, || format!("{} counts only once", signer.identity().name)).map(|()| signer)
    }
}

fn check_log(log: Value, challenge: &Challenge, key: &VerifierKey) -> Result<(), String> {
    let proof: LogProof = serde_json::from_value(log).map_err(|_| "it is missing or malformed")?;
    proof.verify(key)?;
    let is_this_claim = serde_json::from_str(&proof.entry).is_ok_and(|entry: Entry| {
        entry.event == LogEvent::RequestClaimed
            && entry.request.as_ref() == Some(&challenge.request)
            && entry.digest == Some(challenge.digest)
            && entry.seq == proof.index
    });
    require(is_this_claim, || "its entry is not the claim of this request".into())
}
