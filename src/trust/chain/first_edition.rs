//! Paths as release 0.1 found them, with webpki. Its logs are replayed with this, so what it accepts
//! must never change. That is why names are compared byte for byte here, and nowhere else.

use std::cell::RefCell;
use std::time::Duration;

use rustls_pki_types::{CertificateDer, TrustAnchor, UnixTime};
use webpki::{EndEntityCert, Error, ExtendedKeyUsageValidator, KeyPurposeIdIter, VerifiedPath};

use super::extensions::{BASIC_CONSTRAINTS, KEY_USAGE, NAME_CONSTRAINTS};
use super::{Flaw, Path, Pool};
use crate::protocol::Timestamp;
use crate::x509::{ALGORITHMS, Certificate, SignedData};

const LONGEST_PATH: usize = 7;

pub fn is_anchor(ca: &Certificate, file: &[Certificate]) -> bool {
    let is_itself = |other: &Certificate| is_self_issued(ca) && other.key.pin == ca.key.pin;
    let issuer_listed = file
        .iter()
        .any(|other| other.subject.der == ca.issuer.der && !is_itself(other));
    !issuer_listed || is_issued_by(ca, ca)
}

fn is_self_issued(certificate: &Certificate) -> bool {
    certificate.subject.der == certificate.issuer.der
}

pub fn is_issued_by(certificate: &Certificate, ca: &Certificate) -> bool {
    let signed = SignedData::from_der(&certificate.der);
    certificate.issuer.der == ca.subject.der
        && signed.is_some_and(|signed| signed.has_listed_signature_by(&ca.key))
}

/// Name constraints, or a critical extension that only webpki could judge.
fn has_other_constraints(ca: &Certificate) -> bool {
    ca.extensions()
        .iter()
        .any(|extension| match extension.oid.as_str() {
            BASIC_CONSTRAINTS | KEY_USAGE => false,
            NAME_CONSTRAINTS => true,
            _ => extension.is_critical,
        })
}

/// Paths that hold at `at` or, failing that, at some other time, so that a lapse is told from a
/// forgery.
pub fn search(pool: &Pool, leaf: &Certificate, at: Timestamp) -> Result<Vec<Path>, Flaw> {
    if leaf.is_version_1 {
        return search_version_1(pool, leaf).map_err(flaw_of);
    }
    let mut outcome = build(pool, leaf, at);
    let starts = pool
        .certificates()
        .map(|ca| ca.not_before)
        .filter(|start| leaf.is_in_date(*start));
    for other in std::iter::once(leaf.not_before).chain(starts).take(16) {
        if !matches!(
            outcome,
            Err(Error::CertExpired { .. } | Error::CertNotValidYet { .. })
        ) {
            break;
        }
        outcome = build(pool, leaf, other);
    }
    outcome.map_err(flaw_of)
}

fn build(pool: &Pool, leaf: &Certificate, at: Timestamp) -> Result<Vec<Path>, Error> {
    let anchor_ders: Vec<CertificateDer<'_>> = pool
        .anchors
        .iter()
        .map(|ca| ca.der.as_slice().into())
        .collect();
    let readable = anchor_ders.iter().zip(&pool.anchors);
    let (anchors, anchor_cas): (Vec<TrustAnchor<'_>>, Vec<&Certificate>) = readable
        .filter_map(|(der, ca)| Some((webpki::anchor_from_trusted_cert(der).ok()?, ca)))
        .unzip();
    let intermediates: Vec<CertificateDer<'_>> = pool
        .intermediates
        .iter()
        .map(|ca| ca.der.as_slice().into())
        .collect();
    let paths = RefCell::new(Vec::new());
    let flaw = RefCell::new(None);
    // Turning each path down makes the builder offer the next: any of them may be the one that
    // is not revoked.
    let collect = |candidate: &VerifiedPath<'_>| {
        let below = candidate.intermediate_certificates();
        let below =
            below.filter_map(|used| pool.intermediates.iter().find(|ca| ca.der == *used.der()));
        let anchor = anchors
            .iter()
            .zip(&anchor_cas)
            .find(|(anchor, _)| std::ptr::eq(*anchor, candidate.anchor()));
        let path: Path = below.chain(anchor.map(|(_, ca)| *ca)).cloned().collect();
        match check_cas(&path) {
            Ok(()) => paths.borrow_mut().push(path),
            Err(error) => *flaw.borrow_mut() = Some(error),
        }
        Err(Error::UnknownIssuer)
    };
    let der = CertificateDer::from(leaf.der.as_slice());
    let time =
        UnixTime::since_unix_epoch(Duration::from_secs(at.seconds().try_into().unwrap_or(0)));
    let end_entity = EndEntityCert::try_from(&der)?;
    let outcome = end_entity.verify_for_usage(
        &ALGORITHMS,
        &anchors,
        &intermediates,
        time,
        AnyUsage,
        None,
        Some(&collect),
    );
    let error = flaw
        .take()
        .or(outcome.err())
        .unwrap_or(Error::UnknownIssuer);
    Some(paths.take())
        .filter(|paths| !paths.is_empty())
        .ok_or(error)
}

