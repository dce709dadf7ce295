//! Whose CRL speaks for a certificate. To RFC 5280 a CA is its name, so after a change of key the
//! new key's CRL covers what the old key issued. But whoever adds a CA of the same name must not
//! gain that power by doing so.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::{Arc, Mutex, PoisonError};

use super::chain::Path;
use super::{Authority, Crl, Edition, Past, Revoked};
use crate::policy::Policy;
use crate::protocol::{Code, Digest, Refusal};
use crate::x509::Certificate;

/// The certificates that the policy's files hold or have held.
pub(super) struct Revokers {
    /// Those of admins' CAs, of operators' CAs, and the brought ones. A CA speaks for no namesake
    /// in another file.
    files: [Vec<Certificate>; 3],
    rotated_in: BTreeSet<Digest>,
    /// The ids of the admin CAs in force.
    present: HashSet<Digest>,
    namesakes: Mutex<HashMap<Digest, Arc<[Namesake]>>>,
}

/// Another key under an issuer's name.
#[derive(Clone, Copy)]
struct Namesake {
    id: Digest,
    /// Whether more than a rotation shows that it is the same CA. If not, its CRL only holds
    /// approvals up.
    is_vouched_for: bool,
}

fn without_repeats<'a>(certificates: impl Iterator<Item = &'a Certificate>) -> Vec<Certificate> {
    let mut seen = HashSet::new();
    certificates
        .filter(|certificate| seen.insert(certificate.fingerprint))
        .cloned()
        .collect()
}

impl Revokers {
    pub fn new(policy: &Policy, past: &Past) -> Self {
        let earlier_admin_cas = past
            .admins
            .iter()
            .flat_map(|admins| &admins.cas.certificates);
        let earlier_operator_cas = past.operator_cas.iter().flat_map(|cas| &cas.certificates);
        Self {
            files: [
                without_repeats(policy.admin_ca.iter().chain(earlier_admin_cas)),
                without_repeats(policy.operator_ca.iter().chain(earlier_operator_cas)),
                without_repeats(policy.trusted_certs.iter().chain(&past.brought)),
            ],
            rotated_in: past.rotated_in.clone(),
            present: policy.admin_ca.iter().map(Revoked::issuer_id).collect(),
            namesakes: Mutex::default(),
        }
    }

    pub fn certificates(&self) -> impl Iterator<Item = &Certificate> {
        self.files.iter().flatten()
    }

    pub fn issuer_of(&self, certificate: &Certificate) -> Option<&Certificate> {
        self.certificates().find(|ca| certificate.is_issued_by(ca))
    }

    fn namesakes_of(&self, issuer: &Certificate) -> Arc<[Namesake]> {
        let id = Revoked::issuer_id(issuer);
        let mut known = self
            .namesakes
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        let find = || {
            self.files
                .iter()
                .flat_map(|file| self.namesakes_in(file, issuer))
                .collect()
        };
        known.entry(id).or_insert_with(find).clone()
    }

    fn namesakes_in(&self, file: &[Certificate], issuer: &Certificate) -> Vec<Namesake> {
        let named_alike = file
            .iter()
            .filter(|ca| ca.subject.der == issuer.subject.der);
        let (own, others): (Vec<_>, Vec<_>) =
            named_alike.partition(|ca| ca.key.pin == issuer.key.pin);
        if own.is_empty() || others.is_empty() {
            return Vec::new();
        }
        let is_rotated_in = |ca: &Certificate| self.rotated_in.contains(&Revoked::issuer_id(ca));
        // Anyone can cross-certify a CA, so a parent that came by a rotation proves nothing.
        let is_parent =
            |ca: &&Certificate| !is_rotated_in(ca) && own.iter().any(|own| own.is_issued_by(ca));
        let vouchers: Vec<&Certificate> = file.iter().filter(is_parent).chain([issuer]).collect();
        let describe = |other: &Certificate| Namesake {
            id: Revoked::issuer_id(other),
            is_vouched_for: !is_rotated_in(other)
                || vouchers.iter().any(|voucher| other.is_issued_by(voucher)),
        };
        others.into_iter().map(describe).collect()
    }
}

impl Authority {
    fn namesakes_of(&self, issuer: &Certificate) -> Arc<[Namesake]> {
        match self.edition() {
            Edition::First => Arc::new([]),
            Edition::Second => self.revokers.namesakes_of(issuer),
        }
    }

