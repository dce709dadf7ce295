//! Whose CRL speaks for a certificate. To RFC 5280 a CA is its name, so after a change of key the
//! new key's CRL covers what the old key issued. But whoever adds a CA of the same name must not
//! gain that power by doing so.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::{Arc, Mutex, PoisonError};

use super::{Past, Revoked};
use crate::policy::Policy;
use crate::protocol::{Code, Digest, Refusal, limits};
use crate::x509::Certificate;

const REMEMBERED_CERTIFICATES: usize = 4096;

/// The certificates that the policy's files hold or have held.
#[derive(Default)]
pub(super) struct Revokers {
    /// Those of admins' CAs, of operators' CAs, and the brought ones. A CA speaks for no namesake
    /// in another file.
    files: [Vec<Certificate>; 3],
    /// How the admin CAs have come and gone.
    past: Past,
    /// The admin CAs in force.
    present: Vec<Certificate>,
    /// The ids of all CAs in force, in any file.
    in_force: HashSet<Digest>,
    signers: Mutex<HashMap<Digest, Arc<[CrlSigner]>>>,
    /// What [`Self::of`] has found, by the certificate's fingerprint.
    found: Mutex<HashMap<Digest, Arc<[Digest]>>>,
}

/// A key that signs CRLs in an issuer's name.
#[derive(Clone)]
pub(super) struct CrlSigner {
    /// One for each spelling of the name. Its CRLs may be kept under any of them.
    pub ids: BTreeSet<Digest>,
    pub standing: Standing,
    /// Its certificates among the admin CAs in force.
    pub present: Vec<Certificate>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Standing {
    /// The key that signed the certificate.
    Issuer,
    /// Another key, and more than a rotation shows that it is the same CA's.
    VouchedFor,
    /// Another key that has only its name to show. Its CRL holds approvals up, and no more.
    Namesake,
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
        let earlier_operator_cas = past.operator_cas.iter().flat_map(|cas| &cas.certificates);
        Self {
            files: [
                without_repeats(policy.admin_ca.iter().chain(past.admin_cas())),
                without_repeats(policy.operator_ca.iter().chain(earlier_operator_cas)),
                without_repeats(policy.trusted_certs.iter().chain(&past.brought)),
            ],
            past: past.clone(),
            present: policy.admin_ca.clone(),
            in_force: [&policy.admin_ca, &policy.operator_ca, &policy.trusted_certs]
                .into_iter()
                .flatten()
                .map(Revoked::issuer_id)
                .collect(),
            signers: Mutex::default(),
            found: Mutex::default(),
        }
    }

    /// For a chain that is checked without a policy.
    pub fn of_file(cas: &[Certificate]) -> Self {
        Self {
            files: [cas.into(), Vec::new(), Vec::new()],
            present: cas.into(),
            ..Self::default()
        }
    }

    pub fn certificates(&self) -> impl Iterator<Item = &Certificate> {
        self.files.iter().flatten()
    }

    pub fn is_rotated_in(&self, ca: &Certificate) -> bool {
        self.past.rotated_in.contains(&Revoked::issuer_id(ca))
    }

    /// Whether more than a rotation shows who issued the certificate.
    pub fn knows_issuer_of(&self, certificate: &Certificate) -> bool {
        self.certificates()
            .any(|ca| !self.is_rotated_in(ca) && certificate.is_issued_by(ca))
    }

