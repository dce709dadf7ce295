//! CRL distribution points, which say what part of a CA's certificates a CRL is for (RFC 5280,
//! 4.2.1.13 and 5.2.5). x509-parser takes a point with a relative name for one with none.

use super::element::{Element, SEQUENCE};
use super::{FoldedName, Subject};

/// The eight reasons for revoking, as bits. Bit 0 is unused.
pub const ALL_REASONS: u16 = 0x1fe;

const NAME: u8 = 0xa0;
const FULL_NAME: u8 = 0xa0;
const RELATIVE_NAME: u8 = 0xa1;
const DIRECTORY_NAME: u8 = 0xa4;
const URI: u8 = 0x86;
const CERTIFICATE_REASONS: u8 = 0x81;
const CRL_REASONS: u8 = 0x83;
/// `onlyContainsCACerts`, `indirectCRL` and `onlyContainsAttributeCerts`.
const NOT_FOR_PEOPLE: [u8; 3] = [0x82, 0x84, 0x85];

/// One name of a point. Some CAs split their CRLs by directory name, not by URI.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum PointName {
    Uri(Vec<u8>),
    Directory(FoldedName),
    Other(Vec<u8>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Point {
    pub names: Vec<PointName>,
    pub reasons: u16,
}

impl Point {
    /// That of a CRL which names none.
    pub const EVERYWHERE: Self = Self {
        names: Vec::new(),
        reasons: ALL_REASONS,
    };

    /// The named points in a certificate's `cRLDistributionPoints`.
    pub fn of_certificate(extension: &[u8], issuer: &Subject) -> Option<Vec<Self>> {
        let points = Element::sequence(extension)?.into_iter();
        let read = |point: Element<'_>| {
            Self::read(&point.children(SEQUENCE)?, CERTIFICATE_REASONS, issuer)
        };
        let mut points: Vec<Self> = points.map(read).collect::<Option<_>>()?;
        points.retain(|point| !point.names.is_empty());
        Some(points)
    }

    /// A CRL's `issuingDistributionPoint`, and whether it is for its own issuer's people.
    pub fn of_crl(extension: &[u8], issuer: &Subject) -> Option<(Self, bool)> {
        let fields = Element::sequence(extension)?;
        let rules_out =
            |field: &Element<'_>| NOT_FOR_PEOPLE.contains(&field.tag) && field.content != [0];
        let point = Self::read(&fields, CRL_REASONS, issuer)?;
        Some((point, !fields.iter().any(rules_out)))
    }

    fn read(fields: &[Element<'_>], reasons_tag: u8, issuer: &Subject) -> Option<Self> {
        let mut point = Self::EVERYWHERE;
        for field in fields {
            if field.tag == NAME {
                point.names = names(Element::only(field.content)?, issuer)?;
            } else if field.tag == reasons_tag {
                // The first byte counts the unused bits.
                let byte = |index| {
                    field
                        .content
                        .get(index)
                        .map_or(0, |it: &u8| it.reverse_bits())
                };
                point.reasons = u16::from_le_bytes([byte(1), byte(2)]) & ALL_REASONS;
            }
        }
        Some(point)
    }
}

fn names(point: Element<'_>, issuer: &Subject) -> Option<Vec<PointName>> {
    if let Some(attributes) = point.children(RELATIVE_NAME) {
        let name = issuer.folded.extended(&attributes)?;
        return Some(vec![PointName::Directory(name)]);
    }
    let read = |name: Element<'_>| match name.tag {
        URI => Some(PointName::Uri(name.content.into())),
        DIRECTORY_NAME => FoldedName::read(name.content).map(PointName::Directory),
        _ => Some(PointName::Other(name.encoded.into())),
    };
    point.children(FULL_NAME)?.into_iter().map(read).collect()
}
