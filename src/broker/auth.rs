//! Credentials: the bootstrap, sign-in by key, and telling who holds a token.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};

use aws_lc_rs::{constant_time, hmac};
use serde::{Deserialize, Serialize};

use super::requests::read_certificate;
use super::{Broker, Desk, Settings};
use crate::access::Caller;
use crate::clock;
use crate::evidence::{Entry, LogEvent};
use crate::protocol::wire::{Bootstrap, IssuedCredential, SignIn};
use crate::protocol::{
    Code, Digest, Refusal, SignInChallenge, Span, Timestamp, base64, random, random_id, sha256, text,
};
use crate::request::Actor;
use crate::store::{self, Record, Store};
use crate::trust::{Occasion, Signer, VerifiedSignature};
use crate::x509::Certificate;

const SESSION_LIFE: Span = Span::hours(8);
const CHALLENGE_LIFE: Span = Span::minutes(5);
const SHORTEST_GOOD_TOKEN: usize = 16;
const REMEMBERED_TOKENS: usize = 1024;
const LOGGED_FAILURES_A_MINUTE: u32 = 20;

/// What a bearer token stands for. It is kept under the token's hash; the token itself is kept nowhere.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Bearer {
    Credential(Actor),
    Session { certificate: Certificate, expires_at: Timestamp },
}

impl Record for Bearer {
    const KIND: &'static str = "bearer";

    fn due_at(&self) -> Option<Timestamp> {
        if let Self::Session { expires_at, .. } = self { Some(*expires_at) } else { None }
    }
}

#[derive(Serialize, Deserialize)]
struct Bootstrapped;

impl Record for Bootstrapped {
    const KIND: &'static str = "bootstrapped";
}

/// A single-use value that has been used.
#[derive(Serialize, Deserialize)]
struct Spent {
    until: Timestamp,
}

impl Record for Spent {
    const KIND: &'static str = "spent";

    fn due_at(&self) -> Option<Timestamp> {
        Some(self.until)
    }
}

pub struct Gate {
    bootstrap_token: Option<Digest>,
    /// Marks challenges as this broker's, so that handing one out stores nothing.
    challenge_key: hmac::Key,
    known: Mutex<HashMap<Digest, Arc<Bearer>>>,
    /// The minute, and how many failures it has seen.
    failures: Mutex<(i64, u32)>,
}

impl Gate {
    pub async fn new(store: &Store, settings: &Settings) -> store::Result<Self> {
        let token = settings.bootstrap_token.as_deref().map(str::trim).filter(|token| !token.is_empty());
        if token.is_some() && store.read().await?.record::<Bootstrapped>("").await?.is_some() {
            tracing::warn!("COUNTERSIGN_BOOTSTRAP_TOKEN has been used and is still set; remove it");
        } else if token.is_some_and(|token| token.len() < SHORTEST_GOOD_TOKEN) {
            tracing::warn!(
                "COUNTERSIGN_BOOTSTRAP_TOKEN is short enough to guess; `openssl rand -hex 32` makes a good one"
            );
        }
        Ok(Self {
            bootstrap_token: token.map(|token| Digest::of(token.as_bytes())),
            challenge_key: hmac::Key::new(hmac::HMAC_SHA256, &sha256(&[b"sign-in challenges", &settings.log_key])),
            known: Mutex::default(),
            failures: Mutex::default(),
        })
    }

    fn nonce(&self, salt: &[u8], expires_at: Timestamp) -> String {
        let mark = hmac::sign(&self.challenge_key, &[salt, &expires_at.millis().to_be_bytes()].concat());
        base64::encode_url([salt, mark.as_ref()].concat())
    }

    fn has_issued(&self, challenge: &SignInChallenge) -> bool {
        let bytes = base64::decode(&challenge.nonce).unwrap_or_default();
        let expected = self.nonce(bytes.get(..16).unwrap_or_default(), challenge.expires_at);
        constant_time::verify_slices_are_equal(expected.as_bytes(), challenge.nonce.as_bytes()).is_ok()
    }

    /// Anyone can fail, so failures must not be able to fill the log.
    fn may_log_failure(&self, now: Timestamp) -> bool {
        let mut failures = self.failures.lock().unwrap_or_else(PoisonError::into_inner);
        let minute = now.seconds() / 60;
        *failures = (minute, if failures.0 == minute { failures.1.saturating_add(1) } else { 1 });
        failures.1 <= LOGGED_FAILURES_A_MINUTE
    }
}

impl Desk {
    fn issue(&mut self, prefix: &str, bearer: &Bearer, actor: Actor) -> IssuedCredential {
        let key_value = format!("{prefix}{}", base64::encode_url(random::<32>()));
        self.ledger.put(&Digest::of(key_value.as_bytes()).to_string(), bearer);
        IssuedCredential { id: actor.id, name: actor.name, key_value, expires_at: bearer.due_at() }
    }
}

