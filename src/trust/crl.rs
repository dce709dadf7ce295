use std::collections::HashMap;

use x509_parser::num_bigint::BigUint;
use x509_parser::oid_registry::OID_X509_EXT_DELTA_CRL_INDICATOR;
use x509_parser::prelude::{CertificateRevocationList, FromDer, ParsedExtension, ReasonCode};

use crate::protocol::{Digest, Span, Timestamp};
use crate::x509::{self, Certificate, SignedData, Subject, pem};

/// RFC 5280, 5.2.6: a full CRL says with it that delta CRLs follow.
const FRESHEST_CRL: &str = "2.5.29.46";

#[derive(Debug, thiserror::Error)]
pub enum CrlError {
    #[error("{0}")]
    Container(String),
    #[error("it holds no CRL")]
    Empty,
    #[error("it is not a well-formed CRL")]
    Malformed,
    #[error(
        "the CRL has the critical extension {0}, which is not understood; use a full, direct CRL"
    )]
    CriticalExtension(String),
}

/// A certificate revocation list. Reading one does not verify it.
#[derive(Debug)]
pub struct Crl {
    pub der: Vec<u8>,
    pub digest: Digest,
    pub issuer: Subject,
    pub this_update: Timestamp,
    pub next_update: Option<Timestamp>,
    number: Option<BigUint>,
    listed: HashMap<Vec<u8>, Listing>,
    pub scope: Scope,
    /// Whether its issuer publishes later revocations in delta CRLs.
    pub names_a_delta: bool,
}

/// What a CRL says of a certificate, mildest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Listing {
    OnHold,
    /// Another certificate has taken its place, and its key is still good.
    Superseded,
    /// Its purpose or its CA has come to an end.
    Retired,
    Revoked,
}

/// Which of its issuer's certificates a CRL speaks for.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Scope {
    points: Vec<String>,
    /// It leaves out people's certificates, or some reasons for revoking them.
    partial: bool,
    /// It lists only what has changed since a full CRL.
    pub is_delta: bool,
}

impl Scope {
    fn read(list: &CertificateRevocationList<'_>) -> Result<Self, CrlError> {
        let mut scope = Self::default();
        for extension in list.extensions() {
            match extension.parsed_extension() {
                ParsedExtension::IssuingDistributionPoint(point) if !point.indirect_crl => {
                    scope.points = x509::point_names(point.distribution_point.as_ref());
                    scope.partial = point.only_contains_ca_certs
                        || point.only_contains_attribute_certs
                        || point.only_some_reasons.is_some();
                }
                // A delta is one even if its issuer forgot to mark that critical.
                _ if extension.oid == OID_X509_EXT_DELTA_CRL_INDICATOR => scope.is_delta = true,
                _ if extension.critical => {
                    return Err(CrlError::CriticalExtension(extension.oid.to_id_string()));
                }
                _ => {}
            }
        }
        Ok(scope)
    }
}

fn read_listings(
    list: &CertificateRevocationList<'_>,
    is_delta: bool,
) -> Result<HashMap<Vec<u8>, Listing>, CrlError> {
    let mut listed = HashMap::new();
    for entry in list.iter_revoked_certificates() {
        let is_reason = |parsed: &_| matches!(parsed, &ParsedExtension::ReasonCode(_));
        if let Some(extension) = entry
            .extensions()
            .iter()
            .find(|e| e.critical && !is_reason(e.parsed_extension()))
        {
            return Err(CrlError::CriticalExtension(extension.oid.to_id_string()));
        }
        let listing = match entry.reason_code().map(|(_, reason)| reason) {
            // It lifts a hold, which here lasts until a full CRL has dropped it too.
            Some(ReasonCode::RemoveFromCRL) if is_delta => continue,
            Some(ReasonCode::CertificateHold) => Listing::OnHold,
            Some(ReasonCode::Superseded) => Listing::Superseded,
            Some(ReasonCode::CessationOfOperation | ReasonCode::CACompromise) => Listing::Retired,
            _ => Listing::Revoked,
        };
        let known = listed.entry(entry.raw_serial().to_vec()).or_insert(listing);
        *known = listing.max(*known);
    }
    Ok(listed)
}

impl Crl {
    pub fn read_all(bytes: &[u8]) -> Result<Vec<Self>, CrlError> {
        let documents = pem::read(bytes, crate::x509::Kind::Crl)
            .map_err(|why| CrlError::Container(why.into()))?;
        if documents.is_empty() {
            return Err(CrlError::Empty);
        }
        documents.into_iter().map(Self::from_der).collect()
    }

    pub fn from_der(der: Vec<u8>) -> Result<Self, CrlError> {
        let (_, list) =
            CertificateRevocationList::from_der(&der).map_err(|_| CrlError::Malformed)?;
        let scope = Scope::read(&list)?;
        Ok(Self {
            digest: Digest::of(&der),
            issuer: Subject::read(list.issuer()),
            this_update: Timestamp::from_seconds(list.last_update().timestamp()),
            next_update: list
                .next_update()
                .map(|time| Timestamp::from_seconds(time.timestamp())),
            number: list.crl_number().cloned(),
            listed: read_listings(&list, scope.is_delta)?,
            names_a_delta: list
                .extensions()
                .iter()
                .any(|extension| extension.oid.to_id_string() == FRESHEST_CRL),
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

    /// One that names no end is never current: withholding its successor would go unnoticed for
    /// ever.
    pub fn is_current(&self, now: Timestamp) -> bool {
        self.has_started(now) && self.next_update.is_some_and(|end| now <= end)
    }

    pub fn lists(&self, serial: &[u8]) -> bool {
        self.listed.contains_key(serial)
    }

    /// The serials that are revoked for good.
    pub fn revoked(&self) -> impl Iterator<Item = &Vec<u8>> {
        self.listed
            .iter()
            .filter(|(_, listing)| **listing != Listing::OnHold)
            .map(|(serial, _)| serial)
    }

    pub fn holds(&self, serial: &[u8]) -> bool {
        self.listed.get(serial) == Some(&Listing::OnHold)
    }

    /// Whether it revokes the certificate for a reason that casts doubt on its key.
    pub fn revokes_key_of(&self, certificate: &Certificate) -> bool {
        self.issuer.der == certificate.issuer.der
            && self.listed.get(&certificate.serial) > Some(&Listing::Superseded)
    }

    /// Whether its reason is one that a CA gives when it closes down.
    pub fn retires(&self, certificate: &Certificate) -> bool {
        self.listed.get(&certificate.serial) == Some(&Listing::Retired)
    }

    /// Whether this is a full CRL that has taken in all that `delta` says.
    pub fn replaces(&self, delta: &Self) -> bool {
        let is_later = (self.this_update, &self.number) >= (delta.this_update, &delta.number);
        !self.scope.is_delta
            && !self.scope.partial
            && self.scope.points == delta.scope.points
            && is_later
    }

    /// Whether its silence about `leaf` means anything. step-ca's CRL names a distribution point
    /// while its leaves name none, so only a leaf that names another point is outside it.
    pub fn covers(&self, leaf: &Certificate) -> bool {
        let Scope {
            points,
            partial,
            is_delta,
        } = &self.scope;
        !partial
            && !is_delta
            && (points.is_empty()
                || leaf.crl_points.is_empty()
                || leaf.crl_points.iter().any(|point| points.contains(point)))
    }
}
