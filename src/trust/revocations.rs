//! What is known about revocation: the newest CRL of each issuer, and every revocation ever seen.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::Crl;
use super::chain::Path;
use crate::protocol::{Code, Digest, Refusal, Timestamp, sha256};
use crate::x509::Certificate;

/// A certificate that is revoked for good.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Revoked {
    pub issuer: Digest,
    pub serial: Vec<u8>,
}

impl Revoked {
    /// Two CAs can share a name, and one key can serve under two names.
    pub fn issuer_id(ca: &Certificate) -> Digest {
        Digest(sha256(&[&ca.subject.der, &ca.key.pin.0]))
    }
}

#[derive(Clone, Debug, Default)]
pub struct Revocations {
    /// Whether an admin's issuing CA must have a current CRL.
    required: bool,
    newest: HashMap<Digest, Vec<Arc<Crl>>>,
    /// CRLs that no known CA has signed. They matter only to brought certificates whose issuer is unknown.
    unverified: Vec<Arc<Crl>>,
    remembered: HashSet<Revoked>,
}

impl Revocations {
    pub fn new(required: bool, remembered: impl IntoIterator<Item = Revoked>) -> Self {
        Self { required, remembered: remembered.into_iter().collect(), ..Self::default() }
    }

    /// Takes in the CRLs now on offer, and gives the revocations that are new. An older CRL never replaces a newer.
    pub fn learn(&mut self, cas: &[Certificate], offered: &[Arc<Crl>], now: Timestamp) -> Vec<Revoked> {
        let mut news = Vec::new();
        self.unverified.clear();
        for crl in offered {
            let Some(issuer) = cas.iter().find(|ca| crl.is_issued_by(ca)).map(Revoked::issuer_id) else {
                self.unverified.push(crl.clone());
                continue;
            };
            let revoked = crl.revoked().map(|serial| Revoked { issuer, serial: serial.clone() });
            news.extend(revoked.filter(|revoked| self.remembered.insert(revoked.clone())));
            let kept = self.newest.entry(issuer).or_default();
            match kept.iter_mut().find(|kept| kept.scope == crl.scope) {
                _ if !crl.has_started(now) => {}
                Some(kept) if kept.recency() < crl.recency() => *kept = crl.clone(),
                Some(_) => {}
                None => kept.push(crl.clone()),
            }
        }
        news.sort();
        news
    }

    pub fn in_force(&self) -> impl Iterator<Item = &Arc<Crl>> {
        self.newest.values().flatten()
    }

    pub fn unverified(&self) -> &[Arc<Crl>] {
        &self.unverified
    }

    fn lists_of(&self, ca: &Certificate) -> &[Arc<Crl>] {
        self.newest.get(&Revoked::issuer_id(ca)).map_or(&[], Vec::as_slice)
    }

    pub fn check(&self, certificate: &Certificate, issuer: &Certificate) -> Result<(), Refusal> {
        if self.newest.is_empty() && self.remembered.is_empty() {
            return Ok(());
        }
        let subject = &certificate.subject;
        if self.remembered.contains(&Revoked { issuer: Revoked::issuer_id(issuer), serial: certificate.serial.clone() })
        {
            Err(Code::CertificateRevoked.because(match certificate.is_ca {
                Some(true) => format!("the CA certificate ({subject}) is revoked; the policy needs a new CA"),
                _ => format!("the certificate ({subject}) is revoked; enrol a new key"),
            }))
        } else if self.lists_of(issuer).iter().any(|crl| crl.lists(&certificate.serial)) {
            Err(Code::CertificateRevoked
                .because(format!("the certificate ({subject}) is on hold; ask its CA to release it")))
        } else {
            Ok(())
        }
    }

    pub fn check_unverified(&self, certificate: &Certificate) -> Result<(), Refusal> {
        let names_it = |crl: &Arc<Crl>| crl.issuer.der == certificate.issuer.der && crl.lists(&certificate.serial);
        if self.unverified.iter().any(names_it) {
            let subject = &certificate.subject;
            return Err(Code::CertificateRevoked
                .because(format!("a CRL in its issuer's name lists the certificate ({subject})")));
        }
        Ok(())
    }

    /// The first of `paths` on which nothing is revoked.
    pub fn unrevoked(&self, leaf: &Certificate, paths: Vec<Path>) -> Result<Path, Refusal> {
        let mut refusal = Code::UntrustedCertificate.because("the certificate has no chain");
        for path in paths {
            let mut links = std::iter::once(leaf).chain(path.iter()).zip(path.iter());
            match links.try_for_each(|(certificate, issuer)| self.check(certificate, issuer)) {
                Ok(()) => return Ok(path),
                Err(revoked) => refusal = revoked,
            }
        }
        Err(refusal)
    }

    /// Refuses when CRLs are required and the issuing CA has no current one.
    pub fn check_fresh(&self, leaf: &Certificate, path: &Path, now: Timestamp) -> Result<(), Refusal> {
        let Some(issuer) = path.first().filter(|_| self.required) else { return Ok(()) };
        let covering = || self.lists_of(issuer).iter().filter(|crl| crl.covers(leaf));
        if covering().any(|crl| crl.is_current(now)) {
            return Ok(());
        }
        let issuer = &issuer.subject;
        Err(Code::CrlStale.because(match covering().filter_map(|crl| crl.next_update).max() {
            None if covering().next().is_some() => {
                format!("the CRL of the issuing CA ({issuer}) has no nextUpdate; publish one that says when it lapses")
            }
            Some(end) => format!("the CRL of the issuing CA ({issuer}) lapsed at {end}; publish a new one"),
            None => format!(
                "the issuing CA ({issuer}) has no current CRL that verifies; publish one, and list it under `crls`"
            ),
        }))
    }
}
