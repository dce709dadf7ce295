//! What is known of revocation, kept in the database so that neither a restart nor an old CRL undoes it.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{Broker, Transaction};
use crate::clock;
use crate::evidence::{Entry, LogEvent};
use crate::protocol::base64::Bytes;
use crate::protocol::wire::CrlStatus;
use crate::protocol::{Digest, Refusal};
use crate::store::{self, Ledger, Record, StoreError};
use crate::trust::{Crl, Revocations, Revoked};

const SERIALS_PER_ENTRY: usize = 100;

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
        serials.into_iter().map(move |serial: Bytes| Revoked { issuer, serial: serial.0 })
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
        self.log(Entry { data: Some(json!({ "required": required })), ..Entry::new(LogEvent::CrlsConfigured) }, None);
        self.review_later();
        Ok(())
    }

    pub(super) async fn load_revocations(&mut self) -> store::Result<()> {
        // While replicas' configs differ, the stricter holds.
        let required = self.ledger.record::<CrlsRequired>("").await?.is_some() || !self.shared.offers().is_empty();
        let mut known = Revocations::new(required, remembered(&mut self.ledger).await?);
        let mut kept = Vec::new();
        for (_, KeptCrl(der)) in self.ledger.db().await?.records().await? {
            kept.push(Arc::new(Crl::from_der(der.0).map_err(StoreError::Damaged)?));
        }
        known.learn(&self.authority.crl_issuers(), &kept, self.now);
        self.authority = self.authority.with_revocations(Arc::new(known));
        self.learn_crls().await
    }

    /// Takes in what is on offer, under the CAs of the policy in force.
    pub(super) async fn learn_crls(&mut self) -> store::Result<()> {
        let offered: Vec<Arc<Crl>> = self.shared.offers().values().flatten().cloned().collect();
        let before = self.authority.revocations().clone();
        let mut after = Revocations::clone(&before);
        let news = after.learn(&self.authority.crl_issuers(), &offered, self.now);
        let only_in = |crls: &mut dyn Iterator<Item = &Arc<Crl>>, others: &Revocations| -> Vec<Arc<Crl>> {
            let is_known =
                |crl: &&Arc<Crl>| others.in_force().chain(others.unverified()).any(|known| known.digest == crl.digest);
            crls.filter(|crl| !is_known(crl)).cloned().collect()
        };
        let unverified = only_in(&mut after.unverified().iter(), &before);
        for crl in &unverified {
            tracing::warn!(issuer = %crl.issuer, "a CRL is signed by no CA of the policy, so it does not count as current");
        }
        let digests = |known: &Revocations| known.in_force().map(|crl| crl.digest).collect::<Vec<_>>();
        let old = digests(&before);
        let new = digests(&after);
        old.iter()
            .filter(|digest| !new.contains(digest))
            .for_each(|digest| self.ledger.delete::<KeptCrl>(&digest.to_string()));
        let taken: Vec<Arc<Crl>> = after.in_force().filter(|crl| !old.contains(&crl.digest)).cloned().collect();
        for crl in &taken {
            self.ledger.put(&crl.digest.to_string(), &KeptCrl(Bytes(crl.der.clone())));
            let data = json!({ "crl": crl.digest, "this_update": crl.this_update, "next_update": crl.next_update });
            self.log(
                Entry { subject: Some(crl.issuer.to_string()), data: Some(data), ..Entry::new(LogEvent::CrlLoaded) },
                None,
            );
        }
        for of_issuer in news.chunk_by(|a, b| a.issuer == b.issuer) {
            self.remember(of_issuer);
        }
        self.authority = self.authority.with_revocations(Arc::new(after));
        if !(news.is_empty() && taken.is_empty() && unverified.is_empty()) {
            self.review_all().await?;
        }
        Ok(())
    }

    fn remember(&mut self, revoked: &[Revoked]) {
        let Some(Revoked { issuer, .. }) = revoked.first() else { return };
        let serials = revoked.iter().map(|revoked| Bytes(revoked.serial.clone())).collect();
        self.ledger.put(&self.ledger.frontier().size().to_string(), &Learned { issuer: *issuer, serials });
        let shown: Vec<String> =
            revoked.iter().take(SERIALS_PER_ENTRY).map(|revoked| hex::encode(&revoked.serial)).collect();
        let ca = self.authority.crl_issuers().into_iter().find(|ca| Revoked::issuer_id(ca) == *issuer);
        let entry = Entry {
            subject: ca.map(|ca| ca.subject.to_string()),
            data: Some(json!({ "count": revoked.len(), "certificate_serials": shown })),
            ..Entry::new(LogEvent::CertificatesRevoked)
        };
        self.log(entry, None);
    }
}

impl Broker {
    pub async fn offer_crls(&self, source: usize, crls: Vec<Arc<Crl>>) -> Result<(), Refusal> {
        let offer = async move |tx: &mut Transaction| {
            tx.shared.offers().insert(source, crls);
            tx.learn_crls().await?;
            // What is approved may have been waiting for this CRL.
            tx.claim_approved().await?;
            Ok(tx.follow_folder().await?)
        };
        self.writer.run(offer).await
    }

    pub(super) fn crl_status(&self) -> Vec<CrlStatus> {
        let describe = |crl: &Arc<Crl>| CrlStatus {
            issuer: crl.issuer.to_string(),
            this_update: crl.this_update,
            next_update: crl.next_update,
            current: crl.is_current(clock::now()),
        };
        let mut all: Vec<CrlStatus> = self.authority().revocations().in_force().map(describe).collect();
        all.sort_by(|a, b| a.issuer.cmp(&b.issuer));
        all
    }
}
