//! Sign-in by key, for admins and operators.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Mutex;

use serde::{Deserialize, Serialize};
use serde_json::json;

use super::urls::Binding;
use super::{AccessControl, Caller, lock};
use crate::broker::{Transaction, read_certificate};
use crate::evidence::{Entry, LogEvent};
use crate::judge;
use crate::protocol::wire::{IssuedCredential, SignIn};
use crate::protocol::{Code, Digest, Refusal, SignInChallenge, Span, Timestamp, text};
use crate::store::Record;
use crate::trust::{Identity, VerifiedSignature};
use crate::x509::Certificate;

pub const SESSION_PREFIX: &str = "css_";
pub const SESSION_LIFE: Span = Span::hours(8);
const CHALLENGE_LIFE: Span = Span::minutes(5);
const LONGEST_LOGGED_URL: usize = 500;
const REMEMBERED_SESSIONS: usize = 1024;

/// Kept under its token's hash; the token itself is kept nowhere.
#[derive(Clone, Serialize, Deserialize)]
pub struct Session {
    certificate: Certificate,
    expires_at: Timestamp,
    /// Whether its sign-in was made for this broker's URL.
    #[serde(default)]
    is_bound: bool,
}

impl Record for Session {
    const KIND: &'static str = "session";

    fn due_at(&self) -> Option<Timestamp> {
        Some(self.expires_at)
    }
}

/// The sessions that this process has read, by the hash of their token.
pub type KnownSessions = Mutex<HashMap<Digest, Session>>;

fn start_session(
    tx: &mut Transaction,
    token: String,
    session: Session,
    identity: Identity,
    url: Option<String>,
) -> IssuedCredential {
    let Session {
        certificate,
        expires_at,
        is_bound,
    } = &session;
    let data =
        url.map(|url| json!({ "url": text::clip(&url, LONGEST_LOGGED_URL), "bound": is_bound }));
    let entry = Entry {
        data,
        ..Entry::new(LogEvent::AuthSignedIn)
    }
    .presented(Some(certificate), Some(&identity));
    tx.note_certificate(&identity.name, certificate);
    let actor = Caller::person(identity, certificate, *expires_at).actor;
    tx.log(entry, Some(&actor));
    tx.ledger
        .put(&Digest::of(token.as_bytes()).to_string(), &session);
    IssuedCredential {
        id: actor.id,
        name: actor.name,
        key_value: token,
        expires_at: Some(*expires_at),
    }
}

impl AccessControl {
    pub(super) async fn session_holder(
        &self,
        token: &str,
        now: Timestamp,
    ) -> Result<Caller, Refusal> {
        let hash = Digest::of(token.as_bytes());
        let mut session = lock(&self.sessions).get(&hash).cloned();
        if session.is_none()
            && token
                .strip_prefix(SESSION_PREFIX)
                .is_some_and(|value| self.marker.has_drawn(value, SESSION_PREFIX))
        {
            session = self
                .broker
                .store()
                .read()
                .await?
                .record(&hash.to_string())
                .await?;
            let mut known = lock(&self.sessions);
            if known.len() >= REMEMBERED_SESSIONS {
                known.clear();
            }
            known.extend(session.clone().map(|session| (hash, session)));
        }
        let session = session.filter(|session| now < session.expires_at);
        let session = session
            .ok_or_else(|| Code::Unauthenticated.because("the session has ended; sign in again"))?;
        let identity = judge::session_holder(&self.broker.authority(), &session.certificate, now);
        let ended = |why: Refusal| {
            Code::Unauthenticated.because(format!("the session has ended, as {}", why.detail))
        };
        let mut caller = Caller::person(
            identity.map_err(ended)?,
            &session.certificate,
            session.expires_at,
        );
        caller.is_bound = session.is_bound;
        Ok(caller)
    }

    /// `url` is only handed back, which tells a client that this broker takes it. It is judged once
    /// it is signed.
    pub fn sign_in_challenge(&self, url: Option<String>) -> SignInChallenge {
        let expires_at = self.broker.now().whole_seconds() + CHALLENGE_LIFE;
        let nonce = self.marker.draw(&expires_at.to_string());
        SignInChallenge {
            v: 1,
            tenant: self.broker.authority().tenant().into(),
            nonce,
            expires_at,
            url,
        }
    }

    pub async fn sign_in(&self, body: SignIn, from: IpAddr) -> Result<IssuedCredential, Refusal> {
        self.broker.sync_trust().await?;
        let SignIn {
            challenge,
            certificate,
            signature,
        } = body;
        let stale = || {
            Code::Unauthenticated
                .because("the challenge is used, too old or not this broker's; ask for a new one")
        };
        let certificate = read_certificate(&certificate)?;
        let authority = self.broker.authority();
        if challenge.v != 1
            || challenge.tenant != authority.tenant()
            || !self
                .marker
                .has_drawn(&challenge.nonce, &challenge.expires_at.to_string())
        {
            return Err(stale());
        }
        let verified =
            VerifiedSignature::new(certificate.clone(), challenge.signed_bytes(), &signature.0);
        let is_holder = verified.is_ok();
        let identity = match verified.and_then(|verified| {
            judge::session_holder(&authority, verified.certificate(), self.broker.now())
        }) {
            Ok(identity) => identity,
            Err(refusal) => {
                let known = is_holder
                    .then(|| authority.recognise(&certificate))
                    .flatten();
                let entry =
                    Entry::new(LogEvent::AuthRefused).presented(Some(&certificate), known.as_ref());
                return Err(self.fail(from, entry, refusal).await);
            }
        };
        let is_bound = match self.urls.binding(challenge.url.as_deref()) {
            Ok(binding) => binding == Binding::Bound,
            Err(refusal) => {
                let entry = Entry::new(LogEvent::AuthRefused)
                    .presented(Some(&certificate), Some(&identity));
                return Err(self.fail(from, entry, refusal).await);
            }
        };
        let token = format!("{SESSION_PREFIX}{}", self.marker.draw(SESSION_PREFIX));
        let spent = self.spent.clone();
        let sign_in = async move |tx: &mut Transaction| {
            if !spent
                .spend(tx, &[&challenge.nonce], challenge.expires_at)
                .await?
            {
                return Err(stale().into());
            }
            tx.ledger.forget_due::<Session>(tx.now).await?;
            let session = Session {
                certificate,
                expires_at: tx.now.whole_seconds() + SESSION_LIFE,
                is_bound,
            };
            Ok(start_session(tx, token, session, identity, challenge.url))
        };
        self.broker.write(sign_in).await
    }
}
