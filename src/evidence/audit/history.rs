//! What a log says, followed from its first policy on. Nothing in it is believed that a signature can show.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use super::packed::{Packed, Packer};
use super::{Findings, require};
use crate::evidence::{Entry, LogEvent};
use crate::policy::{CHANGE_OPERATIONS, Policy, Terms};
use crate::protocol::{Challenge, Decision, Digest, Timestamp, json, sha256, text};
use crate::trust::{Authority, Identity, Leniency, Occasion, VerifiedSignature};
use crate::x509::Certificate;

/// A verified signature, kept small since very many requests can be open at once.
struct Vote {
    decision: Decision,
    certificate: Certificate,
    time: Timestamp,
}

/// A request that has been neither claimed nor ended.
struct Open {
    challenge: Packed,
    terms: Arc<Terms>,
    /// For a change of policy.
    to: Option<Digest>,
    /// How many changes of policy came before it. A digest would not do, since a policy can come back.
    era: u64,
    /// The names of its parameters, unless one of them is null.
    params: Option<[u8; 16]>,
    votes: Vec<Vote>,
    quorum_at: Option<Timestamp>,
}

impl Open {
    fn deadline(&self) -> Timestamp {
        self.quorum_at.map_or(self.challenge.expires_at, |at| at + self.terms.delay + self.terms.valid_for)
    }
}

pub struct History {
    authority: Authority,
    proposed: HashMap<Digest, Box<Policy>>,
    open: HashMap<String, Box<Open>>,
    /// The claims that have no result yet.
    claimed: HashSet<[u8; 16]>,
    /// The change of policy that the entry before has claimed.
    enacting: Option<Digest>,
    attested: HashSet<[u8; 16]>,
    /// One copy of what many requests share.
    certificates: HashMap<Digest, Certificate>,
    terms: HashMap<String, Arc<Terms>>,
    packer: Packer,
    pub findings: Findings,
}

fn needed<T>(field: Option<T>, name: &str) -> Result<T, String> {
    field.ok_or_else(|| format!("it has no `{name}`"))
}

fn policy_in(entry: Entry) -> Result<(Digest, Box<Policy>), String> {
    let policy = needed(entry.normal_form, "normal_form")?;
    let digest = policy.digest();
    require(entry.policy == Some(digest), || "its policy does not have the digest that it names".into())
        .map(|()| (digest, policy))
}

fn claim_id(entry: &Entry) -> [u8; 16] {
    let text = |field: &Option<String>| sha256(&[field.as_deref().unwrap_or_default().as_bytes()]);
    short_hash(&[&text(&entry.request), &text(&entry.operation), &entry.digest.map_or([0; 32], |digest| digest.0)])
}

fn names_id<'a>(names: impl IntoIterator<Item = &'a String>) -> [u8; 16] {
    short_hash(&[&json::canonical(&names.into_iter().collect::<BTreeSet<_>>())])
}

fn short_hash(parts: &[&[u8]]) -> [u8; 16] {
    sha256(parts).first_chunk().copied().unwrap_or_default()
}

/// What an entry says of a key's hardware.
fn attestation_id(entry: &Entry) -> [u8; 16] {
    short_hash(&[&json::canonical(&(&entry.admin, &entry.role, entry.serial, entry.key, entry.policy))])
}

fn attested_by(authority: &Authority) -> HashSet<[u8; 16]> {
    Entry::attestations(authority, None).iter().map(attestation_id).collect()
}

impl History {
    pub fn begin(entry: Entry, first_policy: Option<Digest>) -> Result<Self, String> {
        require(entry.event == LogEvent::PolicyAdopted, || "a log starts by adopting a policy".into())?;
        let tenant = needed(entry.tenant.clone(), "tenant")?;
        let (digest, policy) = policy_in(entry)?;
        let is_pinned_one = first_policy.is_none_or(|pinned| pinned == digest);
        require(is_pinned_one, || format!("the log starts from another policy than was expected: {digest}"))?;
        let authority = Authority::new(&tenant, (*policy).clone()).map_err(|error| error.to_string())?;
        Ok(Self {
            attested: attested_by(&authority),
            authority,
            proposed: HashMap::from([(digest, policy)]),
            open: HashMap::new(),
            claimed: HashSet::new(),
            enacting: None,
            certificates: HashMap::new(),
            terms: HashMap::new(),
            packer: Packer::default(),
            findings: Findings { tenant, first_policy: Some(digest), last_policy: Some(digest), ..Findings::default() },
        })
    }

