use std::fmt;
use std::ops::Deref;
use std::str::FromStr;
use std::sync::Arc;

use x509_parser::asn1_rs::Tag;
use x509_parser::prelude::{
    AttributeTypeAndValue, FromDer, ParsedExtension, X509Certificate, X509Name, X509Version,
};

use super::{PublicKey, SignedData, pem};
use crate::protocol::{Digest, Timestamp, base64, limits, string_form, text};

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
    /// Name constraints, or a critical extension that is not read here. Only the path builder can
    /// judge those.
    pub has_other_constraints: bool,
    /// The names of its CRL distribution points.
    pub crl_points: Vec<String>,
}

/// A distinguished name.
#[derive(Clone, Debug)]
pub struct Subject {
    pub der: Vec<u8>,
    pub common_names: Vec<String>,
    pub organizations: Vec<String>,
    pub units: Vec<String>,
}

impl Subject {
    pub fn read(name: &X509Name<'_>) -> Self {
        Self {
            der: name.as_raw().to_vec(),
            common_names: name.iter_common_name().map(attribute_text).collect(),
            organizations: name.iter_organization().map(attribute_text).collect(),
            units: name
                .iter_organizational_unit()
                .map(attribute_text)
                .collect(),
        }
    }

    /// The common name, unless there are none or several.
    pub fn common_name(&self) -> Option<&str> {
        match self.common_names.as_slice() {
            [name] => Some(name),
            _ => None,
        }
    }
}

impl fmt::Display for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let groups = [
            ("CN", &self.common_names),
            ("OU", &self.units),
            ("O", &self.organizations),
        ];
        let parts = groups
            .iter()
            .flat_map(|(label, values)| values.iter().map(move |value| format!("{label}={value}")));
        f.write_str(&text::escape(&text::clip(
            &parts.collect::<Vec<_>>().join(", "),
            300,
        )))
    }
}

fn attribute_text(attribute: &AttributeTypeAndValue<'_>) -> String {
    let bytes = attribute.as_slice();
    let lossy = |c: Option<char>| c.unwrap_or(char::REPLACEMENT_CHARACTER);
    let decoded: String = match attribute.attr_value().tag() {
        Tag::BmpString => {
            let units = bytes
                .as_chunks()
                .0
                .iter()
                .map(|&unit| u16::from_be_bytes(unit));
            char::decode_utf16(units).map(|c| lossy(c.ok())).collect()
        }
        Tag::UniversalString => bytes
            .as_chunks()
            .0
            .iter()
            .map(|&unit| lossy(char::from_u32(u32::from_be_bytes(unit))))
            .collect(),
        // In practice a TeletexString is Latin-1, where it is not UTF-8.
        Tag::TeletexString if str::from_utf8(bytes).is_err() => {
            bytes.iter().copied().map(char::from).collect()
        }
        _ => String::from_utf8_lossy(bytes).into_owned(),
    };
    text::tidy(&decoded)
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
        let has_other_constraints =
            parsed
                .extensions()
                .iter()
                .any(|extension| match extension.parsed_extension() {
                    ParsedExtension::BasicConstraints(_) | ParsedExtension::KeyUsage(_) => false,
                    ParsedExtension::NameConstraints(_) => true,
                    _ => extension.critical,
                });
        Ok(Self(Arc::new(Fields {
            der: der.to_vec(),
            fingerprint: Digest::of(der),
            subject: Subject::read(parsed.subject()),
            issuer: Subject::read(parsed.issuer()),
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
            has_other_constraints,
            crl_points: crl_points(&parsed),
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
        self.subject.der == self.issuer.der
    }

    pub fn is_issued_by(&self, issuer: &Self) -> bool {
        self.issuer.der == issuer.subject.der
            && SignedData::from_der(&self.der)
                .is_some_and(|signed| signed.is_signed_by(&issuer.key))
    }

    /// The value of the extension with this dotted OID.
    pub fn extension(&self, oid: &str) -> Option<Vec<u8>> {
        let (_, parsed) = X509Certificate::from_der(&self.der).ok()?;
        parsed
            .extensions()
            .iter()
            .find(|extension| extension.oid.to_id_string() == oid)
            .map(|found| found.value.to_vec())
    }
}

fn crl_points(certificate: &X509Certificate<'_>) -> Vec<String> {
    let points = certificate.extensions().iter().filter_map(|extension| {
        match extension.parsed_extension() {
            ParsedExtension::CRLDistributionPoints(points) => Some(points.iter()),
            _ => None,
        }
    });
    points
        .flatten()
        .flat_map(|point| super::point_names(point.distribution_point.as_ref()))
        .collect()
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
