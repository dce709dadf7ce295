//! DER, one level at a time. It is for what x509-parser reads whole, or reads only as far as it can:
//! a constraint that is cut short without a word would allow too much.

use x509_parser::asn1_rs::{Any, FromDer};

pub const SEQUENCE: u8 = 0x30;
pub const SET: u8 = 0x31;
pub const OID: u8 = 0x06;

#[derive(Clone, Copy, Debug)]
pub struct Element<'a> {
    /// The first byte: class, form and number.
    pub tag: u8,
    pub content: &'a [u8],
    /// With its tag and length.
    pub encoded: &'a [u8],
}

impl<'a> Element<'a> {
    /// The first element of `bytes`, and what follows it.
    pub fn first(bytes: &'a [u8]) -> Option<(Self, &'a [u8])> {
        let (rest, any) = Any::from_der(bytes).ok()?;
        let element = Self {
            tag: *bytes.first()?,
            content: any.data,
            encoded: bytes.get(..bytes.len() - rest.len())?,
        };
        Some((element, rest))
    }

    /// The one element that `bytes` hold.
    pub fn only(bytes: &'a [u8]) -> Option<Self> {
        let (element, rest) = Self::first(bytes)?;
        rest.is_empty().then_some(element)
    }

    /// What is inside, if it has this tag.
    pub fn children(self, tag: u8) -> Option<Vec<Self>> {
        let mut children = Vec::new();
        let mut rest = (self.tag == tag).then_some(self.content)?;
        while !rest.is_empty() {
            let (child, after) = Self::first(rest)?;
            children.push(child);
            rest = after;
        }
        Some(children)
    }

    /// The elements of the one sequence that `bytes` hold.
    pub fn sequence(bytes: &'a [u8]) -> Option<Vec<Self>> {
        Self::only(bytes)?.children(SEQUENCE)
    }
}

/// A sequence of elements that are encoded already.
pub fn sequence_of<'a>(elements: impl IntoIterator<Item = &'a [u8]>) -> Vec<u8> {
    yasna::construct_der(|writer| {
        writer.write_sequence(|sequence| {
            for element in elements {
                sequence.next().write_der(element);
            }
        });
    })
}
