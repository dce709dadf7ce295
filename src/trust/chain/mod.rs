//! Paths from a certificate to the anchors of one CA file.

mod anchors;
mod extensions;
mod first_edition;
mod flaw;
mod name_constraints;
mod policies;
mod search;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};

pub(super) use first_edition::is_issued_by as was_issued_by_in_first_edition;
use flaw::Flaw;

use super::Edition;
use crate::protocol::{Code, Digest, Refusal, Timestamp};
use crate::x509::Certificate;

const REMEMBERED_LEAVES: usize = 4096;

/// The CAs above a certificate, from its issuer to the anchor.
pub type Path = Arc<[Certificate]>;

/// The CAs of one file. Intermediates come from here alone, never with a signature.
pub struct CaFile {
    name: String,
    pool: Pool,
    first_edition: Pool,
    /// Paths whose signatures were checked. Dates and revocation are judged anew each time.
    found: Mutex<HashMap<Search, Vec<Path>>>,
}

/// A leaf's fingerprint, and all else that its paths depend on.
type Search = (Digest, Period, Edition);

/// A stretch of time in which no certificate of a search starts or ends: how many have started, and
/// how many ended. Paths are remembered by it, so that a broker and a replay find the same ones
/// whatever each has looked up before.
type Period = (usize, usize);

/// A file's certificates, by whether a path ends at them.
#[derive(Clone)]
struct Pool {
    anchors: Vec<Certificate>,
    intermediates: Vec<Certificate>,
}

impl Pool {
    fn new(file: &[Certificate], is_anchor: fn(&Certificate, &[Certificate]) -> bool) -> Self {
        let (anchors, intermediates) = file.iter().cloned().partition(|ca| is_anchor(ca, file));
        Self {
            anchors,
            intermediates,
        }
    }

    fn certificates(&self) -> impl Iterator<Item = &Certificate> {
        self.anchors.iter().chain(&self.intermediates)
    }
}

impl CaFile {
    pub fn new(name: &str, certificates: &[Certificate]) -> Self {
        Self {
            name: name.into(),
            pool: Pool::new(certificates, anchors::is_anchor),
            first_edition: Pool::new(certificates, first_edition::is_anchor),
            found: Mutex::default(),
        }
    }

    /// The same anchors, and more CAs that may stand below them.
    pub fn with_intermediates<'a>(&self, cas: impl IntoIterator<Item = &'a Certificate>) -> Self {
        let mut wider = Self {
            name: self.name.clone(),
            pool: self.pool.clone(),
            first_edition: self.first_edition.clone(),
            found: Mutex::default(),
        };
        for ca in cas {
            if !wider.certificates().any(|known| known == ca) {
                wider.pool.intermediates.push(ca.clone());
                wider.first_edition.intermediates.push(ca.clone());
            }
        }
        wider
    }

    pub fn certificates(&self) -> impl Iterator<Item = &Certificate> {
        self.pool.certificates()
    }

    /// The paths of a certificate that may sign statements, as of `at`. With `lapsed`, earlier
    /// times do as well.
    pub fn signer_paths(
        &self,
        leaf: &Certificate,
        at: Timestamp,
        lapsed: bool,
        edition: Edition,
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
        self.paths(leaf, at, lapsed, edition)
    }

    pub fn paths(
        &self,
        leaf: &Certificate,
        at: Timestamp,
        lapsed: bool,
        edition: Edition,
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
        let mut paths = self.remembered_search(leaf, at, edition)?;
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

    fn remembered_search(
        &self,
        leaf: &Certificate,
        at: Timestamp,
        edition: Edition,
    ) -> Result<Vec<Path>, Refusal> {
        let involved = || self.certificates().chain([leaf]);
        let started = involved()
            .filter(|certificate| certificate.not_before <= at)
            .count();
        let ended = involved()
            .filter(|certificate| certificate.not_after < at.whole_seconds())
            .count();
        let key = (leaf.fingerprint, (started, ended), edition);
        let found = || self.found.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(paths) = found().get(&key) {
            return Ok(paths.clone());
        }
        let paths = match edition {
            Edition::First => first_edition::search(&self.first_edition, leaf, at),
            Edition::Second => search::search(&self.pool, leaf, at),
        };
        let paths = paths.map_err(|flaw| self.explain(leaf, &flaw, at))?;
        let mut found = found();
        if found.len() >= REMEMBERED_LEAVES {
            found.clear();
        }
        found.insert(key, paths.clone());
        Ok(paths)
    }

    fn explain(&self, leaf: &Certificate, flaw: &Flaw, at: Timestamp) -> Refusal {
        if *flaw != Flaw::Dates {
            return untrusted(leaf, &flaw.explain(leaf, &self.name));
        }
        let ca = self
            .certificates()
            .find(|ca| ca.subject.matches(&leaf.issuer) && !ca.is_in_date(at));
        out_of_date(ca.filter(|_| leaf.is_in_date(at)).unwrap_or(leaf), at)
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
