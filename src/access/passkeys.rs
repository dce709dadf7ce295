//! The passkeys that people have. A passkey stands for the certificate whose key registered it, and
//! ends with it.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;
use webauthn_rs::prelude as webauthn;

use super::{AccessControl, Caller};
use crate::broker::Transaction;
use crate::evidence::{Entry, LogEvent};
use crate::protocol::{Code, Refusal, Timestamp};
use crate::store::Record;
use crate::x509::Certificate;

#[derive(Serialize, Deserialize)]
pub(super) struct StoredPasskey {
    pub passkey: webauthn::Passkey,
    pub certificate: Certificate,
    /// The id of the person, as a caller.
    pub owner: String,
    pub shown: Passkey,
}

impl Record for StoredPasskey {
    const KIND: &'static str = "passkey";
}

#[derive(Clone, Serialize, Deserialize, JsonSchema)]
pub struct Passkey {
    pub id: String,
    pub created_at: Timestamp,
    pub last_used_at: Option<Timestamp>,
    /// The end of the certificate that it stands for.
    pub expires_at: Timestamp,
}

impl AccessControl {
    pub(super) async fn passkeys_of(&self, caller: &Caller) -> Result<Vec<StoredPasskey>, Refusal> {
        let all = self
            .broker
            .store()
            .read()
            .await?
            .records::<StoredPasskey>()
            .await?;
        Ok(all
            .into_iter()
            .map(|(_, stored)| stored)
            .filter(|stored| stored.owner == caller.actor.id)
            .collect())
    }

    pub async fn remove_passkey(&self, caller: &Caller, id: String) -> Result<Passkey, Refusal> {
        let stored = self
            .passkeys_of(caller)
            .await?
            .into_iter()
            .find(|stored| stored.shown.id == id);
        let stored = stored.ok_or_else(|| Code::NotFound.because("you have no such passkey"))?;
        let actor = caller.actor.clone();
        let remove = async move |tx: &mut Transaction| {
            tx.ledger.delete::<StoredPasskey>(&id);
            let admin = Some(actor.name.clone());
            let data = Some(json!({ "passkey": id }));
            tx.log(
                Entry {
                    admin,
                    data,
                    ..Entry::new(LogEvent::PasskeyRemoved)
                },
                Some(&actor),
            );
            Ok(stored.shown)
        };
        self.broker.write(remove).await
    }
}
