use std::collections::HashMap;
use std::sync::{Mutex, PoisonError};

use x509_parser::num_bigint::BigUint;
use x509_parser::oid_registry::OID_X509_EXT_DELTA_CRL_INDICATOR;
use x509_parser::prelude::{FromDer, ParsedExtension, ReasonCode, RevokedCertificate, TbsCertList};

use super::serials::Serials;
use crate::protocol::{Digest, Span, Timestamp, buffer};
use crate::x509::element::{Element, SEQUENCE, sequence_of};
use crate::x509::{ALL_REASONS, Certificate, Point, PointName, SignedData, Subject, pem};

/// RFC 5280, 5.2.6: a full CRL says with it that delta CRLs follow.
const FRESHEST_CRL: &str = "2.5.29.46";
/// Active Directory numbers its CA's keys with it, and keeps a CRL for each.
const CA_VERSION: &str = "1.3.6.1.4.1.311.21.1";
/// UTCTime and GeneralizedTime.
const TIMES: [u8; 2] = [0x17, 0x18];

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
    serials: Serials,
    /// One for each of `serials`.
    listings: Vec<Listing>,
    pub scope: Scope,
    /// Whether its issuer publishes later revocations in delta CRLs.
    pub names_a_delta: bool,
    /// Whether it leaves out what its issuer's other keys have signed.
    pub is_for_one_key: bool,
    /// Whether the key with each pin has signed it. Finding out means hashing all of it.
    signers: Mutex<HashMap<Digest, bool>>,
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
#[derive(Debug, PartialEq, Eq)]
pub struct Scope {
    point: Point,
    leaves_out_people: bool,
    /// It lists only what has changed since a full CRL.
    pub is_delta: bool,
}

