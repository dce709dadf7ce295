//! What you see is what you sign.

use anyhow::{Context, Result, ensure};

use super::{Client, session};
use crate::clock;
use crate::policy::{OPERATOR_ROLE, Terms};
use crate::protocol::base64::Bytes;
use crate::protocol::wire::SignatureSubmission;
use crate::protocol::{Challenge, Decision, Span, Timestamp, text};
use crate::request::{RequestView, SignatureView, State, changes_policy};
use crate::trust::{Authority, Identity};
use crate::x509::Certificate;

/// A request whose action, terms and approvals have been checked here against its challenge. The bytes to sign come
/// from nowhere else.
pub struct Review {
    request: RequestView,
    authority: Authority,
    successor: Option<Authority>,
    terms: Terms,
    /// Whether the user named the tenant, and not only the broker.
    tenant_is_known: bool,
}

impl Client {
    pub fn review(&self, request: RequestView) -> Result<Review> {
        let challenge = &request.challenge;
        let tenant = match &self.options.tenant {
            Some(tenant) => tenant.clone(),
            None => self.me()?.tenant,
        };
        session::check_tenant(&challenge.tenant, Some(&tenant))?;
        let distrust = || format!("request {} does not check out, so do not sign it", text::escape(&request.id));
        check_challenge(&request, clock::now()).with_context(distrust)?;
        let authority = Authority::new(&challenge.tenant, self.policy(challenge.policy)?).with_context(distrust)?;
        let (terms, successor) = self.work_out_terms(&request, &authority).with_context(distrust)?;
        check_terms(challenge, &terms).with_context(distrust)?;
        for signature in &request.signatures {
            check_signature(signature, challenge, &authority).with_context(distrust)?;
        }
        Ok(Review { request, authority, successor, terms, tenant_is_known: self.options.tenant.is_some() })
    }

    /// The terms, and for a change of policy the new one.
    fn work_out_terms(&self, request: &RequestView, authority: &Authority) -> Result<(Terms, Option<Authority>)> {
        let action = &request.action;
        if !changes_policy(action) {
            return Ok((authority.policy().rule(&action.operation)?.terms(), None));
        }
        let (from, to) = action.policy_step().context("it changes the policy, but does not say from which to which")?;
        ensure!(from == authority.digest(), "it starts from another policy than its challenge names");
        let successor = Authority::new(authority.tenant(), self.policy(to)?)?;
        Ok((authority.change_terms(successor.policy(), &action.operation)?, Some(successor)))
    }

    /// Signs with the caller's key. Whether the signature counts is left to the broker, which logs a refusal.
    pub fn sign(&self, review: &Review, decision: Decision) -> Result<RequestView> {
        let key = self.key()?;
        review.check_organization(key.certificate())?;
        let signature = Bytes(key.sign(&review.signed_bytes(decision)?)?);
        let submission = SignatureSubmission { decision, certificate: key.certificate().to_pem(), signature };
        self.submit(&review.request.id, &submission)
    }
}

fn check_challenge(request: &RequestView, now: Timestamp) -> Result<()> {
    let RequestView { challenge, action, .. } = request;
    ensure!(challenge.v == Challenge::VERSION, "its challenge is of a newer release; upgrade countersign");
    ensure!(challenge.request == request.id, "its challenge is for another request");
    ensure!(challenge.operation == action.operation, "its challenge is for another operation than its action");
    ensure!(challenge.digest == action.digest(), "its challenge has the digest of another action");
    ensure!(
        challenge.issued_at <= now + Span::CLOCK_SKEW,
        "it was issued at {}, which is in the future here; check both clocks",
        challenge.issued_at
    );
    Ok(())
}

fn check_terms(challenge: &Challenge, terms: &Terms) -> Result<()> {
    ensure!(challenge.roles == terms.roles(), "its challenge asks for other roles than its policy");
    ensure!(challenge.expires_at == challenge.issued_at + terms.window, "its window is not its policy's");
    Ok(())
}

/// People sign more readily after a colleague has, so that claim is checked too.
fn check_signature(signature: &SignatureView, challenge: &Challenge, authority: &Authority) -> Result<()> {
    let message = challenge.signed_bytes(signature.decision);
    let holds = Certificate::read(signature.certificate.as_bytes()).is_ok_and(|certificate| {
        let is_theirs = |identity: Identity| identity.person == text::fold(&signature.admin);
        // A co-sign or a cancel may have come under a later policy, with other people in it.
        let named_rightly =
            signature.decision != Decision::Approve || authority.recognise(&certificate).is_some_and(is_theirs);
        named_rightly && certificate.key.verify(&message, &signature.signature.0).is_some()
    });
    ensure!(holds, "the signature that it lists for {} is not theirs", text::quote(&signature.admin));
    Ok(())
}

impl Review {
    pub fn request(&self) -> &RequestView {
        &self.request
    }

    /// The policy under which it was asked.
    pub fn authority(&self) -> &Authority {
        &self.authority
    }

    /// The policy that it would put in force, if it is a change of policy.
    pub fn successor(&self) -> Option<&Authority> {
        self.successor.as_ref()
    }

    /// What the policy asks for, as worked out here.
    pub fn terms(&self) -> &Terms {
        &self.terms
    }

    pub fn signed_bytes(&self, decision: Decision) -> Result<Vec<u8>> {
        let (challenge, now) = (&self.request.challenge, clock::now());
        ensure!(
            decision != Decision::Approve || now < challenge.expires_at,
            "the time to approve it expired at {}, and here it is {}; ask again with `countersign {}`",
            challenge.expires_at,
            now.whole_seconds(),
            if self.successor.is_some() { "policy propose" } else { "request" }
        );
        Ok(challenge.signed_bytes(decision))
    }

    /// Where nobody named the tenant, the certificate does: an admin signs for no other organization.
    pub fn check_organization(&self, certificate: &Certificate) -> Result<()> {
        let (subject, organization) = (&certificate.subject, self.authority.organization());
        let has = |names: &[String], wanted: &str| names.iter().any(|name| text::fold(name) == text::fold(wanted));
        ensure!(
            self.tenant_is_known
                || has(&subject.organizations, organization)
                || has(&subject.organizations, self.authority.tenant())
                || has(&subject.units, OPERATOR_ROLE)
                || self.authority.policy().trusted_certs.contains(certificate),
            "the certificate ({subject}) is not for {}, whose request this is; check --url and --cert \
             (wrong_organization)",
            text::quote(organization)
        );
        Ok(())
    }

    /// Whether this certificate's decision would move the request on. It guides what is offered, and decides nothing.
    pub fn awaits(&self, certificate: &Certificate, decision: Decision) -> bool {
        let Some(identity) = self.authority.recognise(certificate) else { return false };
        let (request, ranks) = (&self.request, self.authority.ranks());
        let needed = request.needed.as_ref();
        match decision {
            Decision::Approve => {
                let is_theirs = |signature: &SignatureView| text::fold(&signature.admin) == identity.person;
                !request.signatures.iter().any(is_theirs)
                    && needed.is_some_and(|needed| needed.roles.iter().any(|role| identity.roles.contains(role)))
            }
            Decision::Cosign => {
                identity.is_operator()
                    && request.state == State::Scheduled
                    && needed.is_some_and(|needed| needed.cosign)
            }
            Decision::Cancel => {
                request.cancellable
                    && identity.has_a_say_in(&self.terms, ranks)
                    && !identity.is_among(&self.terms.cannot_cancel, certificate)
            }
        }
    }
}
