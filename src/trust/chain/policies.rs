//! Certificate policies (RFC 5280, 6.1), for a verifier to whom any policy will do. pkix-path works
//! out the policy tree.
//!
//! It is given an outline of each certificate, with just what that algorithm reads: the policy
//! extensions, and whether the certificate is self-issued. For it cannot read every sound
//! certificate (OIDs under 2.25, some string types), and all else has been judged already.

use std::collections::HashMap;

use pkix_path::{Error, SignatureVerifier, TrustAnchor, ValidationPolicy};
use x509_cert::der::Decode;
use x509_cert::ext::pkix::{InhibitAnyPolicy, PolicyConstraints};
use x509_cert::spki::{AlgorithmIdentifierRef, SubjectPublicKeyInfoRef};

use super::Flaw;
use super::extensions::{INHIBIT_ANY_POLICY, Link, POLICIES, POLICY_CONSTRAINTS, POLICY_MAPPINGS};
use crate::x509::element::{Element, OID, SEQUENCE, sequence_of};

/// 2.5.29.32.0.
const ANY_POLICY: &[u8] = b"\x06\x04\x55\x1d\x20\x00";

/// Every outline is valid for just this second.
const TIME: &[u8] = b"\x17\x0d000101000000Z";
const UNIX_TIME: u64 = 946_684_800;

type Outline = x509_cert::Certificate;

/// `links` run from the anchor to the leaf.
pub fn check(links: &[Link<'_>]) -> Result<(), Flaw> {
    let Some((anchor, below)) = links.split_first() else {
        return Ok(());
    };
    // A CA's constraints bind whether or not its root is listed above it.
    let anchor_binds = anchor.get(POLICY_CONSTRAINTS).is_some();
    let anchor_binds = anchor_binds || anchor.get(INHIBIT_ANY_POLICY).is_some();
    let judged = if anchor_binds { links } else { below };
    // Nothing else can make the algorithm fail.
    let can_fail = |link: &Link<'_>| {
        link.get(POLICY_CONSTRAINTS).is_some() || link.get(POLICY_MAPPINGS).is_some()
    };
    if !judged.iter().any(can_fail) {
        return Ok(());
    }
    let mut outliner = Outliner::default();
    let outlines = judged.iter().enumerate().map(|(depth, link)| {
        let is_anchor = anchor_binds && depth == 0;
        let is_ca = depth + 1 < judged.len();
        outliner.outline(link, is_anchor, is_ca)
    });
    let malformed = || Flaw::Malformed("certificate policies");
    let mut outlines: Vec<Outline> = outlines.collect::<Option<_>>().ok_or_else(malformed)?;
    let top = &outlines.first().ok_or_else(malformed)?.tbs_certificate;
    let anchor = TrustAnchor::new(top.issuer.clone(), top.subject_public_key_info.clone());
    outlines.reverse();
    let mut settings = ValidationPolicy::new(UNIX_TIME);
    settings.enforce_key_usage = false;
    match pkix_path::validate_path(&outlines, &[anchor], &settings, &Unsigned) {
        Ok(_) => Ok(()),
        Err(Error::PolicyViolation { .. }) => Err(Flaw::NoPolicy),
        Err(other) => Err(Flaw::Other(other.to_string())),
    }
}

/// An outline has no signature. The search has verified that of its certificate.
struct Unsigned;

impl SignatureVerifier for Unsigned {
    fn verify_signature(
        &self,
        _: AlgorithmIdentifierRef<'_>,
        _: SubjectPublicKeyInfoRef<'_>,
        _: &[u8],
        _: &[u8],
    ) -> Result<(), signature::Error> {
        Ok(())
    }
}

/// Gives each policy of one path a short OID. Only which policies are the same matters.
#[derive(Default)]
struct Outliner<'a> {
    numbers: HashMap<&'a [u8], u64>,
    /// The serial of the last outline, and the one letter that is its name.
    serial: u8,
    name: u8,
}

