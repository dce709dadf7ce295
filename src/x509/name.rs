//! Distinguished names: what they say, and when two are the same.

use std::fmt;

use unicode_properties::{GeneralCategory, UnicodeGeneralCategory};
use x509_parser::prelude::{AttributeTypeAndValue, X509Name};

use super::element::{Element, OID, SEQUENCE, SET};
use crate::protocol::{Digest, sha256, text};

const UTF8_STRING: u8 = 12;
const UNIVERSAL_STRING: u8 = 28;
const BMP_STRING: u8 = 30;
/// NumericString, PrintableString, TeletexString, IA5String and VisibleString.
const NARROW_STRINGS: [u8; 5] = [18, 19, 20, 22, 26];

/// A distinguished name.
#[derive(Clone, Debug)]
pub struct Subject {
    pub der: Vec<u8>,
    pub folded: FoldedName,
    pub common_names: Vec<String>,
    pub organizations: Vec<String>,
    pub units: Vec<String>,
    /// Its `emailAddress` attributes.
    pub mailboxes: Vec<String>,
}

/// A distinguished name as it is compared (RFC 5280, 7.1): without regard to string type, case,
/// normal form, spacing, or the order within one RDN. It has a digest for each attribute of each RDN.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FoldedName(Vec<Vec<Digest>>);

impl FoldedName {
    pub fn read(der: &[u8]) -> Option<Self> {
        let rdns = Element::sequence(der)?.into_iter();
        let folded = rdns.map(|rdn| fold_rdn(&rdn.children(SET)?));
        folded.collect::<Option<_>>().map(Self)
    }

    /// This name, with one more RDN of these attributes.
    pub fn extended(&self, attributes: &[Element<'_>]) -> Option<Self> {
        let mut rdns = self.0.clone();
        rdns.push(fold_rdn(attributes)?);
        Some(Self(rdns))
    }

    /// The same for two names only if they are equal. It is stored.
    pub fn digest(&self) -> Digest {
        let of_rdn = |rdn: &Vec<Digest>| {
            let attributes: Vec<u8> = rdn.iter().flat_map(|attribute| attribute.0).collect();
            Digest::of(&attributes).0
        };
        let rdns: Vec<u8> = self.0.iter().flat_map(of_rdn).collect();
        Digest::of(&rdns)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn is_within(&self, subtree: &Self) -> bool {
        self.0.starts_with(&subtree.0)
    }
}

fn fold_rdn(attributes: &[Element<'_>]) -> Option<Vec<Digest>> {
    let folded = attributes.iter().copied().map(fold_attribute);
    let mut folded: Vec<Digest> = folded.collect::<Option<_>>()?;
    folded.sort();
    Some(folded)
}

fn fold_attribute(attribute: Element<'_>) -> Option<Digest> {
    let [kind @ Element { tag: OID, .. }, value] = attribute.children(SEQUENCE)?[..] else {
        return None;
    };
    let Some(mut text) = decode(value.tag, value.content) else {
        return Some(Digest(sha256(&[kind.encoded, b"b", value.encoded])));
    };
    text.retain(|c| !is_ignorable(c));
    let folded = text::fold(&text);
    Some(Digest(sha256(&[kind.encoded, b"t", folded.as_bytes()])))
}

/// RFC 4518, 2.2. Else a character that nobody sees would take a name out of an excluded subtree.
fn is_ignorable(c: char) -> bool {
    let is_listed = matches!(
        c,
        '\u{34f}' | '\u{1806}' | '\u{180b}'..='\u{180d}' | '\u{fe00}'..='\u{fe0f}' | '\u{fffc}'
    );
    let is_format = !c.is_ascii() && c.general_category() == GeneralCategory::Format;
    is_listed || is_format || (c.is_control() && !c.is_whitespace())
}

/// The text of a value, unless it is no string or a broken one.
fn decode(tag: u8, bytes: &[u8]) -> Option<String> {
    match tag {
        UTF8_STRING => String::from_utf8(bytes.to_vec()).ok(),
        BMP_STRING => {
            let (units, []) = bytes.as_chunks() else {
                return None;
            };
            let units = units.iter().map(|&unit| u16::from_be_bytes(unit));
            char::decode_utf16(units).map(Result::ok).collect()
        }
        UNIVERSAL_STRING => {
            let (units, []) = bytes.as_chunks() else {
                return None;
            };
            let points = units.iter().map(|&unit| u32::from_be_bytes(unit));
            points.map(char::from_u32).collect()
        }
        // In practice they hold UTF-8 or Latin-1, whatever their types allow.
        _ if NARROW_STRINGS.contains(&tag) => {
            let latin_1 = |_| bytes.iter().copied().map(char::from).collect();
            Some(String::from_utf8(bytes.to_vec()).unwrap_or_else(latin_1))
        }
        _ => None,
    }
}

fn attribute_text(attribute: &AttributeTypeAndValue<'_>) -> String {
    let bytes = attribute.as_slice();
    let tag = u8::try_from(attribute.attr_value().tag().0).unwrap_or_default();
    let decoded = decode(tag, bytes).unwrap_or_else(|| String::from_utf8_lossy(bytes).into_owned());
    text::tidy(decoded.trim_start_matches('\u{feff}'))
}

impl Subject {
    pub fn read(name: &X509Name<'_>) -> Self {
        let der = name.as_raw();
        let only_itself = || FoldedName(vec![vec![Digest::of(der)]]);
        Self {
            der: der.to_vec(),
            folded: FoldedName::read(der).unwrap_or_else(only_itself),
            common_names: name.iter_common_name().map(attribute_text).collect(),
            organizations: name.iter_organization().map(attribute_text).collect(),
            units: name
                .iter_organizational_unit()
                .map(attribute_text)
                .collect(),
            mailboxes: name.iter_email().map(attribute_text).collect(),
        }
    }

    pub fn matches(&self, other: &Self) -> bool {
        self.folded == other.folded
    }

    /// The common name, unless there are none or several.
    pub fn common_name(&self) -> Option<&str> {
        match self.common_names.as_slice() {
            [name] => Some(name),
            _ => None,
        }
    }

    /// Whether it holds UTF-8 that was taken for Latin-1 and encoded again, as `openssl req` does
    /// without `-utf8`.
    pub fn is_encoded_twice(&self) -> bool {
        let is_garbled = |value: Element<'_>| {
            let text = decode(value.tag, value.content).filter(|text| !text.is_ascii())?;
            let bytes = text.chars().map(|c| u8::try_from(c).ok());
            String::from_utf8(bytes.collect::<Option<_>>()?).ok()
        };
        let rdns = Element::sequence(&self.der).unwrap_or_default();
        let attributes = rdns.into_iter().filter_map(|rdn| rdn.children(SET));
        let mut values = attributes
            .flatten()
            .filter_map(|attribute| attribute.children(SEQUENCE)?.pop());
        values.any(|value| is_garbled(value).is_some())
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
