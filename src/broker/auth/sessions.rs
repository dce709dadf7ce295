//! Sign-in by key, for admins and operators.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Mutex;

use aws_lc_rs::{constant_time, hmac};
use serde::{Deserialize, Serialize};

use super::{SESSION_PREFIX, lock};
use crate::access::Caller;
use crate::broker::requests::read_certificate;
use crate::broker::{Broker, Desk};
use crate::evidence::{Entry, LogEvent};
use crate::protocol::wire::{IssuedCredential, SignIn};
use crate::protocol::{Code, Digest, Refusal, SignInChallenge, Span, Timestamp, base64, random, sha256};
use crate::store::Record;
use crate::trust::{Identity, Occasion, Signer, VerifiedSignature};
use crate::x509::Certificate;

pub const SESSION_LIFE: Span = Span::hours(8);
const CHALLENGE_LIFE: Span = Span::minutes(5);
const REMEMBERED_SESSIONS: usize = 1024;
const SALT_BYTES: usize = 32;

/// Kept under its token's hash; the token itself is kept nowhere.
#[derive(Clone, Serialize, Deserialize)]
pub struct Session {
    certificate: Certificate,
    expires_at: Timestamp,
}

impl Record for Session {
    const KIND: &'static str = "session";

    fn due_at(&self) -> Option<Timestamp> {
        Some(self.expires_at)
    }
}

pub struct Sessions {
    /// Marks values as this broker's, so that handing out a challenge stores nothing and a guess reads nothing.
    key: hmac::Key,
    known: Mutex<HashMap<Digest, Session>>,
}

impl Sessions {
    pub fn new(log_key: &[u8]) -> Self {
        Self { key: hmac::Key::new(hmac::HMAC_SHA256, &sha256(&[b"sign-in", log_key])), known: Mutex::default() }
    }

    fn mark(&self, salt: &[u8], purpose: &str) -> String {
        base64::encode_url([salt, hmac::sign(&self.key, &[salt, purpose.as_bytes()].concat()).as_ref()].concat())
    }

    pub fn draw(&self, purpose: &str) -> String {
        self.mark(&random::<SALT_BYTES>(), purpose)
    }

    pub fn has_drawn(&self, value: &str, purpose: &str) -> bool {
        let expected = base64::decode(value).and_then(|bytes| Some(self.mark(bytes.get(..SALT_BYTES)?, purpose)));
        expected.is_some_and(|expected| {
            constant_time::verify_slices_are_equal(expected.as_bytes(), value.as_bytes()).is_ok()
        })
    }
}

impl Desk {
    fn start_session(&mut self, token: String, certificate: Certificate, identity: Identity) -> IssuedCredential {
        let expires_at = self.now.whole_seconds() + SESSION_LIFE;
        let entry = Entry::new(LogEvent::AuthSignedIn).presented(Some(&certificate), Some(&identity));
        self.note_certificate(&identity.name, &certificate);
        let actor = Caller::person(identity, &certificate, expires_at).actor;
        self.log(entry, Some(&actor));
        self.ledger.put(&Digest::of(token.as_bytes()).to_string(), &Session { certificate, expires_at });
        IssuedCredential { id: actor.id, name: actor.name, key_value: token, expires_at: Some(expires_at) }
    }
}

impl Broker {
    pub(super) async fn session_holder(&self, token: &str, now: Timestamp) -> Result<Caller, Refusal> {
        let (sessions, hash) = (&self.gate.sessions, Digest::of(token.as_bytes()));
        let mut session = lock(&sessions.known).get(&hash).cloned();
        if session.is_none()
            && token.strip_prefix(SESSION_PREFIX).is_some_and(|value| sessions.has_drawn(value, SESSION_PREFIX))
        {
            session = self.store.read().await?.record(&hash.to_string()).await?;
            let mut known = lock(&sessions.known);
            if known.len() >= REMEMBERED_SESSIONS {
                known.clear();
            }
            known.extend(session.clone().map(|session| (hash, session)));
        }
        let session = session.filter(|session| now < session.expires_at);
        let session = session.ok_or_else(|| Code::Unauthenticated.because("the session has ended; sign in again"))?;
        let identity = self.authority().admin_or_operator(&session.certificate, Occasion::sign_in(now));
        let ended = |why: Refusal| Code::Unauthenticated.because(format!("the session has ended, as {}", why.detail));
        Ok(Caller::person(identity.map_err(ended)?, &session.certificate, session.expires_at))
    }

    pub fn sign_in_challenge(&self) -> SignInChallenge {
        let expires_at = self.now().whole_seconds() + CHALLENGE_LIFE;
        let nonce = self.gate.sessions.draw(&expires_at.to_string());
        SignInChallenge { v: 1, tenant: self.authority().tenant().into(), nonce, expires_at }
    }

    pub async fn sign_in(&self, body: SignIn, from: IpAddr) -> Result<IssuedCredential, Refusal> {
        self.catch_up(|head| head.trust).await?;
        let SignIn { challenge, certificate, signature } = body;
        let stale =
            || Code::Unauthenticated.because("the challenge is used, too old or not this broker's; ask for a new one");
        let (certificate, authority, sessions) =
            (read_certificate(&certificate)?, self.authority(), &self.gate.sessions);
        if challenge.v != 1
            || challenge.tenant != authority.tenant()
            || !sessions.has_drawn(&challenge.nonce, &challenge.expires_at.to_string())
        {
            return Err(stale());
        }
        let verified = VerifiedSignature::new(certificate.clone(), challenge.signed_bytes(), &signature.0);
        let is_holder = verified.is_ok();
        let identity =
            match verified.and_then(|verified| Signer::either(&verified, &authority, Occasion::sign_in(self.now()))) {
                Ok(signer) => signer.identity().clone(),
                Err(refusal) => {
                    let known = is_holder.then(|| authority.recognise(&certificate)).flatten();
                    let entry = Entry::new(LogEvent::AuthRefused).presented(Some(&certificate), known.as_ref());
                    return Err(self.fail(from, entry, refusal).await);
                }
            };
        let token = format!("{SESSION_PREFIX}{}", sessions.draw(SESSION_PREFIX));
        let sign_in = async move |desk: &mut Desk| match desk.spend(&[&challenge.nonce], challenge.expires_at).await? {
            true => Ok(desk.start_session(token, certificate, identity)),
            false => Err(stale().into()),
        };
        self.writer.run(sign_in).await
    }
}