    pub fn challenge(&self, id: &str) -> Option<Challenge> {
        self.open.get(id).map(|open| open.challenge.unpack(id))
    }

    pub fn take(&mut self, entry: Entry, signature: Option<VerifiedSignature>) -> Result<(), String> {
        use LogEvent::*;
        let enacting = self.enacting.take();
        require(enacting.is_none() || entry.event == PolicyChanged, || {
            "the change of policy that the entry above claims has not taken force".into()
        })?;
        match entry.event {
            KeyAttested => require(self.attested.contains(&attestation_id(&entry)), || {
                "the policy in force holds no such attestation".into()
            }),
            PolicyAdopted => Err("a policy is adopted without signatures only at the start".into()),
            PolicyProposed => policy_in(entry).map(|policy| self.proposed.extend([policy])),
            PolicyChanged => {
                let to = enacting
                    .filter(|to| entry.policy == Some(*to))
                    .ok_or("no approved request asked for this policy")?;
                let next = Authority::new(self.authority.tenant(), self.policy(to)?.clone());
                self.authority = self.authority.followed_by(&next.map_err(|error| error.to_string())?);
                self.attested = attested_by(&self.authority);
                self.findings.last_policy = Some(to);
                self.findings.policy_changes += 1;
                Ok(())
            }
            RequestCreated => self.create(entry),
            RequestApplied | RequestFailed => require(self.claimed.remove(&claim_id(&entry)), || {
                "it reports on something that was not claimed".into()
            }),
            SignatureAccepted | SignatureDropped | RequestApproved | RequestClaimed | RequestCancelled
            | RequestScheduled | RequestWaiting | RequestExpired | RequestVoided => {
                let found = entry.request.as_ref().and_then(|id| self.open.remove_entry(id));
                let (id, mut open) = found.ok_or("its request was never made, or has been claimed or ended already")?;
                if self.step(&mut open, &entry, signature)? {
                    self.open.insert(id, open);
                }
                Ok(())
            }
            _ => Ok(()),
        }
    }

    fn policy(&self, digest: Digest) -> Result<&Policy, String> {
        self.proposed.get(&digest).map(Box::as_ref).ok_or_else(|| format!("the log does not hold the policy {digest}"))
    }

    fn create(&mut self, entry: Entry) -> Result<(), String> {
        let (action, challenge) = (needed(entry.action, "action")?, needed(entry.challenge, "challenge")?);
        let is_change = CHANGE_OPERATIONS.contains(&action.operation.as_str());
        let to =
            action.policy_step().filter(|(from, _)| is_change && *from == self.authority.digest()).map(|(_, to)| to);
        require(is_change == to.is_some(), || "it does not change the policy that was in force".into())?;
        let terms = match to {
            Some(to) => self.authority.change_terms(self.policy(to)?, &action.operation),
            None => self
                .authority
                .policy()
                .rule(&action.operation)
                .and_then(|rule| rule.check_params(&action).map(|()| rule.terms())),
        };
        let terms = terms.map_err(|refusal| refusal.detail)?;
        let is_signed_action = entry.digest == Some(challenge.digest) && challenge.operation == action.operation;
        require(is_signed_action && entry.operation.as_ref() == Some(&action.operation), || {
            "its action is not the one that was signed".into()
        })?;
        let fits = challenge.v == Challenge::VERSION
            && challenge.tenant == self.authority.tenant()
            && challenge.policy == self.authority.digest()
            && challenge.issued_at == entry.time.whole_seconds()
            && challenge.expires_at == challenge.issued_at + terms.window
            && challenge.roles == terms.roles()
            && entry.sensitivity == Some(terms.sensitivity)
            && entry.terms.as_ref() == Some(&terms)
            && entry.request.as_ref() == Some(&challenge.request);
        require(fits, || "its challenge or terms do not fit its time and the policy that was in force".into())?;
        let shared = self.terms.entry(challenge.operation.clone()).or_insert_with(|| Arc::new(terms.clone()));
        if **shared != terms {
            *shared = Arc::new(terms);
        }
        let params = action.params.values().all(|value| !value.is_null()).then(|| names_id(action.params.keys()));
        let era = self.findings.policy_changes;
        let (id, challenge) = (challenge.request.clone(), self.packer.pack(&challenge));
        let open = Open { terms: shared.clone(), challenge, to, era, params, votes: Vec::new(), quorum_at: None };
        self.findings.requests += 1;
        require(self.open.insert(id, open.into()).is_none(), || "its request exists already".into())
    }