impl Scope {
    fn read(list: &TbsCertList<'_>, issuer: &Subject) -> Result<Self, CrlError> {
        let mut scope = Self {
            point: Point::EVERYWHERE,
            leaves_out_people: false,
            is_delta: false,
        };
        for extension in list.extensions() {
            match extension.parsed_extension() {
                ParsedExtension::IssuingDistributionPoint(point) if !point.indirect_crl => {
                    // One that cannot be read still revokes, but is current for nobody.
                    let unread = (Point::EVERYWHERE, false);
                    let (point, is_for_people) =
                        Point::of_crl(extension.value, issuer).unwrap_or(unread);
                    scope.point = point;
                    scope.leaves_out_people = !is_for_people;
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

/// The signed part without its entries, and those. Parsed all at once, they would take twenty times
/// their size.
fn split_off_entries(der: &[u8]) -> Option<(Vec<u8>, &[u8])> {
    let mut fields = Element::sequence(SignedData::from_der(der)?.body())?;
    let after_dates = fields
        .iter()
        .rposition(|field| TIMES.contains(&field.tag))?
        + 1;
    let entries = match fields.get(after_dates) {
        Some(Element { tag: SEQUENCE, .. }) => fields.remove(after_dates).content,
        _ => &[],
    };
    let head = sequence_of(fields.iter().map(|field| field.encoded));
    Some((head, entries))
}

/// Each serial once and in order, with the gravest that is said of it.
fn read_entries(mut entries: &[u8], is_delta: bool) -> Result<Vec<(&[u8], Listing)>, CrlError> {
    let mut listed = Vec::new();
    while !entries.is_empty() {
        let (encoded, rest) = Element::first(entries).ok_or(CrlError::Malformed)?;
        entries = rest;
        let (serial, _) = Element::first(encoded.content).ok_or(CrlError::Malformed)?;
        let (_, entry) =
            RevokedCertificate::from_der(encoded.encoded).map_err(|_| CrlError::Malformed)?;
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
        buffer::make_room(&mut listed, 1);
        listed.push((serial.content, listing));
    }
    listed.sort_unstable_by_key(|&(serial, listing)| (serial, std::cmp::Reverse(listing)));
    listed.dedup_by_key(|(serial, _)| *serial);
    Ok(listed)
}

impl Crl {
    /// Every CRL in a file.
    pub fn read_all(bytes: Vec<u8>) -> Result<Vec<Self>, CrlError> {
        // The large ones come as DER, and are not copied.
        if Element::only(&bytes).is_some() && split_off_entries(&bytes).is_some() {
            return Ok(vec![Self::from_der(bytes)?]);
        }
        let documents = pem::read(&bytes, crate::x509::Kind::Crl)
            .map_err(|why| CrlError::Container(why.into()))?;
        drop(bytes);
        if documents.is_empty() {
            return Err(CrlError::Empty);
        }
        documents.into_iter().map(Self::from_der).collect()
    }

    pub fn from_der(der: Vec<u8>) -> Result<Self, CrlError> {
        let (head, entries) = split_off_entries(&der).ok_or(CrlError::Malformed)?;
        let (_, list) = TbsCertList::from_der(&head).map_err(|_| CrlError::Malformed)?;
        let issuer = Subject::read(&list.issuer);
        let scope = Scope::read(&list, &issuer)?;
        let listed = read_entries(entries, scope.is_delta)?;
        let extensions = || list.extensions().iter();
        let has = |oid| extensions().any(|extension| extension.oid.to_id_string() == oid);
        let number = extensions().find_map(|extension| match extension.parsed_extension() {
            ParsedExtension::CRLNumber(number) => Some(number.clone()),
            _ => None,
        });
        Ok(Self {
            digest: Digest::of(&der),
            issuer,
            this_update: Timestamp::from_seconds(list.this_update.timestamp()),
            next_update: list
                .next_update
                .map(|time| Timestamp::from_seconds(time.timestamp())),
            number,
            serials: Serials::from_sorted(listed.iter().map(|(serial, _)| *serial)),
            listings: listed.iter().map(|(_, listing)| *listing).collect(),
            names_a_delta: has(FRESHEST_CRL),
            is_for_one_key: has(CA_VERSION),
            scope,
            signers: Mutex::default(),
            der,
        })
    }

    pub fn is_issued_by(&self, ca: &Certificate) -> bool {
        if !self.issuer.matches(&ca.subject) || !ca.may_sign_crls {
            return false;
        }
        let signers = || self.signers.lock().unwrap_or_else(PoisonError::into_inner);
        let known = signers().get(&ca.key.pin).copied();
        known.unwrap_or_else(|| {
            let signed = SignedData::from_der(&self.der);
            let has_signed = signed.is_some_and(|signed| signed.is_signed_by(&ca.key));
            signers().insert(ca.key.pin, has_signed);
            has_signed
        })
    }

    /// Larger is newer. Within one second the number decides, and then the longer list.
    pub fn recency(&self) -> impl Ord {
        (self.this_update, &self.number, self.serials.len())
    }

    pub fn has_started(&self, now: Timestamp) -> bool {
        self.this_update <= now + Span::CLOCK_SKEW
    }

    /// One that names no end is never current: withholding its successor would go unnoticed for
    /// ever.
    pub fn is_current(&self, now: Timestamp) -> bool {
        self.has_started(now) && self.next_update.is_some_and(|end| now <= end)
    }

    fn listing(&self, serial: &[u8]) -> Option<Listing> {
        self.listings.get(self.serials.position(serial)?).copied()
    }

    pub fn lists(&self, serial: &[u8]) -> bool {
        self.listing(serial).is_some()
    }

    /// The serials that are revoked for good, in order.
    pub fn revoked(&self) -> impl Iterator<Item = &[u8]> {
        let listed = self.serials.iter().zip(&self.listings);
        listed
            .filter(|(_, listing)| **listing != Listing::OnHold)
            .map(|(serial, _)| serial)
    }

    pub fn on_hold(&self) -> impl Iterator<Item = &[u8]> {
        let listed = self.serials.iter().zip(&self.listings);
        listed
            .filter(|(_, listing)| **listing == Listing::OnHold)
            .map(|(serial, _)| serial)
    }

    pub fn holds(&self, serial: &[u8]) -> bool {
        self.listing(serial) == Some(Listing::OnHold)
    }

    /// Whether it revokes the certificate for a reason that casts doubt on its key.
    pub fn revokes_key_of(&self, certificate: &Certificate) -> bool {
        self.issuer.matches(&certificate.issuer)
            && self.listing(&certificate.serial) > Some(Listing::Superseded)
    }

    /// Whether its reason is one that a CA gives when it closes down.
    pub fn retires(&self, certificate: &Certificate) -> bool {
        self.listing(&certificate.serial) == Some(Listing::Retired)
    }

    /// Whether this is a full CRL that has taken in all that `delta` says.
    pub fn replaces(&self, delta: &Self) -> bool {
        let is_later = (self.this_update, &self.number) >= (delta.this_update, &delta.number);
        !self.scope.is_delta
            && !self.scope.leaves_out_people
            && self.scope.point.reasons == ALL_REASONS
            && self.scope.point.names == delta.scope.point.names
            && is_later
    }

    /// The reasons for which its silence about `leaf` means that it is not revoked (RFC 5280, 6.3.3).
    pub fn reasons_covered(&self, leaf: &Certificate) -> u16 {
        let own = &self.scope.point;
        if self.scope.leaves_out_people || self.scope.is_delta {
            return 0;
        } else if own.names.is_empty() {
            return own.reasons;
        } else if leaf.crl_points.is_empty() {
            // step-ca's CRL names its URL, while its leaves name no point.
            let is_excused = own.names.iter().any(|name| match name {
                PointName::Uri(_) => true,
                PointName::Directory(name) => *name == leaf.issuer.folded,
                PointName::Other(_) => false,
            });
            return if is_excused { own.reasons } else { 0 };
        }
        let is_its_point = |point: &&Point| point.names.iter().any(|name| own.names.contains(name));
        let points = leaf.crl_points.iter().filter(is_its_point);
        own.reasons & points.fold(0, |reasons, point| reasons | point.reasons)
    }
}
