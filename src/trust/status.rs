//! Whether a chain is revoked, and whether that is known well enough, by the CRLs that speak for it.

use std::collections::HashSet;
use std::sync::Arc;

use super::chain::Path;
use super::revokers::{CrlSigner, Revokers, Standing};
use super::{Authority, CaFile, Crl, Edition, Revocations, Revoked};
use crate::protocol::{Code, Digest, Refusal, Timestamp};
use crate::x509::{ALL_REASONS, Certificate};

#[derive(Clone, Copy)]
pub(super) struct RevocationStatus<'a> {
    revokers: &'a Revokers,
    revocations: &'a Revocations,
    edition: Edition,
}

impl RevocationStatus<'_> {
    /// Refuses a certificate that is revoked or on hold. Release 0.1 heard only the one `issuer` that
    /// it had found.
    pub fn check_unlisted(
        self,
        certificate: &Certificate,
        issuer: Option<&Certificate>,
    ) -> Result<(), Refusal> {
        let revocations = self.revocations;
        if revocations.is_empty() {
            return Ok(());
        }
        let check = |revoker: &Digest| revocations.check(certificate, *revoker);
        issuer.map(Revoked::issuer_id).iter().try_for_each(check)?;
        if self.edition >= Edition::Second {
            self.revokers.of(certificate).iter().try_for_each(check)?;
        }
        Ok(())
    }

    /// The first of `paths` on which nothing is revoked.
    pub fn unrevoked(self, leaf: &Certificate, paths: Vec<Path>) -> Result<Path, Refusal> {
        let mut refusal = Code::UntrustedCertificate.because("the certificate has no chain");
        for path in paths {
            let outcome = links(leaf, &path).try_for_each(|(certificate, issuer)| {
                self.check_unlisted(certificate, Some(issuer))
            });
            match outcome {
                Ok(()) => return Ok(path),
                Err(revoked) => refusal = revoked,
            }
        }
        Err(refusal)
    }

    /// Refuses what is listed by a CA that has only its name to show that it is the issuer.
    pub fn check_undisputed(self, leaf: &Certificate, path: &Path) -> Result<(), Refusal> {
        if self.edition < Edition::Second || self.revocations.is_empty() {
            return Ok(());
        }
        for (certificate, issuer) in links(leaf, path) {
            let signers = self.revokers.signers_for(issuer);
            let present = signers
                .iter()
                .filter(|it| it.standing != Standing::Issuer && !it.present.is_empty());
            let mut ids = present.flat_map(|signer| &signer.ids);
            ids.try_for_each(|id| self.revocations.check(certificate, *id))?;
        }
        Ok(())
    }

    /// Refuses when CRLs are required and the issuing CA has no current one. `path` is in `cas`.
    pub fn check_fresh(
        self,
        leaf: &Certificate,
        path: &Path,
        cas: &CaFile,
        now: Timestamp,
    ) -> Result<(), Refusal> {
        let Some(issuer) = path.first().filter(|_| self.revocations.are_required()) else {
            return Ok(());
        };
        let mut crls: Vec<&Crl> = Vec::new();
        for signer in self.revokers.signers_for(issuer).iter() {
            let ids = signer.ids.iter();
            let signed = ids.flat_map(|id| self.revocations.lists_of(*id));
            let signed = signed.map(Arc::as_ref);
            match signer.standing {
                Standing::Issuer => crls.extend(signed),
                Standing::VouchedFor if self.may_stand_in(signer, path, cas, now) => {
                    crls.extend(signed.filter(|crl| !crl.is_for_one_key));
                }
                // Else an empty CRL of its own would hide that the true one is withheld.
                Standing::VouchedFor | Standing::Namesake => {}
            }
        }
        let current = crls.iter().filter(|crl| crl.is_current(now));
        let reasons = current.fold(0, |reasons, crl| reasons | crl.reasons_covered(leaf));
        if reasons == ALL_REASONS {
            return Ok(());
        }
        Err(stale(leaf, issuer, &crls, reasons))
    }

    /// RFC 5280, 6.3.3 (f): another key's CRL is current only while that key has a valid path to the
    /// same anchor.
    fn may_stand_in(self, signer: &CrlSigner, path: &Path, cas: &CaFile, now: Timestamp) -> bool {
        let Some(anchor) = path.last() else {
            return false;
        };
        let has_its_anchor =
            |own: &Path| own.last().is_some_and(|it| it.has_name_and_key_of(anchor));
        let is_valid = |certificate: &Certificate| {
            let paths = cas.paths(certificate, now, false, self.edition);
            let mut paths = paths.unwrap_or_default();
            paths.retain(has_its_anchor);
            self.unrevoked(certificate, paths).is_ok()
        };
        let mut certificates = signer.present.iter().filter(|it| it.may_sign_crls);
        certificates.any(|certificate| certificate == anchor || is_valid(certificate))
    }
}