    /// Whether the request is still open afterwards.
    fn step(&mut self, open: &mut Open, entry: &Entry, signature: Option<VerifiedSignature>) -> Result<bool, String> {
        let is_about_it = entry.digest == Some(open.challenge.digest)
            && entry.operation.as_ref() == Some(open.challenge.operation())
            && entry.sensitivity == Some(open.terms.sensitivity);
        require(is_about_it, || "it names another action than its request has".into())?;
        let is_cancelled = open.votes.iter().any(|vote| vote.decision == Decision::Cancel);
        require(is_cancelled == (entry.event == LogEvent::RequestCancelled), || match is_cancelled {
            true => "its request goes on after a signed cancel".into(),
            false => "nobody has signed a cancel".into(),
        })?;
        match entry.event {
            LogEvent::SignatureAccepted => {
                self.accept(open, entry, signature.ok_or("its signature does not verify")?)?
            }
            LogEvent::SignatureDropped => {
                open.votes.retain(|vote| {
                    (Some(vote.decision), Some(vote.certificate.key.pin)) != (entry.decision, entry.key)
                });
            }
            LogEvent::RequestScheduled | LogEvent::RequestWaiting => require(open.quorum_at.is_some(), || {
                format!("it comes without the signature of {}", self.missing(open))
            })?,
            LogEvent::RequestExpired if entry.time < open.deadline() => {
                return Err(format!("its request was good until {}", open.deadline()));
            }
            LogEvent::RequestApproved => self.check_release(open, entry.time)?,
            LogEvent::RequestClaimed => {
                self.check_release(open, entry.time)?;
                self.claimed.insert(claim_id(entry));
                self.enacting = open.to;
                self.findings.releases += 1;
                return Ok(false);
            }
            _ => return Ok(false),
        }
        Ok(true)
    }

    /// CRLs are not in the log, so revocation is not judged here.
    fn judge(&self, open: &Open, vote: &Vote) -> Result<Identity, String> {
        let former_ca = vote.decision == Decision::Cancel;
        let leniency = Leniency { stale_crl: true, lapsed_pin: open.to.is_some(), former_ca };
        let judge = match vote.decision {
            Decision::Approve => Authority::admin,
            Decision::Cosign => Authority::operator,
            Decision::Cancel => Authority::admin_or_operator,
        };
        judge(&self.authority, &vote.certificate, Occasion { signed_at: vote.time, now: vote.time, leniency })
            .map_err(|refusal| refusal.detail)
    }

    /// Who is missing from the quorum, and whether there is a co-sign, under the policy now in force.
    fn count(&self, open: &Open) -> (Option<String>, bool) {
        let mut counted: Vec<(&Vote, Identity)> = Vec::new();
        for (vote, identity) in open.votes.iter().filter_map(|vote| Some((vote, self.judge(open, vote).ok()?))) {
            let is_other = |(other, who): &(&Vote, Identity)| {
                who.person != identity.person && other.certificate.key.secret_id != vote.certificate.key.secret_id
            };
            if counted.iter().all(is_other) {
                counted.push((vote, identity));
            }
        }
        let approvers = counted.iter().filter(|(vote, _)| vote.decision == Decision::Approve);
        let (people, ranks): (Vec<&[String]>, _) =
            (approvers.map(|(_, who)| who.roles.as_slice()).collect(), self.authority.ranks());
        let missing = (!open.terms.is_met(ranks, &people)).then(|| open.terms.describe_missing(ranks, &people));
        (missing, counted.iter().any(|(vote, _)| vote.decision == Decision::Cosign))
    }