impl<'a> Outliner<'a> {
    fn outline(&mut self, link: &Link<'a>, is_anchor: bool, is_ca: bool) -> Option<Outline> {
        let basic_constraints = sequence_of(is_ca.then_some(&b"\x01\x01\xff"[..]));
        let mut extensions = vec![extension(19, &basic_constraints)];
        if let Some(der) = link.get(POLICIES) {
            extensions.push(extension(32, &self.policies(der)?));
        } else if is_anchor {
            let any = sequence_of([ANY_POLICY]);
            extensions.push(extension(32, &sequence_of([&*any])));
        }
        if let Some(der) = link.get(POLICY_MAPPINGS) {
            extensions.push(extension(33, &self.mappings(der)?));
        }
        if let Some(der) = link.get(POLICY_CONSTRAINTS) {
            PolicyConstraints::from_der(der).ok()?;
            extensions.push(extension(36, der));
        }
        if let Some(der) = link.get(INHIBIT_ANY_POLICY) {
            InhibitAnyPolicy::from_der(der).ok()?;
            extensions.push(extension(54, der));
        }
        let issuer = self.name;
        self.name += u8::from(!link.certificate.is_self_issued());
        self.serial += 1;
        Outline::from_der(&certificate(self.serial, issuer, self.name, &extensions)).ok()
    }

    /// Without their qualifiers, which decide nothing.
    fn policies(&mut self, der: &'a [u8]) -> Option<Vec<u8>> {
        let mut policies = Vec::new();
        for policy in Element::sequence(der)? {
            let id = self.short_oid(*policy.children(SEQUENCE)?.first()?)?;
            policies.push(sequence_of([&*id]));
        }
        Some(sequence_of(policies.iter().map(Vec::as_slice)))
    }

    fn mappings(&mut self, der: &'a [u8]) -> Option<Vec<u8>> {
        let mut mappings = Vec::new();
        for mapping in Element::sequence(der)? {
            let [from, to] = mapping.children(SEQUENCE)?[..] else {
                return None;
            };
            let from = self.short_oid(from)?;
            let to = self.short_oid(to)?;
            mappings.push(sequence_of([&*from, &*to]));
        }
        Some(sequence_of(mappings.iter().map(Vec::as_slice)))
    }

    fn short_oid(&mut self, policy: Element<'a>) -> Option<Vec<u8>> {
        if policy.tag != OID {
            return None;
        } else if policy.encoded == ANY_POLICY {
            return Some(ANY_POLICY.into());
        }
        let next = self.numbers.len().try_into().ok()?;
        let number = *self.numbers.entry(policy.content).or_insert(next);
        Some(oid(&[1, 2, 3, 4, number]))
    }
}

fn oid(arcs: &[u64]) -> Vec<u8> {
    let oid = yasna::models::ObjectIdentifier::from_slice(arcs);
    yasna::construct_der(|writer| writer.write_oid(&oid))
}

/// The extension 2.5.29.`number`.
fn extension(number: u64, value: &[u8]) -> Vec<u8> {
    let value = yasna::construct_der(|writer| writer.write_bytes(value));
    sequence_of([&*oid(&[2, 5, 29, number]), &*value])
}

/// A certificate with these extensions, and blanks for all else.
fn certificate(serial: u8, issuer: u8, subject: u8, extensions: &[Vec<u8>]) -> Vec<u8> {
    const VERSION_3: &[u8] = b"\xa0\x03\x02\x01\x02";
    const COMMON_NAME: &[u8] = b"\x30\x0c\x31\x0a\x30\x08\x06\x03\x55\x04\x03\x0c\x01";
    const NO_BITS: &[u8] = b"\x03\x01\x00";
    let algorithm = sequence_of([&*oid(&[1, 2, 3, 4])]);
    let name = |letter: u8| [COMMON_NAME, &[b'a' + letter]].concat();
    let extensions = sequence_of(extensions.iter().map(Vec::as_slice));
    let extensions = yasna::construct_der(|writer| {
        writer.write_tagged(yasna::Tag::context(3), |inner| inner.write_der(&extensions));
    });
    let body = sequence_of([
        VERSION_3,
        &[2, 1, serial],
        &algorithm,
        &name(issuer),
        &sequence_of([TIME, TIME]),
        &name(subject),
        &sequence_of([&algorithm, NO_BITS]),
        &extensions,
    ]);
    sequence_of([&body, &algorithm, NO_BITS])
}
