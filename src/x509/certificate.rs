use std::fmt;
use std::ops::Deref;
use std::str::FromStr;
use std::sync::Arc;

use x509_parser::oid_registry::OID_X509_EXT_CRL_DISTRIBUTION_POINTS;
use x509_parser::prelude::{FromDer, X509Certificate, X509Version};

use super::{Point, PublicKey, SignedData, Subject, pem};
use crate::protocol::{Digest, Timestamp, base64, limits, string_form};

/// A parsed certificate, cheap to clone. In JSON it is base64 DER.
#[derive(Clone)]
pub struct Certificate(Arc<Fields>);

pub struct Fields {
    pub der: Vec<u8>,
    pub fingerprint: Digest,
    pub subject: Subject,
    pub issuer: Subject,
    /// The content octets of the serial number.
    pub serial: Vec<u8>,
    pub key: PublicKey,
    pub not_before: Timestamp,
    pub not_after: Timestamp,
    pub is_version_1: bool,
    /// What basicConstraints says, where it is present.
    pub is_ca: Option<bool>,
    pub path_len: Option<u32>,
    pub may_sign: bool,
    pub may_sign_certificates: bool,
    pub may_sign_crls: bool,
    pub crl_points: Vec<Point>,
}

pub struct Extension<'a> {
    /// Dotted.
    pub oid: String,
    pub is_critical: bool,
    pub value: &'a [u8],
}

impl Certificate {
    pub fn from_der(der: &[u8]) -> Result<Self, String> {
        if der.len() > limits::CERTIFICATE_BYTES {
            return Err(format!(
                "a certificate is larger than {}",
                limits::size(limits::CERTIFICATE_BYTES)
            ));
        }
        let malformed = || {
            "it is not a well-formed X.509 certificate; export it again, as PEM or DER".to_owned()
        };
        let (_, parsed) = X509Certificate::from_der(der)
            .ok()
            .filter(|(rest, _)| rest.is_empty())
            .ok_or_else(malformed)?;
        let constraints = parsed
            .basic_constraints()
            .map_err(|_| malformed())?
            .map(|extension| extension.value);
        let usage = parsed
            .key_usage()
            .map_err(|_| malformed())?
            .map(|extension| extension.value);
        let issuer = Subject::read(parsed.issuer());
        Ok(Self(Arc::new(Fields {
            der: der.to_vec(),
            fingerprint: Digest::of(der),
            subject: Subject::read(parsed.subject()),
            serial: parsed.raw_serial().to_vec(),
            key: PublicKey::from_spki(parsed.public_key().raw)?,
            not_before: Timestamp::from_seconds(parsed.validity().not_before.timestamp()),
            not_after: Timestamp::from_seconds(parsed.validity().not_after.timestamp()),
            is_version_1: parsed.version() == X509Version::V1,
            is_ca: constraints.map(|constraints| constraints.ca),
            path_len: constraints.and_then(|constraints| constraints.path_len_constraint),
            may_sign: usage
                .is_none_or(|usage| usage.digital_signature() || usage.non_repudiation()),
            may_sign_certificates: usage.is_none_or(|usage| usage.key_cert_sign()),
            may_sign_crls: usage.is_none_or(|usage| usage.crl_sign()),
            crl_points: crl_points(&parsed, &issuer),
            issuer,
        })))
    }

    /// Every certificate in a file.
    pub fn read_all(bytes: &[u8]) -> Result<Vec<Self>, String> {
        pem::read(bytes, super::Kind::Certificate)?
            .iter()
            .map(|der| Self::from_der(der))
            .collect()
    }

    /// The first certificate in a text that is evidence, such as a receipt's.
    pub fn read(bytes: &[u8]) -> Result<Self, String> {
        Self::from_der(
            pem::read_plain(bytes, super::Kind::Certificate)?
                .first()
                .ok_or("it holds no certificate")?,
        )
    }

    pub fn to_pem(&self) -> String {
        pem::write("CERTIFICATE", &self.der)
    }

    pub fn is_in_date(&self, at: Timestamp) -> bool {
        (self.not_before..=self.not_after).contains(&at.whole_seconds())
    }

    pub fn is_self_issued(&self) -> bool {
        self.subject.matches(&self.issuer)
    }

    pub fn is_issued_by(&self, issuer: &Self) -> bool {
        self.issuer.matches(&issuer.subject)
            && SignedData::from_der(&self.der)
                .is_some_and(|signed| signed.is_signed_by(&issuer.key))
    }

    /// Whether the two are for one CA: the same key, under the same name.
    pub fn has_name_and_key_of(&self, other: &Self) -> bool {
        self.key.pin == other.key.pin && self.subject.matches(&other.subject)
    }

    pub fn extensions(&self) -> Vec<Extension<'_>> {
        // It has been parsed before, so this finds them all.
        let parsed = X509Certificate::from_der(&self.der).ok();
        let all = parsed.iter().flat_map(|(_, parsed)| parsed.extensions());
        all.map(|extension| Extension {
            oid: extension.oid.to_id_string(),
            is_critical: extension.critical,
            value: extension.value,
        })
        .collect()
    }

    /// The value of the extension with this dotted OID.
    pub fn extension(&self, oid: &str) -> Option<Vec<u8>> {
        let found = self.extensions().into_iter().find(|it| it.oid == oid)?;
        Some(found.value.to_vec())
    }
}

fn crl_points(certificate: &X509Certificate<'_>, issuer: &Subject) -> Vec<Point> {
    let mut extensions = certificate.extensions().iter();
    let Some(extension) = extensions.find(|it| it.oid == OID_X509_EXT_CRL_DISTRIBUTION_POINTS)
    else {
        return Vec::new();
    };
    // One that cannot be read stands for a point that no CRL names.
    Point::of_certificate(extension.value, issuer).unwrap_or_else(|| vec![Point::EVERYWHERE])
}

impl Deref for Certificate {
    type Target = Fields;

    fn deref(&self) -> &Fields {
        &self.0
    }
}

impl PartialEq for Certificate {
    fn eq(&self, other: &Self) -> bool {
        self.fingerprint == other.fingerprint
    }
}

impl Eq for Certificate {}

impl fmt::Debug for Certificate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Certificate({})", self.subject)
    }
}

impl fmt::Display for Certificate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&base64::encode(&self.der))
    }
}

impl FromStr for Certificate {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Self::from_der(&base64::decode(text).ok_or("a certificate is not base64")?)
    }
}

string_form!(Certificate, { "type": "string", "contentEncoding": "base64", "description": "An X.509 certificate, DER" });
