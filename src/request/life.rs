//! The transitions. Every event is judged after, and followed by, whatever time and the policy have done.

use super::{Actor, Claim, Request, State, Trouble, Vote, changes_policy, terms_of};
use crate::protocol::wire::Outcome;
use crate::protocol::{Code, Decision, Refusal, Timestamp, text};
use crate::trust::{Authority, Identity, Leniency, Occasion, Signer, VerifiedSignature};
use crate::x509::Certificate;

pub enum Event {
    /// Time has passed, or the policy or a CRL has changed.
    Review,
    Sign(Decision, VerifiedSignature),
    /// A signature that does not verify. It is logged, and changes nothing.
    BadSignature(Decision, Option<Certificate>, Refusal),
    Claim {
        by: Actor,
        idempotency_key: Option<String>,
    },
    Report {
        by: Actor,
        outcome: Outcome,
        detail: String,
    },
    /// The broker cannot apply what it has claimed.
    Stall(Trouble),
    /// What is stored of it can no longer be trusted.
    Abandon(String),
}

/// Something that the log must say.
#[derive(Debug)]
pub enum Happening {
    Accepted(Vote),
    Refused { decision: Decision, certificate: Option<Certificate>, identity: Option<Identity>, refusal: Refusal },
    Dropped(Vote, Refusal),
    Waiting(String),
    Stalled(Trouble),
    Entered(State, Option<String>),
}

/// The outcome of an event. `next` and `happenings` must be committed together, refusal or not.
#[must_use]
pub struct Step {
    pub next: Request,
    pub happenings: Vec<Happening>,
    pub refusal: Option<Refusal>,
}

impl Request {
    pub fn apply(&self, event: Event, authority: &Authority, now: Timestamp) -> Step {
        let mut life = Life { request: self.clone(), happenings: Vec::new(), signers: Vec::new(), authority, now };
        if let Event::Abandon(why) = &event
            && self.state.is_live()
        {
            life.enter(State::Void, Some(why.clone()));
        }
        life.advance();
        let refusal = match event {
            Event::Review | Event::Abandon(_) => None,
            Event::Sign(decision, signature) => {
                let certificate = signature.certificate().clone();
                life.sign(decision, signature)
                    .err()
                    .map(|refusal| life.refuse(decision, authority.recognise(&certificate), Some(certificate), refusal))
            }
            // Certificates are public, so a bad signature says nothing about the person that its certificate names.
            Event::BadSignature(decision, certificate, refusal) => {
                Some(life.refuse(decision, None, certificate, refusal))
            }
            Event::Claim { by, idempotency_key } => life.claim(by, idempotency_key).err(),
            Event::Report { by, outcome, detail } => life.report(&by, outcome, detail).err(),
            Event::Stall(trouble) => life.stall(trouble).err(),
        };
        Step { next: life.request, happenings: life.happenings, refusal }
    }
}

struct Life<'a> {
    request: Request,
    happenings: Vec<Happening>,
    /// The people behind `request.approvals`, as `advance` last found them.
    signers: Vec<Signer>,
    authority: &'a Authority,
    now: Timestamp,
}