    fn missing(&self, open: &Open) -> String {
        self.count(open).0.unwrap_or_else(|| "a whole quorum in its window".into())
    }

    fn accept(&mut self, open: &mut Open, entry: &Entry, signature: VerifiedSignature) -> Result<(), String> {
        let (decision, certificate) = (needed(entry.decision, "decision")?, signature.certificate());
        // It was verified ahead of its turn, perhaps for an earlier request that had the same id.
        require(
            signature.message()
                == open.challenge.unpack(needed(entry.request.as_ref(), "request")?).signed_bytes(decision),
            || "its signature is for another request".into(),
        )?;
        let certificate =
            self.certificates.entry(certificate.fingerprint).or_insert_with(|| certificate.clone()).clone();
        let vote = Vote { decision, certificate, time: entry.time };
        let who = self.judge(open, &vote)?;
        let is_named_rightly = (entry.admin.as_ref(), entry.role.as_deref(), entry.serial, entry.key)
            == (Some(&who.name), Some(who.role()), who.serial, Some(vote.certificate.key.pin));
        require(is_named_rightly, || {
            format!("it names another signer than {}, whose signature it holds", text::escape(&who.name))
        })?;
        let in_window = entry.time < open.challenge.expires_at && open.era == self.findings.policy_changes;
        match decision {
            Decision::Approve => {
                require(in_window && open.quorum_at.is_none(), || "its request was no longer collecting".into())?
            }
            Decision::Cosign => require(open.quorum_at.is_some() && open.terms.operator_cosign, || {
                "its request was not waiting for a co-sign".into()
            })?,
            Decision::Cancel => {
                let may_cancel = (open.quorum_at.is_none() || open.terms.cancellable)
                    && who.has_a_say_in(&open.terms, self.authority.ranks())
                    && !who.is_among(&open.terms.cannot_cancel, &vote.certificate);
                require(may_cancel, || format!("{} could not cancel its request", text::escape(&who.name)))?
            }
        }
        let is_theirs = |earlier: &Vote| self.judge(open, earlier).is_ok_and(|other| other.person == who.person);
        require(decision == Decision::Cancel || !open.votes.iter().any(is_theirs), || {
            format!("{} had signed already", text::escape(&who.name))
        })?;
        open.votes.reserve_exact(1);
        open.votes.push(vote);
        if decision == Decision::Approve && self.count(open).0.is_none() {
            open.quorum_at = Some(entry.time);
        }
        self.findings.signatures += 1;
        Ok(())
    }

    fn check_release(&self, open: &Open, time: Timestamp) -> Result<(), String> {
        let has_same_rule = match open.to {
            Some(_) => open.era == self.findings.policy_changes,
            None => self.authority.policy().rule(open.challenge.operation()).is_ok_and(|rule| {
                rule.terms() == *open.terms && rule.params.iter().all(|names| Some(names_id(names)) == open.params)
            }),
        };
        require(has_same_rule, || "it releases a request whose rule had changed".into())?;
        let (missing, has_cosign) = self.count(open);
        let Some(quorum_at) = open.quorum_at.filter(|_| missing.is_none()) else {
            return Err(format!("it is a release without the signature of {}", self.missing(open)));
        };
        let release_at = quorum_at + open.terms.delay;
        require(has_cosign || !open.terms.operator_cosign, || "it is a release without an operator's co-sign".into())?;
        require(time >= release_at, || format!("it is a release before the delay was over, at {release_at}"))?;
        require(time < open.deadline(), || "it is a release after the approval had expired".into())
    }
}
