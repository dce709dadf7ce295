use std::collections::HashMap;

use x509_parser::num_bigint::BigUint;
use x509_parser::oid_registry::OID_X509_EXT_DELTA_CRL_INDICATOR;
use x509_parser::prelude::{CertificateRevocationList, FromDer, ParsedExtension, ReasonCode};

use crate::protocol::{Digest, Span, Timestamp};
use crate::x509::{self, Certificate, SignedData, Subject, pem};

/// A certificate revocation list. Reading one does not verify it.
#[derive(Debug)]
pub struct Crl {
    pub der: Vec<u8>,
    pub digest: Digest,
    pub issuer: Subject,
    pub this_update: Timestamp,
    pub next_update: Option<Timestamp>,
    number: Option<BigUint>,
    /// Each listed serial, and whether it is only on hold.
    listed: HashMap<Vec<u8>, bool>,
    pub scope: Scope,
}

/// Which of its issuer's certificates a CRL speaks for.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Scope {
    points: Vec<String>,
    /// It leaves out people's certificates, or some reasons for revoking them.
    partial: bool,
}

impl Crl {
    pub fn read_all(bytes: &[u8]) -> Result<Vec<Self>, String> {
        let documents = pem::read(bytes, &["X509 CRL", "CRL"])?;
        if documents.is_empty() {
            return Err("it holds no CRL".into());
        }
        documents.into_iter().map(Self::from_der).collect()
    }

    pub fn from_der(der: Vec<u8>) -> Result<Self, String> {
        let (_, list) = CertificateRevocationList::from_der(&der).map_err(|_| "it is not a well-formed CRL")?;
        let unknown =
            |oid| format!("the CRL has the critical extension {oid}, which is not understood; use a full, direct CRL");
        let mut scope = Scope::default();
        for extension in list.extensions() {
            match extension.parsed_extension() {
                ParsedExtension::IssuingDistributionPoint(point) if !point.indirect_crl => {
                    scope.points = x509::point_names(point.distribution_point.as_ref());
                    scope.partial = point.only_contains_ca_certs
                        || point.only_contains_attribute_certs
                        || point.only_some_reasons.is_some();
                }
                // A delta says nothing of what its base lists, even if its issuer forgot to mark it critical.
                _ if extension.oid == OID_X509_EXT_DELTA_CRL_INDICATOR => {
                    return Err("it is a delta CRL; use the full one".into());
                }
                _ if extension.critical => return Err(unknown(extension.oid.to_id_string())),
                _ => {}
            }
        }
        let mut listed = HashMap::new();
        for entry in list.iter_revoked_certificates() {
            let is_reason = |parsed: &_| matches!(parsed, &ParsedExtension::ReasonCode(_));
            if let Some(extension) = entry.extensions().iter().find(|e| e.critical && !is_reason(e.parsed_extension()))
            {
                return Err(unknown(extension.oid.to_id_string()));
            }
            let on_hold = entry.reason_code().is_some_and(|(_, reason)| reason == ReasonCode::CertificateHold);
            *listed.entry(entry.raw_serial().to_vec()).or_insert(true) &= on_hold;
        }
        Ok(Self {
            digest: Digest::of(&der),
            issuer: Subject::read(list.issuer()),
            this_update: Timestamp::from_seconds(list.last_update().timestamp()),
            next_update: list.next_update().map(|time| Timestamp::from_seconds(time.timestamp())),
            number: list.crl_number().cloned(),
            listed,
            scope,
            der: der.clone(),
        })
    }

    pub fn is_issued_by(&self, ca: &Certificate) -> bool {
        self.issuer.der == ca.subject.der
            && ca.may_sign_crls
            && SignedData::from_der(&self.der).is_some_and(|signed| signed.is_signed_by(&ca.key))
    }

    /// Larger is newer. Within one second the number decides, and then the longer list.
    pub fn recency(&self) -> impl Ord {
        (self.this_update, &self.number, self.listed.len())
    }

    pub fn has_started(&self, now: Timestamp) -> bool {
        self.this_update <= now + Span::CLOCK_SKEW
    }

    /// One that names no end is never current: withholding its successor would go unnoticed for ever.
    pub fn is_current(&self, now: Timestamp) -> bool {
        self.has_started(now) && self.next_update.is_some_and(|end| now <= end)
    }

    pub fn lists(&self, serial: &[u8]) -> bool {
        self.listed.contains_key(serial)
    }

    /// The serials that are revoked for good.
    pub fn revoked(&self) -> impl Iterator<Item = &Vec<u8>> {
        self.listed.iter().filter(|(_, on_hold)| !**on_hold).map(|(serial, _)| serial)
    }

    /// Whether its silence about `leaf` means anything. step-ca's CRL names a distribution point while its leaves
    /// name none, so only a leaf that names another point is outside it.
    pub fn covers(&self, leaf: &Certificate) -> bool {
        let Scope { points, partial } = &self.scope;
        !partial
            && (points.is_empty()
                || leaf.crl_points.is_empty()
                || leaf.crl_points.iter().any(|point| points.contains(point)))
    }
}
