//! The WebAuthn ceremonies: adding a passkey, and signing in to the console with one.

use std::net::IpAddr;

use schemars::JsonSchema;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use webauthn_rs::prelude as webauthn;

use super::console::{Cookie, open_console_by_passkey};
use super::passkeys::{Passkey, StoredPasskey};
use super::{AccessControl, Caller, Holder};
use crate::broker::Transaction;
use crate::evidence::{Entry, LogEvent};
use crate::judge;
use crate::protocol::{Code, Refusal, Span, Timestamp, base64, json, sha256, text};
use crate::x509::Certificate;

const CEREMONY_LIFE: Span = Span::minutes(5);
const MOST_PER_PERSON: usize = 16;

#[derive(Serialize, JsonSchema)]
pub struct Passkeys {
    pub passkeys: Vec<Passkey>,
    /// Whether this session may add one.
    pub can_register: bool,
}

/// The first half of a WebAuthn ceremony.
#[derive(Serialize, JsonSchema)]
pub struct Ceremony {
    /// The `publicKey` options, as JSON.
    pub options: Value,
    /// To be sent back with the answer.
    pub state: String,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct CeremonyAnswer {
    pub state: String,
    /// The `PublicKeyCredential`, as JSON.
    pub credential: Value,
}

fn id_of(credential_id: &[u8]) -> String {
    hex::encode(sha256(&[credential_id]))
        .chars()
        .take(32)
        .collect()
}

fn refused(error: impl std::fmt::Display) -> Refusal {
    Code::Unauthenticated.because(format!(
        "the passkey was not accepted ({}); try again",
        text::clip(&error.to_string(), 200)
    ))
}

fn stale() -> Refusal {
    Code::Unauthenticated.because("that attempt is used or too old; try again")
}

impl AccessControl {
    fn relying_party(&self) -> Result<webauthn::Webauthn, Refusal> {
        let origin = self
            .console_origin()
            .and_then(|origin| webauthn::Url::parse(origin).ok());
        let authority = self.broker.authority();
        let build = |origin: &webauthn::Url| {
            webauthn::WebauthnBuilder::new(origin.domain()?, origin)
                .ok()?
                .rp_name(authority.tenant())
                .build()
                .ok()
        };
        let unnamed = || {
            Code::WrongState.because(
                "passkeys need the console's host name; set `public_url` in the broker's config",
            )
        };
        origin.as_ref().and_then(build).ok_or_else(unnamed)
    }

    /// The browser keeps a ceremony's state, marked so that it cannot alter it. Starting one
    /// therefore stores nothing.
    fn ceremony(&self, options: Value, state: &impl Serialize, purpose: &str) -> Ceremony {
        let content = base64::encode_url(json::line(&(state, self.broker.now() + CEREMONY_LIFE)));
        Ceremony {
            options,
            state: format!(
                "{}.{content}",
                self.marker.draw(&format!("{purpose} {content}"))
            ),
        }
    }

    fn resume<T: DeserializeOwned>(
        &self,
        state: &str,
        purpose: &str,
    ) -> Result<(T, Timestamp), Refusal> {
        let is_ours = |(mark, content): &(&str, &str)| {
            self.marker.has_drawn(mark, &format!("{purpose} {content}"))
        };
        let content = state
            .split_once('.')
            .filter(is_ours)
            .and_then(|(_, content)| base64::decode(content));
        content
            .and_then(|content| serde_json::from_slice(&content).ok())
            .ok_or_else(stale)
    }

