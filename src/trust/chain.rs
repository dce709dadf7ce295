//! Paths from a certificate to the anchors of one CA file.

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use rustls_pki_types::{CertificateDer, TrustAnchor, UnixTime};
use webpki::{EndEntityCert, Error, ExtendedKeyUsageValidator, KeyPurposeIdIter, VerifiedPath};

use crate::protocol::{Code, Digest, Refusal, Timestamp, text};
use crate::x509::{ALGORITHMS, Certificate, SignedData};

const REMEMBERED_LEAVES: usize = 4096;
const LONGEST_PATH: usize = 7;

/// The CAs above a certificate, from its issuer to the anchor.
pub type Path = Arc<[Certificate]>;

/// The CAs of one file. Intermediates come from here alone, never with a signature.
pub struct CaFile {
    name: String,
    anchors: Vec<Certificate>,
    intermediates: Vec<Certificate>,
    /// Paths whose signatures were checked. Dates and revocation are judged anew each time.
    found: Mutex<HashMap<(Digest, Period), Vec<Path>>>,
}

/// A stretch of time in which no certificate of a search starts or ends: how many have started, and
/// how many ended. Paths are remembered by it, so that a broker and a replay find the same ones
/// whatever each has looked up before.
type Period = (usize, usize);

impl CaFile {
    pub fn new(name: &str, certificates: &[Certificate]) -> Self {
        let is_anchor = |ca: &Certificate| {
            // A root's own signature may be SHA-1, so its name and key alone must tell that it is
            // one.
            let is_itself =
                |other: &Certificate| ca.is_self_issued() && other.key.pin == ca.key.pin;
            let issuer_listed = certificates
                .iter()
                .any(|other| other.subject.der == ca.issuer.der && !is_itself(other));
            !issuer_listed || ca.is_issued_by(ca)
        };
        let (anchors, intermediates) = certificates.iter().cloned().partition(is_anchor);
        Self {
            name: name.into(),
            anchors,
            intermediates,
            found: Mutex::default(),
        }
    }

