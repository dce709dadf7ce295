//! Tells what a piece of DER is by its outline, without parsing it in depth.

use std::fmt;

use x509_parser::asn1_rs::{Any, FromBer};

pub use super::element::{OID, SEQUENCE};

/// The tags `[0]` and `[1]`, constructed.
pub const FIELD_0: u8 = 0xa0;
pub const FIELD_1: u8 = 0xa1;
const INTEGER: u8 = 0x02;
const BIT_STRING: u8 = 0x03;
const OCTET_STRING: u8 = 0x04;
const UTC_TIME: u8 = 0x17;
const GENERALIZED_TIME: u8 = 0x18;

/// What a file may hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Certificate,
    Crl,
    Request,
    PrivateKey,
    EncryptedKey,
    SshKey,
    PublicKey,
    Parameters,
    /// PKCS#7: `.p7b` and `.p7c`.
    Bundle,
    /// PKCS#12: `.pfx` and `.p12`.
    Archive,
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Certificate => "certificate",
            Self::Crl => "CRL",
            Self::Request => "certificate request",
            Self::PrivateKey => "private key",
            Self::EncryptedKey => "encrypted private key",
            Self::SshKey => "OpenSSH private key",
            Self::PublicKey => "public key",
            Self::Parameters => "set of key parameters",
            Self::Bundle => "PKCS#7 bundle",
            Self::Archive => "PKCS#12 archive",
        })
    }
}

impl Kind {
    pub fn of(der: &[u8]) -> Option<Self> {
        let (outer, _) = BerElement::first(der)?;
        let (first, _) = BerElement::first(outer.content)?;
        Some(match outline(outer.content).as_slice() {
            [OID, FIELD_0] => Self::Bundle,
            [INTEGER, SEQUENCE, ..] if first.content == [3] => Self::Archive,
            [INTEGER, SEQUENCE, OCTET_STRING, ..]
            | [INTEGER, OCTET_STRING, ..]
            | [INTEGER, INTEGER, INTEGER, INTEGER, ..] => Self::PrivateKey,
            [SEQUENCE, OCTET_STRING] => Self::EncryptedKey,
            [SEQUENCE, BIT_STRING] => Self::PublicKey,
            [SEQUENCE, SEQUENCE, BIT_STRING] => return Self::of_signed(first.content),
            _ => return None,
        })
    }

    fn of_signed(fields: &[u8]) -> Option<Self> {
        match outline(fields).as_slice() {
            [FIELD_0, INTEGER, ..] | [INTEGER, SEQUENCE, SEQUENCE, SEQUENCE, SEQUENCE] => {
                Some(Self::Certificate)
            }
            [INTEGER, SEQUENCE, SEQUENCE, UTC_TIME | GENERALIZED_TIME, ..]
            | [SEQUENCE, SEQUENCE, UTC_TIME | GENERALIZED_TIME, ..] => Some(Self::Crl),
            [INTEGER, SEQUENCE, SEQUENCE, FIELD_0] => Some(Self::Request),
            _ => None,
        }
    }
}

/// The tags of the first five elements, which are enough to tell the kinds apart.
fn outline(mut bytes: &[u8]) -> Vec<u8> {
    let mut tags = Vec::new();
    while tags.len() < 5
        && let Some((element, rest)) = BerElement::first(bytes)
    {
        tags.push(element.tag);
        bytes = rest;
    }
    tags
}

/// One ASN.1 value of a container. Lengths may be indefinite, as Java and NSS write them. What is
/// signed is read as a strict [`Element`](super::element::Element) instead.
#[derive(Clone, Copy)]
pub struct BerElement<'a> {
    pub tag: u8,
    pub whole: &'a [u8],
    pub content: &'a [u8],
}

impl<'a> BerElement<'a> {
    /// The value at the start of `bytes`, and what follows it.
    pub fn first(bytes: &'a [u8]) -> Option<(Self, &'a [u8])> {
        let (rest, value) = Any::from_ber(bytes).ok()?;
        let element = Self {
            tag: *bytes.first()?,
            whole: bytes.get(..bytes.len() - rest.len())?,
            content: value.data,
        };
        Some((element, rest))
    }

    /// The values inside this one, unless it holds anything else.
    pub fn children(self) -> Option<Vec<Self>> {
        let mut children = Vec::new();
        let mut bytes = self.content;
        while !bytes.is_empty() {
            let (child, rest) = Self::first(bytes)?;
            children.push(child);
            bytes = rest;
        }
        Some(children)
    }
}

/// Splits `bytes` if they are nothing but sequences. A line ending that an editor added is passed
/// over.
pub fn split(mut bytes: &[u8]) -> Option<Vec<&[u8]>> {
    let mut documents = Vec::new();
    while bytes.first() == Some(&SEQUENCE) {
        let (document, rest) = BerElement::first(bytes)?;
        documents.push(document.whole);
        bytes = rest.trim_ascii_start();
    }
    (bytes.is_empty() && !documents.is_empty()).then_some(documents)
}

/// The kind of a DER document that stands in the middle of text, as `cat a.pem b.cer` leaves it.
pub fn find_embedded(bytes: &[u8]) -> Option<Kind> {
    /// Bounds the work on a file that is made of false starts.
    const MOST_STARTS: usize = 64;
    let pairs = bytes.windows(2).enumerate();
    let starts = pairs.filter(|(_, pair)| matches!(pair, [SEQUENCE, 0x81..=0x83]));
    starts
        .take(MOST_STARTS)
        .find_map(|(at, _)| Kind::of(bytes.get(at..)?))
}