impl Broker {
    pub async fn authenticate(&self, token: &str) -> Result<Caller, Refusal> {
        let hash = Digest::of(token.as_bytes());
        let known = || self.gate.known.lock().unwrap_or_else(PoisonError::into_inner);
        let remembered = known().get(&hash).cloned();
        let bearer = match remembered {
            Some(bearer) => bearer,
            None => {
                let unknown = || Code::Unauthenticated.because("the credential is unknown; check it, or sign in again");
                let bearer: Arc<Bearer> =
                    Arc::new(self.store.read().await?.record(&hash.to_string()).await?.ok_or_else(unknown)?);
                let mut known = known();
                if known.len() >= REMEMBERED_TOKENS {
                    known.clear();
                }
                known.entry(hash).or_insert(bearer).clone()
            }
        };
        let now = clock::now();
        match &*bearer {
            Bearer::Credential(actor) => Ok(Caller::with_every_permission(actor.clone())),
            Bearer::Session { expires_at, .. } if now >= *expires_at => {
                Err(Code::Unauthenticated.because("the session has ended; sign in again"))
            }
            Bearer::Session { certificate, expires_at } => {
                let identity = self.authority().admin_or_operator(certificate, Occasion::sign_in(now));
                let ended =
                    |why: Refusal| Code::Unauthenticated.because(format!("the session has ended, as {}", why.detail));
                Ok(Caller::person(identity.map_err(ended)?, *expires_at))
            }
        }
    }

    async fn log_failure(&self, entry: Entry, refusal: Refusal) -> Refusal {
        let entry = entry.refused(&refusal);
        if self.gate.may_log_failure(clock::now()) {
            let logged = self.writer.run(async move |desk| Ok(desk.log(entry, None))).await;
            return logged.err().unwrap_or(refusal);
        }
        refusal
    }

    pub async fn bootstrap(&self, Bootstrap { token, actor_name }: Bootstrap) -> Result<IssuedCredential, Refusal> {
        let name =
            text::name(&actor_name).map_err(|why| Code::InvalidRequest.because(format!("`actor_name`: {why}")))?;
        let offered = Digest::of(token.trim().as_bytes());
        let is_right =
            self.gate.bootstrap_token.map(|hash| constant_time::verify_slices_are_equal(&hash.0, &offered.0).is_ok());
        let bootstrap = async move |desk: &mut Desk| {
            let refusal = match (desk.ledger.record::<Bootstrapped>("").await?, is_right) {
                (Some(Bootstrapped), _) => {
                    Code::BootstrapUsed.because("the bootstrap is over; use the credential that it gave")
                }
                (None, None) => Code::Unauthenticated
                    .because("the daemon has no COUNTERSIGN_BOOTSTRAP_TOKEN; set one, and restart it"),
                (None, Some(false)) => {
                    Code::Unauthenticated.because("the token is not the daemon's COUNTERSIGN_BOOTSTRAP_TOKEN")
                }
                (None, Some(true)) => {
                    let actor = Actor { id: random_id(), name };
                    desk.ledger.put("", &Bootstrapped);
                    desk.log(Entry::new(LogEvent::AuthBootstrapped), Some(&actor));
                    return Ok(Ok(desk.issue("csk_", &Bearer::Credential(actor.clone()), actor)));
                }
            };
            Ok(Err(refusal))
        };
        match self.writer.run(bootstrap).await? {
            Ok(credential) => Ok(credential),
            Err(refusal) => Err(self.log_failure(Entry::new(LogEvent::AuthRefused), refusal).await),
        }
    }

    pub fn sign_in_challenge(&self) -> SignInChallenge {
        let expires_at = clock::now().whole_seconds() + CHALLENGE_LIFE;
        let nonce = self.gate.nonce(&random::<16>(), expires_at);
        SignInChallenge { v: 1, tenant: self.authority().tenant().into(), nonce, expires_at }
    }

    pub async fn sign_in(
        &self,
        SignIn { challenge, certificate, signature }: SignIn,
    ) -> Result<IssuedCredential, Refusal> {
        let stale =
            || Code::Unauthenticated.because("the challenge is used, too old or not this broker's; ask for a new one");
        let (certificate, authority) = (read_certificate(&certificate)?, self.authority());
        if challenge.v != 1 || challenge.tenant != authority.tenant() || !self.gate.has_issued(&challenge) {
            return Err(stale());
        }
        let verified = VerifiedSignature::new(certificate.clone(), challenge.signed_bytes(), &signature.0);
        let is_holder = verified.is_ok();
        let identity = match verified
            .and_then(|verified| Signer::either(&verified, &authority, Occasion::sign_in(clock::now())))
        {
            Ok(signer) => signer.identity().clone(),
            Err(refusal) => {
                let known = is_holder.then(|| authority.recognise(&certificate)).flatten();
                let entry = Entry::new(LogEvent::AuthRefused).presented(Some(&certificate), known.as_ref());
                return Err(self.log_failure(entry, refusal).await);
            }
        };
        let sign_in = async move |desk: &mut Desk| {
            if desk.now >= challenge.expires_at || desk.ledger.record::<Spent>(&challenge.nonce).await?.is_some() {
                return Err(stale().into());
            }
            desk.ledger.forget_due::<Spent>(desk.now).await?;
            desk.ledger.forget_due::<Bearer>(desk.now).await?;
            desk.ledger.put(&challenge.nonce, &Spent { until: challenge.expires_at });
            let expires_at = desk.now.whole_seconds() + SESSION_LIFE;
            let entry = Entry::new(LogEvent::AuthSignedIn).presented(Some(&certificate), Some(&identity));
            let actor = Caller::person(identity, expires_at).actor;
            desk.log(entry, Some(&actor));
            Ok(desk.issue("css_", &Bearer::Session { certificate, expires_at }, actor))
        };
        self.writer.run(sign_in).await
    }
}
