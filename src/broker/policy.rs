//! The policy in force, which lives in the database, and the folder beside it.

use std::path::Path;

use anyhow::{bail, ensure};
use serde::{Deserialize, Serialize};

use super::Broker;
use crate::evidence::{Entry, LogEvent, VerifierKey};
use crate::policy::{Policy, names};
use crate::protocol::wire::{PendingPolicy, PolicyStatus};
use crate::protocol::{Code, Digest, Refusal, text};
use crate::store::{self, Ledger, Record, Store, StoreError};
use crate::trust::Authority;
use crate::{clock, files};

/// Whose database this is.
#[derive(Serialize, Deserialize)]
struct Tenant {
    name: String,
    log_key: String,
    policy: Digest,
}

impl Record for Tenant {
    const KIND: &'static str = "tenant";
}

impl Record for Policy {
    const KIND: &'static str = "policy";
}

/// What the policy folder held when it was read.
pub struct Folder(Result<Authority, String>);

impl Folder {
    pub fn read(tenant: &str, path: &Path) -> Self {
        let authority = files::read_policy(path).and_then(|files| Authority::new(tenant, files.parse()?));
        Self(authority.map_err(|error| error.to_string()).and_then(|authority| {
            let (ca, brought) = (names::ADMIN_CA, names::TRUSTED_CERTS);
            let trusts_nobody = || format!("the policy folder trusts no admin's certificate; add {ca} or {brought}");
            authority.policy().trusts_an_admin().then_some(authority).ok_or_else(trusts_nobody)
        }))
    }
}

/// Adopts the folder on the first start. On later ones, checks that the database is this tenant's.
pub async fn adopt_or_check(store: &Store, name: &str, folder: &Folder, key: &VerifierKey) -> anyhow::Result<()> {
    let mut ledger = Ledger::open(store).await?;
    if let Some(tenant) = ledger.record::<Tenant>("").await? {
        let (theirs, ours) = (text::quote(&tenant.name), text::quote(name));
        ensure!(tenant.name == name, "the database belongs to the tenant {theirs}, not {ours}; correct the config");
        ensure!(tenant.log_key == key.to_string(), "log.key is not the key of this database's log; restore that file");
        match &folder.0 {
            Ok(found) if found.digest() == tenant.policy => {}
            Ok(found) => {
                tracing::warn!(in_force = %tenant.policy, folder = %found.digest(), "the policy folder differs from the policy in force, and is ignored")
            }
            Err(error) => {
                tracing::warn!(in_force = %tenant.policy, %error, "the policy folder is invalid, and is ignored")
            }
        }
        return Ok(());
    }
    ensure!(ledger.frontier().size() == 0, StoreError::Damaged("it has a log but no policy in force".into()));
    let authority = match &folder.0 {
        Ok(authority) => authority,
        Err(error) => bail!("{error}"),
    };
    let policy = authority.digest();
    ledger.put(&policy.to_string(), authority.policy());
    ledger.put("", &Tenant { name: name.into(), log_key: key.to_string(), policy });
    let entry = Entry {
        tenant: Some(name.into()),
        policy: Some(policy),
        normal_form: Some(authority.policy().clone().into()),
        ..Entry::new(LogEvent::PolicyAdopted)
    };
    ledger.append(entry, clock::now());
    for entry in Entry::attestations(authority, None) {
        ledger.append(entry, clock::now());
    }
    ledger.commit().await?;
    tracing::info!(%policy, "adopted the policy folder");
    Ok(())
}

pub async fn in_force(ledger: &mut Ledger) -> store::Result<Authority> {
    let damaged = |why: &str| StoreError::Damaged(format!("the policy in force {why}"));
    let tenant: Tenant = ledger.record("").await?.ok_or_else(|| damaged("is not named"))?;
    let policy = ledger.record(&tenant.policy.to_string()).await?.ok_or_else(|| damaged("is missing"))?;
    let authority = Authority::new(&tenant.name, policy).map_err(|error| damaged(&format!("is invalid ({error})")))?;
    if authority.digest() == tenant.policy { Ok(authority) } else { Err(damaged("does not match its digest")) }
}

impl Broker {
    pub fn policy_status(&self) -> PolicyStatus {
        let authority = self.authority();
        let other = self.folder.0.as_ref().ok().map(Authority::digest).filter(|digest| *digest != authority.digest());
        PolicyStatus {
            tenant: authority.tenant().into(),
            digest: authority.digest(),
            pending: other.map(|digest| PendingPolicy { digest, request: None }),
            crls: self.crl_status(),
            error: self.folder.0.as_ref().err().cloned(),
        }
    }

    pub async fn policy(&self, digest: &str) -> Result<Policy, Refusal> {
        let unknown = || Code::NotFound.because(format!("no policy has the digest {}", text::quote(digest)));
        let digest: Digest = digest.parse().map_err(|_| unknown())?;
        self.store.read().await?.record(&digest.to_string()).await?.ok_or_else(unknown)
    }
}