impl Life<'_> {
    fn enter(&mut self, state: State, detail: Option<String>) {
        self.request.state = state;
        (self.request.waiting_for, self.request.trouble) = (None, None);
        if !state.is_live() && state != State::Claimed {
            self.request.ended_at = Some(self.now);
            self.request.detail.clone_from(&detail);
        }
        self.happenings.push(Happening::Entered(state, detail));
    }

    fn refuse(
        &mut self,
        decision: Decision,
        identity: Option<Identity>,
        certificate: Option<Certificate>,
        refusal: Refusal,
    ) -> Refusal {
        self.happenings.push(Happening::Refused { decision, certificate, identity, refusal: refusal.clone() });
        refusal
    }

    fn occasion(&self, signed_at: Timestamp, stale_crl: bool) -> Occasion {
        let lapsed_pin = changes_policy(&self.request.action);
        Occasion { signed_at, now: self.now, leniency: Leniency { stale_crl, lapsed_pin, former_ca: false } }
    }

    fn roles(&self) -> Vec<&[String]> {
        self.signers.iter().map(|signer| signer.identity().roles.as_slice()).collect()
    }

    fn advance(&mut self) {
        if !self.request.state.is_live() {
            return;
        }
        if let Some((state, why)) = self.lapse() {
            return self.enter(state, Some(why));
        }
        self.recheck_signers();
        let has_quorum = self.request.terms.is_met(self.authority.ranks(), &self.roles());
        match (self.request.state, has_quorum) {
            (State::Collecting, false) => return,
            (State::Collecting, true) => self.request.quorum_at = Some(self.now.max(self.request.challenge.issued_at)),
            (_, false) => {
                let why = "its signers no longer make the quorum, since one was revoked or removed; ask again";
                return self.enter(State::Void, Some(why.into()));
            }
            (_, true) => {}
        }
        self.release_or_wait();
    }

    /// Whether time or a change of policy has ended the request.
    fn lapse(&self) -> Option<(State, String)> {
        let request = &self.request;
        let collecting = request.state == State::Collecting;
        if self.now >= request.deadline() {
            let why = match &request.waiting_for {
                _ if collecting => format!("its window of {} closed before the quorum", request.terms.window),
                Some(what) => format!("it waited {} in vain for {what}", request.terms.valid_for),
                None => format!("it was not claimed within {}", request.terms.valid_for),
            };
            Some((State::Expired, format!("{why}; ask again")))
        } else if collecting && request.challenge.policy != self.authority.digest() {
            Some((State::Void, "the policy changed while it was collecting signatures; ask again".into()))
        } else if let Some(what) = self.contradiction() {
            Some((State::Void, format!("as stored, {what}; check the database")))
        } else if changes_policy(&request.action) {
            let from = request.action.policy_step().map(|(from, _)| from);
            let outdated = from != Some(self.authority.digest()) || request.challenge.policy != self.authority.digest();
            outdated.then(|| (State::Void, "it changes a policy that is no longer in force; propose it again".into()))
        } else if terms_of(&request.action, self.authority).ok().as_ref() != Some(&*request.terms) {
            Some((State::Void, "its rule in the policy has changed; ask again".into()))
        } else {
            None
        }
    }

    /// What no run of events could have left in a live request. Only the challenge is signed, so it judges the rest.
    fn contradiction(&self) -> Option<&'static str> {
        let Request { state, action, challenge, quorum_at, cancel, claim, .. } = &self.request;
        let window = challenge.issued_at..challenge.expires_at;
        let collecting = *state == State::Collecting;
        if *self.request.derived.action_digest.get_or_init(|| action.digest()) != challenge.digest {
            Some("its action is not the one that was signed")
        } else if challenge.tenant != self.authority.tenant() {
            Some("it belongs to another tenant")
        } else if !quorum_at.map_or(collecting, |at| !collecting && window.contains(&at)) {
            Some("the time of its quorum fits neither its window nor its state")
        } else if cancel.is_some() || claim.is_some() {
            Some("it is live, though it was cancelled or claimed")
        } else {
            None
        }
    }

    /// Drops each signature that no longer counts. A stale CRL drops none: it holds the release up instead.
    fn recheck_signers(&mut self) {
        self.signers.clear();
        for vote in std::mem::take(&mut self.request.approvals) {
            match self.judge(&vote, Decision::Approve, true).and_then(|signer| self.once(signer)) {
                Ok(signer) => {
                    self.signers.push(signer);
                    self.request.approvals.push(vote);
                }
                Err(refusal) => self.happenings.push(Happening::Dropped(vote, refusal)),
            }
        }
        if let Some(vote) = self.request.cosign.take() {
            match self.judge(&vote, Decision::Cosign, true).and_then(|signer| self.once(signer)) {
                Ok(_) => self.request.cosign = Some(vote),
                Err(refusal) => self.happenings.push(Happening::Dropped(vote, refusal)),
            }
        }
    }

    fn judge(&self, vote: &Vote, decision: Decision, stale_crl: bool) -> Result<Signer, Refusal> {
        let signature = vote.verified(&self.request.challenge, decision)?;
        let judge = if decision == Decision::Cosign { Signer::operator } else { Signer::admin };
        // Whatever time is stored, nobody signed a challenge before it was issued.
        judge(signature, self.authority, self.occasion(vote.time.max(self.request.challenge.issued_at), stale_crl))
    }

    /// Refuses a person or a key that has a vote already.
    fn once(&self, signer: Signer) -> Result<Signer, Refusal> {
        let Some(earlier) = self.signers.iter().find(|earlier| earlier.overlaps(&signer)) else { return Ok(signer) };
        let name = &earlier.identity().name;
        let who = if earlier.identity().person == signer.identity().person {
            format!("{name} has signed already")
        } else {
            format!("this key has signed already, as {name}")
        };
        Err(Code::AlreadySigned.because(format!("{who}. {}", self.standing())))
    }

    fn check_crls(&self) -> Result<(), Refusal> {
        self.request.approvals.iter().try_for_each(|vote| self.judge(vote, Decision::Approve, false).map(drop))
    }

    fn release_or_wait(&mut self) {
        let state = self.request.state;
        let lacks_cosign = self.request.lacks_cosign();
        // Without a delay there is nothing to wait for, even when the clock has stepped back.
        let in_delay = !self.request.terms.delay.is_zero() && self.request.release_at().is_none_or(|at| self.now < at);
        if state == State::Approved && !lacks_cosign && !in_delay {
            return;
        }
        let obstacle = if in_delay {
            None
        } else if lacks_cosign {
            Some("an operator's co-sign".to_owned())
        } else if let Err(stale) = self.check_crls() {
            Some(format!("a current CRL, as {}", stale.detail))
        } else {
            return self.enter(State::Approved, None);
        };
        if state != State::Scheduled {
            self.enter(State::Scheduled, None);
        }
        if obstacle != self.request.waiting_for {
            self.happenings.extend(obstacle.clone().map(Happening::Waiting));
            self.request.waiting_for = obstacle;
        }
    }

    fn sign(&mut self, decision: Decision, signature: VerifiedSignature) -> Result<(), Refusal> {
        if *signature.message() != *self.request.signed_bytes(decision) {
            return Err(Code::BadSignature.because("the signature is for another request or another decision"));
        }
        let signer = match decision {
            Decision::Approve => self.admit_approval(&signature),
            Decision::Cosign => self.admit_cosign(&signature),
            Decision::Cancel => self.admit_cancel(&signature),
        }?;
        let vote = Vote::new(decision, signature, &signer, self.now);
        self.happenings.push(Happening::Accepted(vote.clone()));
        match decision {
            Decision::Approve => self.request.approvals.push(vote),
            Decision::Cosign => self.request.cosign = Some(vote),
            Decision::Cancel => {
                self.enter(State::Cancelled, Some(format!("{} cancelled it", vote.admin)));
                self.request.cancel = Some(vote);
            }
        }
        self.advance();
        Ok(())
    }

    fn admit_approval(&self, signature: &VerifiedSignature) -> Result<Signer, Refusal> {
        if self.request.state != State::Collecting {
            return Err(self.wrong_state("takes no more approvals"));
        }
        let signer = Signer::either(signature, self.authority, self.occasion(self.now, false))?;
        if signer.identity().is_operator() {
            return Err(Code::RoleNotAllowed.because("an operator fills no admin's seat; co-sign after the quorum"));
        }
        let signer = self.once(signer)?;
        let Identity { name, roles, .. } = signer.identity();
        if !self.request.terms.is_helped_by(self.authority.ranks(), &self.roles(), roles) {
            let roles = text::list(roles, "and");
            return Err(Code::RoleNotAllowed
                .because(format!("{name} is {roles}, which fills no open seat. {}", self.standing())));
        }
        Ok(signer)
    }

    fn admit_cosign(&self, signature: &VerifiedSignature) -> Result<Signer, Refusal> {
        let request = &self.request;
        if !request.terms.operator_cosign {
            return Err(Code::WrongState.because(format!("`{}` needs no co-sign", request.action.operation)));
        } else if request.state == State::Collecting {
            return Err(Code::WrongState.because(format!("an operator co-signs after the quorum. {}", self.standing())));
        } else if !request.state.is_live() {
            return Err(self.wrong_state("takes no co-sign"));
        }
        let occasion = self.occasion(self.now, false);
        let signer = Signer::operator(signature, self.authority, occasion).map_err(|refusal| {
            match self.authority.recognise(signature.certificate()).filter(|identity| !identity.is_operator()) {
                Some(admin) => {
                    Code::RoleNotAllowed.because(format!("{} is an admin; only an operator co-signs", admin.name))
                }
                None => refusal,
            }
        })?;
        match &request.cosign {
            Some(vote) => Err(Code::AlreadySigned.because(format!("{} has co-signed already", vote.admin))),
            None => self.once(signer),
        }
    }

    fn admit_cancel(&self, signature: &VerifiedSignature) -> Result<Signer, Refusal> {
        let Request { state, terms, action, .. } = &self.request;
        if !state.is_live() {
            return Err(self.wrong_state("can no longer be cancelled"));
        } else if *state != State::Collecting && !terms.cancellable {
            return Err(
                Code::WrongState.because(format!("`{}` cannot be cancelled after its quorum", action.operation))
            );
        }
        let mut occasion = self.occasion(self.now, true);
        occasion.leniency.former_ca = true;
        let signer = Signer::either(signature, self.authority, occasion)?;
        let identity = signer.identity();
        if identity.is_among(&terms.cannot_cancel, signature.certificate()) {
            let name = &identity.name;
            return Err(
                Code::RoleNotAllowed.because(format!("this change removes {name}'s entry, so {name} cannot cancel it"))
            );
        }
        let has_a_say = identity.has_a_say_in(terms, self.authority.ranks());
        if !has_a_say {
            return Err(Code::RoleNotAllowed.because(format!(
                "{} is {}, and only someone whose signature could count on `{}` can cancel it",
                identity.name,
                identity.role(),
                action.operation
            )));
        }
        Ok(signer)
    }

    fn claim(&mut self, by: Actor, idempotency_key: Option<String>) -> Result<(), Refusal> {
        if changes_policy(&self.request.action) && by != Actor::broker() {
            return Err(
                Code::Forbidden.because("only the broker claims a policy change, once its folder holds the new files")
            );
        }
        if let Some(claim) = &self.request.claim {
            let same_call =
                claim.by.id == by.id && idempotency_key.is_some() && claim.idempotency_key == idempotency_key;
            let is_retry = same_call && matches!(self.request.state, State::Claimed | State::Applied | State::Failed);
            let detail =
                format!("{} claimed it at {}, and an approval is used once; ask again", claim.by.name, claim.at);
            return if is_retry { Ok(()) } else { Err(Code::AlreadyClaimed.because(detail)) };
        }
        if self.request.state != State::Approved {
            return Err(self.wrong_state("cannot be claimed"));
        }
        self.check_crls()?;
        self.request.claim = Some(Claim { by, at: self.now, idempotency_key, seq: None });
        self.enter(State::Claimed, None);
        Ok(())
    }

    fn report(&mut self, by: &Actor, outcome: Outcome, detail: String) -> Result<(), Refusal> {
        match &self.request.claim {
            Some(claim) if claim.by.id != by.id && self.request.trouble.is_none() => {
                Err(Code::Forbidden.because(format!("{} claimed it, and only the claimant reports", claim.by.name)))
            }
            Some(_) if self.request.state == State::Claimed => {
                let state = if outcome == Outcome::Applied { State::Applied } else { State::Failed };
                let by_hand = self.request.trouble.is_some() && *by != Actor::broker();
                let detail =
                    if by_hand { format!("settled by {}. {detail}", by.name).trim_end().into() } else { detail };
                self.enter(state, Some(detail).filter(|detail| !detail.is_empty()));
                Ok(())
            }
            _ => Err(self.wrong_state("takes no result")),
        }
    }

    /// Only the first failure, and giving up, are worth an entry.
    fn stall(&mut self, trouble: Trouble) -> Result<(), Refusal> {
        if self.request.state != State::Claimed {
            return Err(self.wrong_state("is not being applied"));
        }
        if self.request.trouble.as_ref().is_none_or(|known| trouble.outcome_unknown && !known.outcome_unknown) {
            self.request.trouble = Some(trouble.clone());
            self.happenings.push(Happening::Stalled(trouble));
        }
        Ok(())
    }

    fn wrong_state(&self, consequence: &str) -> Refusal {
        Code::WrongState.because(format!(
            "the request is {}, and {consequence}. {}",
            self.request.state,
            self.standing()
        ))
    }

    fn standing(&self) -> String {
        self.request.summary(self.authority.ranks(), &self.roles(), self.now)
    }
}
