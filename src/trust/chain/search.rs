//! Follows names and signatures upward, and judges each path that reaches an anchor (RFC 5280, 6.1).

use std::collections::HashMap;

use super::extensions::Link;
use super::{Flaw, Path, Pool, name_constraints, policies};
use crate::protocol::{Digest, Timestamp};
use crate::x509::{Certificate, SignedData};

/// In CAs, with the anchor.
const LONGEST_PATH: usize = 8;
/// CAs that certify each other give more paths than anyone can try. The limits count work and not
/// time, so that every search for one certificate ends at the same place.
const MOST_STEPS: usize = 20_000;
const MOST_SIGNATURES: usize = 512;
const MOST_PATHS: usize = 128;

/// Paths that hold at `at` or, failing that, those that are sound but for their dates, so that a
/// lapse is told from a forgery.
pub fn search(pool: &Pool, leaf: &Certificate, at: Timestamp) -> Result<Vec<Path>, Flaw> {
    let mut search = Search {
        pool,
        leaf,
        signatures: HashMap::new(),
        steps: 0,
        judged: 0,
        paths: Vec::new(),
        flaw: Flaw::UnknownIssuer,
    };
    if leaf.is_in_date(at) {
        search.climb(&mut Vec::new(), Some(at));
    }
    if search.paths.is_empty() {
        search.climb(&mut Vec::new(), None);
    }
    if search.paths.is_empty() {
        return Err(search.flaw);
    }
    Ok(search.paths)
}

struct Search<'a> {
    pool: &'a Pool,
    leaf: &'a Certificate,
    /// By a certificate's fingerprint and the pin of the key that was tried.
    signatures: HashMap<(Digest, Digest), Result<(), Flaw>>,
    steps: usize,
    judged: usize,
    paths: Vec<Path>,
    flaw: Flaw,
}

impl Search<'_> {
    /// Tries each issuer of the last of `below`. With `at`, only those that are in date then.
    fn climb(&mut self, below: &mut Vec<Certificate>, at: Option<Timestamp>) {
        let child = below.last().unwrap_or(self.leaf).clone();
        let pool = self.pool;
        let anchors = pool.anchors.iter().map(|ca| (ca, true));
        let intermediates = pool.intermediates.iter().map(|ca| (ca, false));
        for (ca, is_anchor) in anchors.chain(intermediates) {
            if !ca.subject.matches(&child.issuer)
                || at.is_some_and(|at| !ca.is_in_date(at))
                || below.iter().any(|known| known.has_name_and_key_of(ca))
            {
                continue;
            }
            self.steps += 1;
            if self.is_spent() {
                return self.note(Flaw::Tangled);
            }
            if let Err(flaw) = self.check_signature(&child, ca) {
                self.note(flaw);
                continue;
            }
            below.push(ca.clone());
            if is_anchor {
                self.judge(below);
            } else if below.len() < LONGEST_PATH {
                self.climb(below, at);
            } else {
                self.note(Flaw::Tangled);
            }
            below.pop();
        }
    }

    fn is_spent(&self) -> bool {
        self.steps > MOST_STEPS
            || self.signatures.len() >= MOST_SIGNATURES
            || self.judged >= MOST_PATHS
    }

    fn note(&mut self, flaw: Flaw) {
        if flaw > self.flaw {
            self.flaw = flaw;
        }
    }

    fn check_signature(&mut self, child: &Certificate, ca: &Certificate) -> Result<(), Flaw> {
        let known = self.signatures.entry((child.fingerprint, ca.key.pin));
        known.or_insert_with(|| verify(child, ca)).clone()
    }

    fn judge(&mut self, path: &[Certificate]) {
        self.judged += 1;
        match check_path(self.leaf, path) {
            Ok(()) => self.paths.push(path.into()),
            Err(flaw) => self.note(flaw),
        }
    }
}

fn verify(child: &Certificate, ca: &Certificate) -> Result<(), Flaw> {
    let signed = SignedData::from_der(&child.der).ok_or(Flaw::Signature)?;
    if !signed.repeats_its_algorithm() {
        Err(Flaw::Signature)
    } else if signed.is_signed_by(&ca.key) {
        Ok(())
    } else if signed.is_strong_with(&ca.key) {
        Err(Flaw::Signature)
    } else {
        Err(Flaw::Algorithm)
    }
}

/// All but signatures, dates and revocation.
fn check_path(leaf: &Certificate, path: &[Certificate]) -> Result<(), Flaw> {
    check_cas(path)?;
    let from_anchor = path.iter().rev().chain([leaf]).enumerate();
    let links = from_anchor.map(|(depth, certificate)| Link::read(certificate, depth == 0));
    let links: Vec<Link<'_>> = links.collect::<Result<_, _>>()?;
    name_constraints::check(&links)?;
    policies::check(&links)
}

/// An anchor is held to this too.
fn check_cas(path: &[Certificate]) -> Result<(), Flaw> {
    let mut cas_below = 0;
    for ca in path {
        let is_old_root = ca.is_version_1 && ca.is_self_issued() && path.last() == Some(ca);
        if !(ca.is_ca == Some(true) || is_old_root) || !ca.may_sign_certificates {
            return Err(Flaw::NotACa);
        } else if ca.path_len.is_some_and(|most| cas_below > most) {
            return Err(Flaw::TooLong);
        }
        cas_below += u32::from(!ca.is_self_issued());
    }
    Ok(())
}
