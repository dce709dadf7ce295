//! What is known of revocation, kept in the database so that neither a restart nor an old CRL
//! undoes it.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{Broker, Transaction};
use crate::clock;
use crate::evidence::revocation::Watched;
use crate::evidence::{Entry, LogEvent};
use crate::protocol::base64::Bytes;
use crate::protocol::wire::CrlStatus;
use crate::protocol::{Digest, Refusal};
use crate::store::{self, Ledger, Record, StoreError};
use crate::trust::{Crl, Revocations, Revoked};
use crate::x509::Certificate;

/// A certificate that has counted for somebody, under its fingerprint. Revoking one of these
/// revokes its key.
#[derive(Serialize, Deserialize)]
pub struct CountedCertificate(pub Certificate);

impl Record for CountedCertificate {
    const KIND: &'static str = "counted_certificate";
}

/// The certificate by which a key was revoked.
#[derive(Serialize, Deserialize)]
struct RevokedKey(Certificate);

impl Record for RevokedKey {
    const KIND: &'static str = "revoked_key";
    const IS_TRUST: bool = true;
}

/// The revocations that one issuer's CRL was the first to show.
#[derive(Serialize, Deserialize)]
struct Learned {
    issuer: Digest,
    serials: Vec<Bytes>,
}

impl Record for Learned {
    const KIND: &'static str = "revoked";
    const IS_TRUST: bool = true;
}

/// The last good copy of a CRL, under its digest.
#[derive(Serialize, Deserialize)]
struct KeptCrl(Bytes);

impl Record for KeptCrl {
    const KIND: &'static str = "crl";
    const IS_TRUST: bool = true;
}

/// Present while the config asks for CRLs, so that taking `crls` out of it shows in the log.
#[derive(Serialize, Deserialize)]
struct CrlsRequired;

impl Record for CrlsRequired {
    const KIND: &'static str = "crls_required";
    const IS_TRUST: bool = true;
}

async fn remembered(ledger: &mut Ledger) -> store::Result<Vec<Revoked>> {
    let learned = ledger.db().await?.records::<Learned>().await?;
    let each = |(_, Learned { issuer, serials })| {
        serials.into_iter().map(move |serial: Bytes| Revoked {
            issuer,
            serial: serial.0,
        })
    };
    Ok(learned.into_iter().flat_map(each).collect())
}

impl Transaction {
    /// Logs that the config has begun, or ceased, to ask for CRLs.
    pub(super) async fn follow_crl_config(&mut self) -> store::Result<()> {
        let required = !self.shared.offers().is_empty();
        if required == self.ledger.record::<CrlsRequired>("").await?.is_some() {
            return Ok(());
        }
        if required {
            self.ledger.put("", &CrlsRequired);
        } else {
            self.ledger.delete::<CrlsRequired>("");
            for (id, KeptCrl(_)) in self.ledger.db().await?.records().await? {
                self.ledger.delete::<KeptCrl>(&id);
            }
        }
        self.log(
            Entry {
                data: Some(json!({ "required": required })),
                ..Entry::new(LogEvent::CrlsConfigured)
            },
            None,
        );
        self.recheck_later();
        Ok(())
    }

    /// Reads what is stored. It learns nothing new.
    pub(super) async fn load_revocations(&mut self) -> store::Result<()> {
        // While replicas' configs differ, the stricter holds.
        let required = self.ledger.record::<CrlsRequired>("").await?.is_some()
            || !self.shared.offers().is_empty();
        let mut known = Revocations::new(required, remembered(&mut self.ledger).await?);
        for (_, RevokedKey(certificate)) in self.ledger.db().await?.records().await? {
            known.revoke_key(&certificate.key);
        }
        let mut kept = Vec::new();
        for (_, KeptCrl(der)) in self.ledger.db().await?.records().await? {
            kept.push(Arc::new(Crl::from_der(der.0).map_err(|error| {
                StoreError::Damaged(format!("of a stored CRL, {error}"))
            })?));
        }
        known.learn(&self.authority.crl_issuers(), &kept, self.now);
        self.authority = self.authority.with_revocations(Arc::new(known));
        Ok(())
    }