    fn registrant<'a>(&self, caller: &'a Caller) -> Result<&'a Certificate, Refusal> {
        let may_register = caller
            .console()
            .is_some_and(|console| self.broker.now() < console.may_register_until);
        match &caller.holder {
            Some(Holder::Person(certificate)) if may_register => {
                judge::passkey_holder(&self.broker.authority(), certificate, self.broker.now())
                    .map(|_| certificate)
            }
            _ => Err(Code::Forbidden.because(
                "adding a passkey takes a new link from your own key; run `countersign console`, \
                 of this release or a later one, with this console's address as --url",
            )),
        }
    }

    pub async fn passkeys(&self, caller: &Caller) -> Result<Passkeys, Refusal> {
        let passkeys = self
            .passkeys_of(caller)
            .await?
            .into_iter()
            .map(|stored| stored.shown)
            .collect();
        Ok(Passkeys {
            passkeys,
            can_register: self.registrant(caller).is_ok() && self.relying_party().is_ok(),
        })
    }

    pub fn begin_registration(&self, caller: &Caller) -> Result<Ceremony, Refusal> {
        self.registrant(caller)?;
        // A device keeps one passkey for each user id, so registering again replaces the one that
        // it had.
        let hash = sha256(&[
            self.broker.authority().tenant().as_bytes(),
            &[0],
            caller.actor.id.as_bytes(),
        ]);
        let user = webauthn::Uuid::from_bytes(hash.first_chunk().copied().unwrap_or_default());
        let name = &caller.actor.name;
        let (challenge, state) = self
            .relying_party()?
            .start_passkey_registration(user, name, name, None)
            .map_err(refused)?;
        let mut options = json!(challenge.public_key);
        // It must be discoverable, so that signing in asks for no name and gives none away.
        if let Some(selection) = options
            .get_mut("authenticatorSelection")
            .and_then(Value::as_object_mut)
        {
            selection.extend([
                ("residentKey".into(), "required".into()),
                ("requireResidentKey".into(), true.into()),
            ]);
        }
        Ok(self.ceremony(options, &state, &caller.actor.id))
    }

    pub async fn register(
        &self,
        caller: &Caller,
        CeremonyAnswer { state, credential }: CeremonyAnswer,
    ) -> Result<Passkey, Refusal> {
        let wrong = |refusal: Refusal| Code::InvalidParams.because(refusal.detail);
        let certificate = self.registrant(caller)?.clone();
        let actor = caller.actor.clone();
        let (registration, until) = self.resume(&state, &actor.id).map_err(wrong)?;
        let credential = serde_json::from_value(credential)
            .map_err(refused)
            .map_err(wrong)?;
        let passkey = self
            .relying_party()?
            .finish_passkey_registration(&credential, &registration)
            .map_err(refused)
            .map_err(wrong)?;
        if self.passkeys_of(caller).await?.len() >= MOST_PER_PERSON {
            return Err(Code::WrongState.because(format!(
                "you have {MOST_PER_PERSON} passkeys; remove one first"
            )));
        }
        let spent = self.spent.clone();
        let register = async move |tx: &mut Transaction| {
            let id = id_of(passkey.cred_id().as_ref());
            if !spent.spend(tx, &[&state], until).await?
                || tx.ledger.record::<StoredPasskey>(&id).await?.is_some()
            {
                return Err(wrong(stale()).into());
            }
            let shown = Passkey {
                id,
                created_at: tx.now,
                last_used_at: None,
                expires_at: certificate.not_after,
            };
            let entry = Entry::new(LogEvent::PasskeyAdded).presented(
                Some(&certificate),
                tx.authority.recognise(&certificate).as_ref(),
            );
            tx.log(
                Entry {
                    data: Some(json!({ "passkey": shown.id })),
                    ..entry
                },
                Some(&actor),
            );
            tx.ledger.put(
                &shown.id,
                &StoredPasskey {
                    passkey,
                    certificate,
                    owner: actor.id,
                    shown: shown.clone(),
                },
            );
            Ok(shown)
        };
        self.broker.write(register).await
    }

    pub fn begin_sign_in(&self) -> Result<Ceremony, Refusal> {
        let (challenge, state) = self
            .relying_party()?
            .start_discoverable_authentication()
            .map_err(refused)?;
        Ok(self.ceremony(json!(challenge.public_key), &state, "passkey"))
    }

    pub async fn sign_in_by_passkey(
        &self,
        answer: CeremonyAnswer,
        from: IpAddr,
    ) -> Result<(Cookie, Caller), Refusal> {
        match self.try_passkey(answer).await {
            Err(refusal) if refusal.code == Code::Unauthenticated => Err(self
                .fail(from, Entry::new(LogEvent::AuthRefused), refusal)
                .await),
            outcome => outcome,
        }
    }

    async fn try_passkey(
        &self,
        CeremonyAnswer { state, credential }: CeremonyAnswer,
    ) -> Result<(Cookie, Caller), Refusal> {
        let (authentication, until) = self.resume(&state, "passkey")?;
        let credential: webauthn::PublicKeyCredential =
            serde_json::from_value(credential).map_err(refused)?;
        let unknown = || {
            Code::Unauthenticated
                .because("this passkey is not registered here; run `countersign console` to add it")
        };
        let id = id_of(credential.get_credential_id());
        let stored: StoredPasskey = self
            .broker
            .store()
            .read()
            .await?
            .record(&id)
            .await?
            .ok_or_else(unknown)?;
        let proven = self.relying_party()?.finish_discoverable_authentication_v2(
            &credential,
            authentication,
            &stored.passkey,
        );
        let proven = proven.map_err(refused)?;
        let cookie = self.new_cookie();
        let spent = self.spent.clone();
        let sign_in = async move |tx: &mut Transaction| {
            let mut stored: StoredPasskey = tx.ledger.record(&id).await?.ok_or_else(unknown)?;
            if !spent.spend(tx, &[&state], until).await? {
                return Err(stale().into());
            }
            let identity = judge::passkey_holder(&tx.authority, &stored.certificate, tx.now);
            let identity = identity.map_err(|why| {
                Code::Unauthenticated.because(format!("this passkey has ended, as {}", why.detail))
            })?;
            stored.passkey.update_credential(&proven);
            stored.shown.last_used_at = Some(tx.now);
            tx.ledger.put(&id, &stored);
            let caller =
                open_console_by_passkey(tx, &cookie.0, id, stored.certificate, identity).await?;
            Ok((cookie, caller))
        };
        self.broker.write(sign_in).await
    }
}