    /// The ids of the CAs whose CRLs revoke a certificate. Every key under which it verifies counts as
    /// its issuer: anyone can work out a second one from an ECDSA signature, and would otherwise add
    /// that as a CA to stand in front of the real one.
    pub fn of(&self, certificate: &Certificate) -> Arc<[Digest]> {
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
                let vouched_for = namesakes.filter(|it| it.standing == Standing::VouchedFor);
                ids.extend(vouched_for.flat_map(|namesake| namesake.ids));
                ids.extend(self.spellings_of(issuer));
            }
        }
        ids.into_iter().collect()
    }

    /// Whether it has left the policy. Coming back does not undo that: else one admin could rotate a
    /// closed CA in again, and have its last CRL end everybody's keys.
    pub fn has_departed(&self, ca: &Certificate) -> bool {
        !self.in_force.contains(&Revoked::issuer_id(ca)) || self.past.has_departed(ca)
    }

    /// Refuses a rotation that crowds one name, as the work of telling its keys apart grows with the
    /// square of their number.
    pub fn check_room_for(&self, cas: &[Certificate]) -> Result<(), Refusal> {
        let [known, ..] = &self.files;
        let new: Vec<&Certificate> = cas.iter().filter(|ca| !known.contains(ca)).collect();
        for ca in &new {
            let all = known.iter().chain(new.iter().copied());
            if all
                .filter(|other| other.subject.matches(&ca.subject))
                .count()
                > limits::ROTATED_CAS_PER_NAME
            {
                return Err(Code::InvalidPolicy.because(format!(
                    "a rotation may not make more than {} certificates of one CA ({}), counting earlier ones; \
                     propose this as `change_policy`",
                    limits::ROTATED_CAS_PER_NAME,
                    ca.subject
                )));
            }
        }
        Ok(())
    }

    /// The admin CAs in force that have another's name, and whose CRLs do not fully speak for it.
    pub fn unvouched(&self) -> Vec<&Certificate> {
        let [all, ..] = &self.files;
        let is_unvouched = |ca: &&Certificate| {
            let id = Revoked::issuer_id(ca);
            let is_this =
                |it: &CrlSigner| it.standing == Standing::Namesake && it.ids.contains(&id);
            let mut others = all
                .iter()
                .filter(|other| other.subject.matches(&ca.subject));
            others.any(|other| self.signers_for(other).iter().any(is_this))
        };
        self.present.iter().filter(is_unvouched).collect()
    }

    /// The issuer's own key first.
    pub fn signers_for(&self, issuer: &Certificate) -> Arc<[CrlSigner]> {
        let mut known = self.signers.lock().unwrap_or_else(PoisonError::into_inner);
        let find = || {
            let own = self.signer(issuer, Standing::Issuer);
            let files = self.files.iter();
            let others = files.flat_map(|file| self.namesakes_in(file, issuer));
            std::iter::once(own).chain(others).collect()
        };
        let id = Revoked::issuer_id(issuer);
        known.entry(id).or_insert_with(find).clone()
    }

    /// The ids of the CA's key under each spelling of its name. If each stood alone, certifying the
    /// key under one more would hide its CRLs.
    pub fn spellings_of(&self, ca: &Certificate) -> BTreeSet<Digest> {
        let same = self.certificates().filter(|it| it.has_name_and_key_of(ca));
        same.chain([ca]).map(Revoked::issuer_id).collect()
    }

    fn signer(&self, ca: &Certificate, standing: Standing) -> CrlSigner {
        let is_same = |other: &&Certificate| other.has_name_and_key_of(ca);
        CrlSigner {
            ids: self.spellings_of(ca),
            standing,
            present: self.present.iter().filter(is_same).cloned().collect(),
        }
    }

    fn namesakes_in(&self, file: &[Certificate], issuer: &Certificate) -> Vec<CrlSigner> {
        let named_alike = file.iter().filter(|ca| ca.subject.matches(&issuer.subject));
        let (own, others): (Vec<_>, Vec<_>) =
            named_alike.partition(|ca| ca.key.pin == issuer.key.pin);
        if own.is_empty() || others.is_empty() {
            return Vec::new();
        }
        let is_rotated_in = |ca: &Certificate| self.is_rotated_in(ca);
        let [admins, ..] = &self.files;
        let is_admins_file = std::ptr::eq(file, admins.as_slice());
        let is_dismissed = |ca: &Certificate| is_admins_file && self.past.is_dismissed(ca);
        // Anyone can cross-certify a CA. So a parent must also have certified this name, for the
        // issuer or for another key, in a certificate that no rotation brought.
        let is_first_hand =
            |it: &&&Certificate| !self.past.rotated_certificates.contains(&it.fingerprint);
        let has_certified = |ca: &Certificate| {
            let mut first_hand = own.iter().chain(&others).filter(is_first_hand);
            own.iter().any(|own| own.is_issued_by(ca)) && first_hand.any(|it| it.is_issued_by(ca))
        };
        let is_parent =
            |ca: &&Certificate| !is_rotated_in(ca) && !is_dismissed(ca) && has_certified(ca);
        let vouchers: Vec<&Certificate> = file.iter().filter(is_parent).chain([issuer]).collect();
        // A parent may have given a name that differs only in case or spacing to somebody else. So
        // the name must be, to the byte, one under which it has certified the issuer.
        let certified: Vec<&Certificate> = own
            .iter()
            .copied()
            .filter(|own| !is_rotated_in(own) || vouchers.iter().any(|by| own.is_issued_by(by)))
            .collect();
        let is_successor = |other: &Certificate| {
            other.is_ca == Some(true)
                && certified
                    .iter()
                    .any(|own| own.subject.der == other.subject.der)
                && vouchers.iter().any(|voucher| other.is_issued_by(voucher))
        };
        let describe = |other: &Certificate| {
            // Taking a leaked key out must disarm it.
            if !is_dismissed(other) && (!is_rotated_in(other) || is_successor(other)) {
                self.signer(other, Standing::VouchedFor)
            } else {
                self.signer(other, Standing::Namesake)
            }
        };
        others.into_iter().map(describe).collect()
    }
}