    /// Takes in what is on offer, under the CAs of the policy in force.
    pub(super) async fn learn_crls(&mut self) -> store::Result<()> {
        let offered: Vec<Arc<Crl>> = self.shared.offers().values().flatten().cloned().collect();
        if offered.is_empty() {
            return Ok(());
        }
        let before = self.authority.revocations().clone();
        let issuers = self.authority.crl_issuers();
        let news = self
            .authority
            .revocations_mut()
            .learn(&issuers, &offered, self.now);
        let counted = self
            .ledger
            .db()
            .await?
            .records::<CountedCertificate>()
            .await?;
        let counted: Vec<Certificate> = counted.into_iter().map(|(_, counted)| counted.0).collect();
        let watched = Watched::new(&self.authority, &counted);
        let has_new_crls = self.keep_crls(&before, &watched);
        for of_issuer in news.chunk_by(|a, b| a.issuer == b.issuer) {
            self.remember(of_issuer, &watched);
        }
        let mut has_revoked_keys = false;
        for crl in &offered {
            has_revoked_keys |= self.revoke_keys(crl, &counted);
        }
        if has_new_crls || has_revoked_keys || !news.is_empty() {
            self.recheck_all().await?;
        }
        Ok(())
    }

    /// Stores the CRLs that have come into force since `before`, and says whether any CRL is new.
    fn keep_crls(&mut self, before: &Revocations, watched: &Watched) -> bool {
        let after = self.authority.revocations().clone();
        let is_in_force = |known: &Revocations, crl: &Crl| known.issuer_of(crl).is_some();
        let mut has_new_crls = false;
        for crl in after.unverified() {
            if !before
                .unverified()
                .iter()
                .any(|known| known.digest == crl.digest)
            {
                tracing::warn!(issuer = %crl.issuer, "a CRL is signed by no CA of the policy, so it does not count as current");
                has_new_crls = true;
            }
        }
        for crl in before.in_force().filter(|crl| !is_in_force(&after, crl)) {
            self.ledger.delete::<KeptCrl>(&crl.digest.to_string());
        }
        for crl in after.in_force().filter(|crl| !is_in_force(before, crl)) {
            self.ledger
                .put(&crl.digest.to_string(), &KeptCrl(Bytes(crl.der.clone())));
            self.log(Entry::crl_loaded(crl, &self.authority, watched), None);
            has_new_crls = true;
        }
        has_new_crls
    }

    fn remember(&mut self, revoked: &[Revoked], watched: &Watched) {
        let Some(Revoked { issuer, .. }) = revoked.first() else {
            return;
        };
        let serials = revoked
            .iter()
            .map(|revoked| Bytes(revoked.serial.clone()))
            .collect();
        self.ledger.put(
            &self.ledger.frontier().size().to_string(),
            &Learned {
                issuer: *issuer,
                serials,
            },
        );
        self.log(
            Entry::certificates_revoked(*issuer, revoked, &self.authority, watched),
            None,
        );
    }

    /// Ends the key of each counted certificate that `crl` revokes, and says whether there was any.
    fn revoke_keys(&mut self, crl: &Crl, counted: &[Certificate]) -> bool {
        let mut has_logged_crl = false;
        for certificate in counted {
            let is_known = self
                .authority
                .revocations()
                .is_key_revoked(&certificate.key);
            if !is_known && self.authority.revokes_key(crl, certificate) {
                self.authority
                    .revocations_mut()
                    .revoke_key(&certificate.key);
                self.ledger.put(
                    &certificate.fingerprint.to_string(),
                    &RevokedKey(certificate.clone()),
                );
                self.log(
                    Entry::key_revoked(certificate, crl, !has_logged_crl, &self.authority),
                    None,
                );
                has_logged_crl = true;
            }
        }
        has_logged_crl
    }

    pub(super) fn warn_of_missing_deltas(&self) {
        for crl in self.authority.revocations().lacking_a_delta(self.now) {
            tracing::warn!(
                issuer = %crl.issuer,
                "this CA lists its newest revocations in a delta CRL, and no current one is under `crls`; add it"
            );
        }
    }
}

impl Broker {
    pub async fn offer_crls(&self, source: usize, crls: Vec<Arc<Crl>>) -> Result<(), Refusal> {
        let offer = async move |tx: &mut Transaction| {
            tx.shared.offers().insert(source, crls);
            tx.learn_crls().await?;
            tx.warn_of_missing_deltas();
            // What is approved may have been waiting for this CRL.
            tx.claim_approved().await?;
            Ok(tx.follow_folder().await?)
        };
        self.writer.run(offer).await
    }

    pub(super) fn crl_status(&self) -> Vec<CrlStatus> {
        let now = clock::now();
        let known = self.authority().revocations().clone();
        let describe = |crl: &Arc<Crl>| CrlStatus {
            issuer: crl.issuer.to_string(),
            this_update: crl.this_update,
            next_update: crl.next_update,
            current: crl.is_current(now),
            delta: crl.scope.is_delta,
            lacks_delta: known
                .lacking_a_delta(now)
                .any(|lacking| lacking.digest == crl.digest),
        };
        let mut all: Vec<CrlStatus> = known.in_force().map(describe).collect();
        all.sort_by(|a, b| (&a.issuer, a.delta).cmp(&(&b.issuer, b.delta)));
        all
    }
}