    /// The same anchors, and more CAs that may stand below them.
    pub fn with_intermediates<'a>(&self, cas: impl IntoIterator<Item = &'a Certificate>) -> Self {
        let mut intermediates = self.intermediates.clone();
        for ca in cas {
            if !intermediates.contains(ca) && !self.anchors.contains(ca) {
                intermediates.push(ca.clone());
            }
        }
        Self {
            name: self.name.clone(),
            anchors: self.anchors.clone(),
            intermediates,
            found: Mutex::default(),
        }
    }

    pub fn certificates(&self) -> impl Iterator<Item = &Certificate> {
        self.anchors.iter().chain(&self.intermediates)
    }

    /// The paths of a certificate that may sign statements, as of `at`. With `lapsed`, earlier
    /// times do as well.
    pub fn signer_paths(
        &self,
        leaf: &Certificate,
        at: Timestamp,
        lapsed: bool,
    ) -> Result<Vec<Path>, Refusal> {
        if leaf.is_ca == Some(true) {
            return Err(untrusted(
                leaf,
                "it is a CA certificate; sign with a person's own",
            ));
        } else if !leaf.may_sign {
            return Err(untrusted(
                leaf,
                "its key usage allows no signing; use one with digitalSignature",
            ));
        }
        self.paths(leaf, at, lapsed)
    }

    pub fn paths(
        &self,
        leaf: &Certificate,
        at: Timestamp,
        lapsed: bool,
    ) -> Result<Vec<Path>, Refusal> {
        let holds = |path: &Path| {
            let chain = || std::iter::once(leaf).chain(path.iter());
            let start = chain()
                .map(|certificate| certificate.not_before)
                .max()
                .unwrap_or(at);
            chain()
                .all(|certificate| certificate.is_in_date(if lapsed { start.min(at) } else { at }))
        };
        let mut paths = self.remembered_search(leaf, at)?;
        if paths.iter().all(holds) {
            return Ok(paths);
        }
        let lapse = paths
            .iter()
            .flat_map(|path| std::iter::once(leaf).chain(path.iter()))
            .find(|c| !c.is_in_date(at));
        let refusal = out_of_date(lapse.unwrap_or(leaf), at);
        paths.retain(holds);
        if paths.is_empty() {
            Err(refusal)
        } else {
            Ok(paths)
        }
    }

    fn remembered_search(&self, leaf: &Certificate, at: Timestamp) -> Result<Vec<Path>, Refusal> {
        let involved = || self.certificates().chain([leaf]);
        let started = involved()
            .filter(|certificate| certificate.not_before <= at)
            .count();
        let ended = involved()
            .filter(|certificate| certificate.not_after < at.whole_seconds())
            .count();
        let key = (leaf.fingerprint, (started, ended));
        let found = || self.found.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(paths) = found().get(&key) {
            return Ok(paths.clone());
        }
        let paths = self.search(leaf, at)?;
        let mut found = found();
        if found.len() >= REMEMBERED_LEAVES {
            found.clear();
        }
        found.insert(key, paths.clone());
        Ok(paths)
    }

    /// Paths that hold at `at` or, failing that, at some other time, so that a lapse is told from a
    /// forgery.
    fn search(&self, leaf: &Certificate, at: Timestamp) -> Result<Vec<Path>, Refusal> {
        if leaf.is_version_1 {
            return self.search_version_1(leaf);
        }
        let mut outcome = self.build(leaf, at);
        let starts = self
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
            outcome = self.build(leaf, other);
        }
        outcome.map_err(|error| self.explain(leaf, &error, at))
    }

    fn build(&self, leaf: &Certificate, at: Timestamp) -> Result<Vec<Path>, Error> {
        let anchor_ders: Vec<CertificateDer<'_>> = self
            .anchors
            .iter()
            .map(|ca| ca.der.as_slice().into())
            .collect();
        let readable = anchor_ders.iter().zip(&self.anchors);
        let (anchors, anchor_cas): (Vec<TrustAnchor<'_>>, Vec<&Certificate>) = readable
            .filter_map(|(der, ca)| Some((webpki::anchor_from_trusted_cert(der).ok()?, ca)))
            .unzip();
        let intermediates: Vec<CertificateDer<'_>> = self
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
                below.filter_map(|used| self.intermediates.iter().find(|ca| ca.der == *used.der()));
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
    fn search_version_1(&self, leaf: &Certificate) -> Result<Vec<Path>, Refusal> {
        let mut below: Vec<Certificate> = Vec::new();
        while below.len() < LONGEST_PATH {
            let child = below.last().unwrap_or(leaf).clone();
            let issued = |ca: &&Certificate| !ca.has_other_constraints && child.is_issued_by(ca);
            let to = |anchor| below.iter().chain([anchor]).cloned().collect::<Path>();
            let paths: Vec<Path> = self
                .anchors
                .iter()
                .filter(issued)
                .map(to)
                .filter(|p| check_cas(p).is_ok())
                .collect();
            if !paths.is_empty() {
                return Ok(paths);
            }
            let next = self
                .intermediates
                .iter()
                .filter(|ca| !below.contains(ca))
                .filter(issued);
            let Some(next) = next.max_by_key(|ca| ca.not_after) else {
                break;
            };
            below.push(next.clone());
        }
        let last = below.last().unwrap_or(leaf);
        if self
            .certificates()
            .any(|ca| ca.has_other_constraints && last.is_issued_by(ca))
        {
            let why = "it is of version 1, and a CA above it has constraints; have it issued anew \
                       as version 3";
            return Err(untrusted(leaf, why));
        }
        Err(self.explain(leaf, &Error::UnknownIssuer, leaf.not_before))
    }

    fn explain(&self, leaf: &Certificate, error: &Error, at: Timestamp) -> Refusal {
        let file = &self.name;
        let issuer = &leaf.issuer;
        let spelt_otherwise = |ca: &Certificate| {
            ca.subject.der != issuer.der
                && text::fold(&ca.subject.to_string()) == text::fold(&issuer.to_string())
                && SignedData::from_der(&leaf.der).is_some_and(|it| it.is_signed_by(&ca.key))
        };
        let why = match error {
            Error::CertExpired { .. }
            | Error::CertNotValidYet { .. }
            | Error::InvalidCertValidity => {
                let ca = self
                    .certificates()
                    .find(|ca| ca.subject.der == issuer.der && !ca.is_in_date(at));
                return out_of_date(ca.filter(|_| leaf.is_in_date(at)).unwrap_or(leaf), at);
            }
            Error::UnknownIssuer if self.certificates().any(spelt_otherwise) => {
                format!(
                    "its issuer's name is not encoded exactly as that CA's own in {file}; have it \
                     issued anew"
                )
            }
            Error::UnknownIssuer => {
                format!(
                    "no chain leads from its issuer ({issuer}) to an anchor in {file}; that file \
                     must list every CA of the chain"
                )
            }
            Error::InvalidSignatureForPublicKey => {
                format!(
                    "a signature in its chain does not verify; it was altered, or its CA only \
                     shares a name with one in {file}"
                )
            }
            Error::EndEntityUsedAsCa => {
                "a certificate above it is no CA, or may not sign certificates".into()
            }
            Error::PathLenConstraintViolated => "its chain is longer than a CA in it allows".into(),
            Error::NameConstraintViolation => "a CA above it has name constraints that it breaks, \
                                               or that cover directory names"
                .into(),
            Error::UnsupportedCriticalExtension => {
                "its chain has a critical extension that is not understood".into()
            }
            Error::UnsupportedSignatureAlgorithmContext(_)
            | Error::UnsupportedSignatureAlgorithmForPublicKeyContext(_) => {
                "its chain uses an algorithm that is not accepted, such as SHA-1 or DSA; have it \
                 issued anew"
                    .into()
            }
            other => format!("its chain breaks RFC 5280 ({other}); have it issued anew"),
        };
        untrusted(leaf, &why)
    }
}

/// What the path builder leaves out: `keyCertSign`, and everything about the anchor.
fn check_cas(path: &[Certificate]) -> Result<(), Error> {
    let mut cas_below = 0;
    for ca in path {
        let old_root = ca.is_version_1 && ca.is_self_issued() && path.last() == Some(ca);
        if !(ca.is_ca == Some(true) || old_root) || !ca.may_sign_certificates {
            return Err(Error::EndEntityUsedAsCa);
        } else if ca.path_len.is_some_and(|most| cas_below > most) {
            return Err(Error::PathLenConstraintViolated);
        }
        cas_below += u32::from(!ca.is_self_issued());
    }
    Ok(())
}

struct AnyUsage;

impl ExtendedKeyUsageValidator for AnyUsage {
    fn validate(&self, mut usages: KeyPurposeIdIter<'_, '_>) -> Result<(), Error> {
        usages.try_for_each(|usage| usage.map(drop))
    }
}

fn untrusted(leaf: &Certificate, why: &str) -> Refusal {
    Code::UntrustedCertificate.because(format!(
        "the certificate ({}) is not trusted: {why}",
        leaf.subject
    ))
}

pub fn out_of_date(certificate: &Certificate, at: Timestamp) -> Refusal {
    let subject = &certificate.subject;
    let kind = if certificate.is_ca == Some(true) {
        "CA certificate"
    } else {
        "certificate"
    };
    Code::CertificateExpired.because(if at < certificate.not_before {
        format!(
            "the {kind} ({subject}) is not valid before {}; wait, or check the clocks",
            certificate.not_before
        )
    } else {
        format!(
            "the {kind} ({subject}) expired at {}; have it renewed",
            certificate.not_after
        )
    })
}