    /// The ids of the CAs whose CRLs revoke what `issuer` has issued.
    fn revokers_for(&self, issuer: &Certificate) -> Vec<Digest> {
        let namesakes = self.namesakes_of(issuer);
        let vouched_for = namesakes
            .iter()
            .filter(|namesake| namesake.is_vouched_for)
            .map(|namesake| namesake.id);
        std::iter::once(Revoked::issuer_id(issuer))
            .chain(vouched_for)
            .collect()
    }

    pub(super) fn check_unlisted(
        &self,
        certificate: &Certificate,
        issuer: &Certificate,
    ) -> Result<(), Refusal> {
        let revocations = self.revocations();
        if revocations.is_empty() {
            return Ok(());
        }
        self.revokers_for(issuer)
            .into_iter()
            .try_for_each(|revoker| revocations.check(certificate, revoker))
    }

    /// The first of `paths` on which nothing is revoked.
    pub(super) fn unrevoked(&self, leaf: &Certificate, paths: Vec<Path>) -> Result<Path, Refusal> {
        first_that_holds(leaf, paths, |certificate, issuer| {
            self.check_unlisted(certificate, issuer)
        })
    }

    /// Refuses what is listed by a CA that has only its name to show that it is the issuer.
    pub(super) fn check_undisputed(&self, leaf: &Certificate, path: &Path) -> Result<(), Refusal> {
        if self.revokers.rotated_in.is_empty() {
            return Ok(());
        }
        for (certificate, issuer) in links(leaf, path) {
            let namesakes = self.namesakes_of(issuer);
            let mut present = namesakes
                .iter()
                .filter(|namesake| self.revokers.present.contains(&namesake.id));
            present.try_for_each(|namesake| self.revocations().check(certificate, namesake.id))?;
        }
        Ok(())
    }

    /// Whether the certificate itself is known to be revoked for good.
    pub fn is_revoked(&self, certificate: &Certificate) -> bool {
        let Some(issuer) = self.revokers.issuer_of(certificate) else {
            return false;
        };
        self.revokers_for(issuer)
            .into_iter()
            .any(|revoker| self.revocations().is_revoked(revoker, &certificate.serial))
    }

    /// Whether `crl` revokes the key of a certificate that has counted. That it has counted is the
    /// caller's to know: else a stranger's CA could end anybody's key, by certifying it and
    /// revoking that.
    pub fn revokes_key(&self, crl: &Crl, counted: &Certificate) -> bool {
        if !crl.revokes_key_of(counted) {
            return false;
        }
        let Some(issuer) = self.revokers.issuer_of(counted) else {
            return false;
        };
        let revokers = self.revokers_for(issuer);
        self.revokers
            .certificates()
            .any(|ca| revokers.contains(&Revoked::issuer_id(ca)) && crl.is_issued_by(ca))
    }
}

/// Each certificate of a path, with its issuer.
fn links<'a>(
    leaf: &'a Certificate,
    path: &'a Path,
) -> impl Iterator<Item = (&'a Certificate, &'a Certificate)> {
    std::iter::once(leaf).chain(path.iter()).zip(path.iter())
}

fn first_that_holds(
    leaf: &Certificate,
    paths: Vec<Path>,
    check: impl Fn(&Certificate, &Certificate) -> Result<(), Refusal>,
) -> Result<Path, Refusal> {
    let mut refusal = Code::UntrustedCertificate.because("the certificate has no chain");
    for path in paths {
        let outcome =
            links(leaf, &path).try_for_each(|(certificate, issuer)| check(certificate, issuer));
        match outcome {
            Ok(()) => return Ok(path),
            Err(revoked) => refusal = revoked,
        }
    }
    Err(refusal)
}

impl super::Revocations {
    /// For a chain that is checked without a policy: the first of `paths` on which none of `cas`
    /// has revoked anything in its own name.
    pub fn unrevoked(
        &self,
        leaf: &Certificate,
        paths: Vec<Path>,
        cas: &[Certificate],
    ) -> Result<Path, Refusal> {
        first_that_holds(leaf, paths, |certificate, issuer| {
            let mut named_alike = cas.iter().filter(|ca| ca.subject.der == issuer.subject.der);
            named_alike.try_for_each(|ca| self.check(certificate, Revoked::issuer_id(ca)))
        })
    }
}