/// `openssl x509 -req` issues version 1 certificates, which RFC 5280 allows and the path
/// builder does not read. They are followed upward by name and signature, through CAs that
/// have no constraint which only it could judge.
fn search_version_1(pool: &Pool, leaf: &Certificate) -> Result<Vec<Path>, Error> {
    let mut below: Vec<Certificate> = Vec::new();
    while below.len() < LONGEST_PATH {
        let child = below.last().unwrap_or(leaf).clone();
        let issued = |ca: &&Certificate| !has_other_constraints(ca) && is_issued_by(&child, ca);
        let to = |anchor| below.iter().chain([anchor]).cloned().collect::<Path>();
        let paths: Vec<Path> = pool
            .anchors
            .iter()
            .filter(issued)
            .map(to)
            .filter(|p| check_cas(p).is_ok())
            .collect();
        if !paths.is_empty() {
            return Ok(paths);
        }
        let next = pool
            .intermediates
            .iter()
            .filter(|ca| !below.contains(ca))
            .filter(issued);
        let Some(next) = next.max_by_key(|ca| ca.not_after) else {
            break;
        };
        below.push(next.clone());
    }
    Err(Error::UnknownIssuer)
}

/// What the path builder leaves out: `keyCertSign`, and everything about the anchor.
fn check_cas(path: &[Certificate]) -> Result<(), Error> {
    let mut cas_below = 0;
    for ca in path {
        let old_root = ca.is_version_1 && is_self_issued(ca) && path.last() == Some(ca);
        if !(ca.is_ca == Some(true) || old_root) || !ca.may_sign_certificates {
            return Err(Error::EndEntityUsedAsCa);
        } else if ca.path_len.is_some_and(|most| cas_below > most) {
            return Err(Error::PathLenConstraintViolated);
        }
        cas_below += u32::from(!is_self_issued(ca));
    }
    Ok(())
}

struct AnyUsage;

impl ExtendedKeyUsageValidator for AnyUsage {
    fn validate(&self, mut usages: KeyPurposeIdIter<'_, '_>) -> Result<(), Error> {
        usages.try_for_each(|usage| usage.map(drop))
    }
}

fn flaw_of(error: Error) -> Flaw {
    match error {
        Error::CertExpired { .. } | Error::CertNotValidYet { .. } | Error::InvalidCertValidity => {
            Flaw::Dates
        }
        Error::UnknownIssuer => Flaw::UnknownIssuer,
        Error::InvalidSignatureForPublicKey => Flaw::Signature,
        Error::EndEntityUsedAsCa => Flaw::NotACa,
        Error::PathLenConstraintViolated => Flaw::TooLong,
        Error::UnsupportedSignatureAlgorithmContext(_)
        | Error::UnsupportedSignatureAlgorithmForPublicKeyContext(_) => Flaw::Algorithm,
        other => Flaw::Other(other.to_string()),
    }
}
