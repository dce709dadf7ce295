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

const REMEMBERED_CERTIFICATES: usize = 4096;

/// The certificates that the policy's files hold or have held.
pub(super) struct Revokers {
    /// Those of admins' CAs, of operators' CAs, and the brought ones. A CA speaks for no namesake
    /// in another file.
    files: [Vec<Certificate>; 3],
    rotated_in: BTreeSet<Digest>,
    /// The ids of the admin CAs in force.
    present: HashSet<Digest>,
    /// The ids of all CAs in force, in any file.
    in_force: HashSet<Digest>,
    namesakes: Mutex<HashMap<Digest, Arc<[Namesake]>>>,
    /// What [`Self::of`] has found, by the certificate's fingerprint.
    found: Mutex<HashMap<Digest, Arc<[Digest]>>>,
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
            in_force: [&policy.admin_ca, &policy.operator_ca, &policy.trusted_certs]
                .into_iter()
                .flatten()
                .map(Revoked::issuer_id)
                .collect(),
            namesakes: Mutex::default(),
            found: Mutex::default(),
        }
    }

    pub fn certificates(&self) -> impl Iterator<Item = &Certificate> {
        self.files.iter().flatten()
    }

    pub fn is_rotated_in(&self, ca: &Certificate) -> bool {
        self.rotated_in.contains(&Revoked::issuer_id(ca))
    }

    /// Whether more than a rotation shows who issued the certificate.
    pub fn knows_issuer_of(&self, certificate: &Certificate) -> bool {
        self.certificates()
            .any(|ca| !self.is_rotated_in(ca) && certificate.is_issued_by(ca))
    }

    /// The ids of the CAs whose CRLs revoke a certificate. Every key under which it verifies counts as
    /// its issuer: anyone can work out a second one from an ECDSA signature, and would otherwise add
    /// that as a CA to stand in front of the real one.
    fn of(&self, certificate: &Certificate) -> Arc<[Digest]> {
        let mut found = self.found.lock().unwrap_or_else(PoisonError::into_inner);
        if found.len() >= REMEMBERED_CERTIFICATES {
            found.clear();
        }
        found
            .entry(certificate.fingerprint)
            .or_insert_with(|| self.find(certificate))
            .clone()
    }

    fn find(&self, certificate: &Certificate) -> Arc<[Digest]> {
        let [admins, operators, _] = &self.files;
        let is_an_admins = admins
            .iter()
            .any(|ca| !self.is_rotated_in(ca) && certificate.is_issued_by(ca));
        let mut ids = BTreeSet::new();
        // The operators' file is easier to change than the admins', and has no say over them.
        for file in self
            .files
            .iter()
            .filter(|file| !(is_an_admins && std::ptr::eq(*file, operators)))
        {
            for issuer in file.iter().filter(|ca| certificate.is_issued_by(ca)) {
                let namesakes = self.namesakes_in(file, issuer).into_iter();
                ids.extend(
                    namesakes
                        .filter(|namesake| namesake.is_vouched_for)
                        .map(|namesake| namesake.id),
                );
                ids.insert(Revoked::issuer_id(issuer));
            }
        }
        ids.into_iter().collect()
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
        // Anyone can cross-certify a CA, so a parent that came by a rotation proves nothing.
        let is_parent = |ca: &&Certificate| {
            !self.is_rotated_in(ca) && own.iter().any(|own| own.is_issued_by(ca))
        };
        let vouchers: Vec<&Certificate> = file.iter().filter(is_parent).chain([issuer]).collect();
        let describe = |other: &Certificate| Namesake {
            id: Revoked::issuer_id(other),
            is_vouched_for: !self.is_rotated_in(other)
                || vouchers.iter().any(|voucher| other.is_issued_by(voucher)),
        };
        others.into_iter().map(describe).collect()
    }
}

impl Authority {
    /// Refuses a certificate that is revoked or on hold. Release 0.1 heard only the one `issuer` that
    /// it had found.
    pub(super) fn check_unlisted(
        &self,
        certificate: &Certificate,
        issuer: Option<&Certificate>,
    ) -> Result<(), Refusal> {
        let revocations = self.revocations();
        if revocations.is_empty() {
            return Ok(());
        }
        let check = |revoker: &Digest| revocations.check(certificate, *revoker);
        issuer.map(Revoked::issuer_id).iter().try_for_each(check)?;
        if self.edition() >= Edition::Second {
            self.revokers.of(certificate).iter().try_for_each(check)?;
        }
        Ok(())
    }

    /// The first of `paths` on which nothing is revoked.
    pub(super) fn unrevoked(&self, leaf: &Certificate, paths: Vec<Path>) -> Result<Path, Refusal> {
        first_that_holds(leaf, paths, |certificate, issuer| {
            self.check_unlisted(certificate, Some(issuer))
        })
    }

    /// Refuses what is listed by a CA that has only its name to show that it is the issuer.
    pub(super) fn check_undisputed(&self, leaf: &Certificate, path: &Path) -> Result<(), Refusal> {
        if self.edition() < Edition::Second || self.revokers.rotated_in.is_empty() {
            return Ok(());
        }
        for (certificate, issuer) in links(leaf, path) {
            let namesakes = self.revokers.namesakes_of(issuer);
            let mut present = namesakes
                .iter()
                .filter(|namesake| self.revokers.present.contains(&namesake.id));
            present.try_for_each(|namesake| self.revocations().check(certificate, namesake.id))?;
        }
        Ok(())
    }

    /// Whether the certificate itself is known to be revoked for good.
    pub fn is_revoked(&self, certificate: &Certificate) -> bool {
        let has_revoked =
            |revoker: &Digest| self.revocations().is_revoked(*revoker, &certificate.serial);
        self.revokers.of(certificate).iter().any(has_revoked)
    }

    /// The admin CAs that have another's name, and whose CRLs do not fully speak for it.
    pub fn unvouched_cas(&self) -> Vec<&Certificate> {
        let [all, ..] = &self.revokers.files;
        let is_unvouched = |ca: &&Certificate| {
            let id = Revoked::issuer_id(ca);
            let is_this = |namesake: &Namesake| namesake.id == id && !namesake.is_vouched_for;
            all.iter()
                .any(|other| self.revokers.namesakes_of(other).iter().any(is_this))
        };
        self.policy().admin_ca.iter().filter(is_unvouched).collect()
    }

    /// Whether `crl` revokes the key of a certificate that has counted. That it has counted is the
    /// caller's to know: else a stranger's CA could end anybody's key, by certifying it and
    /// revoking that.
    pub fn revokes_key(&self, crl: &Crl, counted: &Certificate) -> bool {
        if !crl.revokes_key_of(counted) {
            return false;
        }
        let revokers = self.revokers.of(counted);
        // A CA that has been replaced often revokes all that it issued as it closes down. That says
        // nothing against the keys, and must not lock out everyone who has moved to the new CA.
        let is_closing_down =
            |id: &Digest| !self.revokers.in_force.contains(id) && crl.retires(counted);
        self.revokers.certificates().any(|ca| {
            let id = Revoked::issuer_id(ca);
            revokers.contains(&id) && !is_closing_down(&id) && crl.is_issued_by(ca)
        })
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
