//! Every role and credential, held in memory and replaced at each commit, so that a change holds
//! from the next call on.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex};

use futures_util::future::LocalBoxFuture;
use serde::{Deserialize, Serialize};

use super::{Caller, Credential, CredentialKind, Grant, Holder, Limits, Role, Roles, lock};
use crate::broker::Cache;
use crate::protocol::wire::IssuedCredential;
use crate::protocol::{Code, Digest, Refusal, Span, Timestamp, base64, random, random_id, text};
use crate::store::{self, Db, Record};

const BEARER_PREFIX: &str = "csk_";
const ENROLMENT_PREFIX: &str = "cse_";
const ENROLMENT_LIFE: Span = Span::hours(1);

#[derive(Clone, Serialize, Deserialize)]
pub struct Account {
    pub credential: Credential,
    /// The hashes of its tokens, or of its challenge to enrol with, each with its own end.
    pub secrets: Vec<(Digest, Option<Timestamp>)>,
}

impl Record for Account {
    const KIND: &'static str = "credential";
    const IS_TRUST: bool = true;
}

impl Record for Role {
    const KIND: &'static str = "role";
    const IS_TRUST: bool = true;
}

impl Account {
    pub fn new(name: String, kind: CredentialKind, grants: Vec<Grant>, now: Timestamp) -> Self {
        let id = random_id();
        let limits = Limits::default();
        let credential = Credential {
            id,
            name,
            kind,
            grants,
            limits,
            public_key: None,
            created_at: now,
            expires_at: None,
            revoked_at: None,
            last_used_at: None,
        };
        Self {
            credential,
            secrets: Vec::new(),
        }
    }

    /// Draws a new secret. The older ones end within `overlap`.
    pub fn issue(&mut self, overlap: Span, now: Timestamp) -> IssuedCredential {
        let Credential {
            id,
            name,
            kind,
            expires_at,
            ..
        } = self.credential.clone();
        let (prefix, until, old_until) = match kind {
            CredentialKind::Bearer => (BEARER_PREFIX, None, now + overlap),
            CredentialKind::MachineKey => (ENROLMENT_PREFIX, Some(now + ENROLMENT_LIFE), now),
        };
        self.secrets
            .iter_mut()
            .for_each(|(_, end)| *end = Some(end.map_or(old_until, |end| end.min(old_until))));
        self.secrets.retain(|(_, end)| *end > Some(now));
        let key_value = format!("{prefix}{}", base64::encode_url(random::<32>()));
        self.secrets.push((Digest::of(key_value.as_bytes()), until));
        IssuedCredential {
            id,
            name,
            key_value,
            expires_at: until.into_iter().chain(expires_at).min(),
        }
    }
}

#[derive(Clone, Default)]
pub struct Directory {
    pub roles: Roles,
    pub accounts: BTreeMap<String, Arc<Account>>,
    by_secret: HashMap<Digest, (String, Option<Timestamp>)>,
}

impl Directory {
    pub async fn load(db: &mut Db) -> store::Result<Self> {
        let roles = Roles::new(db.records().await?.into_iter().map(|(_, role)| role));
        let mut directory = Self {
            roles,
            accounts: BTreeMap::new(),
            by_secret: HashMap::new(),
        };
        db.records()
            .await?
            .into_iter()
            .for_each(|(_, account)| directory.insert(account));
        Ok(directory)
    }

    pub fn insert(&mut self, account: Account) {
        let id = account.credential.id.clone();
        let account = Arc::new(account);
        for (hash, _) in self
            .accounts
            .insert(id.clone(), account.clone())
            .iter()
            .flat_map(|old| &old.secrets)
        {
            self.by_secret.remove(hash);
        }
        self.by_secret.extend(
            account
                .secrets
                .iter()
                .map(|(hash, until)| (*hash, (id.clone(), *until))),
        );
    }

    pub fn active(&self, id: &str, now: Timestamp) -> Option<&Credential> {
        self.accounts
            .get(id)
            .map(|account| &account.credential)
            .filter(|credential| credential.is_active(now))
    }

    /// Hashes are looked up, so the time taken says nothing about any secret.
    pub fn by_secret(
        &self,
        secret: &str,
        kind: CredentialKind,
        now: Timestamp,
    ) -> Option<&Credential> {
        let (id, until) = self.by_secret.get(&Digest::of(secret.as_bytes()))?;
        self.active(id, now)
            .filter(|credential| credential.kind == kind && until.is_none_or(|until| now < until))
    }

    pub fn bearer(&self, token: &str, now: Timestamp) -> Result<Caller, Refusal> {
        let credential = self.by_secret(token, CredentialKind::Bearer, now);
        let unknown = || {
            Code::Unauthenticated.because(
                "the credential is unknown, expired or revoked; check it, or get a new one",
            )
        };
        credential
            .and_then(|credential| self.holder(&credential.id, Digest::of(token.as_bytes()), now))
            .ok_or_else(unknown)
    }

    /// The holder of a credential, while the token or key whose hash is `proof` still counts for
    /// it.
    pub fn holder(&self, id: &str, proof: Digest, now: Timestamp) -> Option<Caller> {
        let credential = self.active(id, now)?;
        let counts = match &credential.public_key {
            Some(key) => Digest::of(&key.0) == proof,
            None => self
                .by_secret
                .get(&proof)
                .is_some_and(|(owner, until)| owner == id && until.is_none_or(|until| now < until)),
        };
        let mut caller = Caller::holding(credential, &self.roles);
        caller.holder = Some(Holder::Credential {
            id: id.into(),
            proof,
        });
        counts.then_some(caller)
    }

    /// The end of one token, which a rotation sets ahead of its credential's.
    pub fn end_of_secret(&self, hash: Digest) -> Option<Timestamp> {
        self.by_secret.get(&hash).and_then(|(_, until)| *until)
    }

    pub fn named(&self, name: &str, now: Timestamp) -> Option<&Arc<Account>> {
        let name = text::fold(name);
        self.accounts.values().find(|account| {
            account.credential.is_active(now) && text::fold(&account.credential.name) == name
        })
    }

    /// By id, or an active one by name.
    pub fn find(&self, reference: &str, now: Timestamp) -> Result<&Account, Refusal> {
        self.accounts
            .get(reference)
            .or_else(|| self.named(reference, now))
            .map(Arc::as_ref)
            .ok_or_else(|| {
                Code::NotFound.because(format!(
                    "no credential has the id or name {}; list them to see",
                    text::quote(reference)
                ))
            })
    }
}

/// The directory as the writer has it, and as it was at the last commit.
#[derive(Default)]
pub struct DirectoryCache {
    working: Mutex<Arc<Directory>>,
    committed: Mutex<Arc<Directory>>,
}

impl DirectoryCache {
    pub(super) fn committed(&self) -> Arc<Directory> {
        lock(&self.committed).clone()
    }

    /// Only for a job on the writer, as is [`Self::stage`].
    pub(super) fn working(&self) -> Arc<Directory> {
        lock(&self.working).clone()
    }

    pub(super) fn stage(&self, directory: Arc<Directory>) {
        *lock(&self.working) = directory;
    }
}

impl Cache for DirectoryCache {
    fn reload<'a>(&'a self, db: &'a mut Db) -> LocalBoxFuture<'a, store::Result<()>> {
        Box::pin(async {
            self.stage(Arc::new(Directory::load(db).await?));
            Ok(())
        })
    }

    fn publish(&self) {
        *lock(&self.committed) = self.working();
    }
}