/// Each certificate of a path, with its issuer.
fn links<'a>(
    leaf: &'a Certificate,
    path: &'a Path,
) -> impl Iterator<Item = (&'a Certificate, &'a Certificate)> {
    std::iter::once(leaf).chain(path.iter()).zip(path.iter())
}

/// `reasons` are those that the current ones among `crls` cover.
fn stale(leaf: &Certificate, issuer: &Certificate, crls: &[&Crl], reasons: u16) -> Refusal {
    let covering = || crls.iter().filter(|crl| crl.reasons_covered(leaf) != 0);
    let issuer = &issuer.subject;
    Code::CrlStale.because(match covering().filter_map(|crl| crl.next_update).max() {
        _ if reasons != 0 => format!(
            "the current CRLs of the issuing CA ({issuer}) cover only some reasons for revoking; \
             list the others under `crls` too"
        ),
        None if covering().next().is_some() => format!(
            "the CRL of the issuing CA ({issuer}) has no nextUpdate; publish one that says when it \
             lapses"
        ),
        Some(end) => {
            format!("the CRL of the issuing CA ({issuer}) lapsed at {end}; publish a new one")
        }
        None if crls.iter().any(|crl| crl.scope.is_delta) => format!(
            "the issuing CA ({issuer}) has only a delta CRL here; list its full one under `crls` \
             too"
        ),
        None => format!(
            "the issuing CA ({issuer}) has no current CRL that verifies; publish one, and list it \
             under `crls`"
        ),
    })
}

impl Authority {
    pub(super) fn revocation_status(&self) -> RevocationStatus<'_> {
        RevocationStatus {
            revokers: &self.revokers,
            revocations: self.revocations(),
            edition: self.edition(),
        }
    }

    /// Whether the certificate itself is known to be revoked for good.
    pub fn is_revoked(&self, certificate: &Certificate) -> bool {
        let has_revoked =
            |revoker: &Digest| self.revocations().is_revoked(*revoker, &certificate.serial);
        self.revokers.of(certificate).iter().any(has_revoked)
    }

    /// The admin CAs that have another's name, and whose CRLs do not fully speak for it.
    pub fn unvouched_cas(&self) -> Vec<&Certificate> {
        self.revokers.unvouched()
    }

    /// For a reader of the log: `serials` are all that the CA with the id `issuer` has on hold, under
    /// any spelling of its name.
    pub fn state_holds(&mut self, issuer: Digest, serials: HashSet<Vec<u8>>) {
        let revokers = self.revokers.clone();
        let ca = revokers
            .certificates()
            .find(|ca| Revoked::issuer_id(ca) == issuer);
        for id in ca.map_or([issuer].into(), |ca| revokers.spellings_of(ca)) {
            self.revocations_mut().state_holds(id, serials.clone());
        }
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
        // And its key may have leaked since, so it has no say over what another key certified.
        let is_excused = |ca| {
            self.revokers.has_departed(ca) && (crl.retires(counted) || !counted.is_issued_by(ca))
        };
        self.revokers.certificates().any(|ca| {
            let id = Revoked::issuer_id(ca);
            revokers.contains(&id) && !is_excused(ca) && crl.is_issued_by(ca)
        })
    }
}

impl Revocations {
    /// Judges a signer's chain without a policy, as a broker would with `cas` as its admin CAs.
    pub fn check_chain(
        &self,
        leaf: &Certificate,
        cas: &CaFile,
        at: Timestamp,
    ) -> Result<(), Refusal> {
        let certificates: Vec<Certificate> = cas.certificates().cloned().collect();
        let status = RevocationStatus {
            revokers: &Revokers::of_file(&certificates),
            revocations: self,
            edition: Edition::Second,
        };
        let paths = cas.signer_paths(leaf, at, false, status.edition)?;
        let path = status.unrevoked(leaf, paths)?;
        status.check_fresh(leaf, &path, cas, at)
    }
}
