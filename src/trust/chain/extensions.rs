//! The extensions that a path is judged by.

use std::collections::HashMap;

use super::Flaw;
use crate::x509::element::{Element, OID};
use crate::x509::{Certificate, Extension};

pub const KEY_USAGE: &str = "2.5.29.15";
pub const ALTERNATIVE_NAMES: &str = "2.5.29.17";
pub const BASIC_CONSTRAINTS: &str = "2.5.29.19";
pub const NAME_CONSTRAINTS: &str = "2.5.29.30";
const CRL_POINTS: &str = "2.5.29.31";
pub const POLICIES: &str = "2.5.29.32";
pub const POLICY_MAPPINGS: &str = "2.5.29.33";
pub const POLICY_CONSTRAINTS: &str = "2.5.29.36";
const PURPOSES: &str = "2.5.29.37";
pub const INHIBIT_ANY_POLICY: &str = "2.5.29.54";
/// Certificate Transparency's, which restricts nothing.
const TIMESTAMPS: &str = "1.3.6.1.4.1.11129.2.4.2";

const UNDERSTOOD: [&str; 11] = [
    KEY_USAGE,
    ALTERNATIVE_NAMES,
    BASIC_CONSTRAINTS,
    NAME_CONSTRAINTS,
    CRL_POINTS,
    POLICIES,
    POLICY_MAPPINGS,
    POLICY_CONSTRAINTS,
    PURPOSES,
    INHIBIT_ANY_POLICY,
    TIMESTAMPS,
];

/// A certificate of a path, with the extensions that are understood.
pub struct Link<'a> {
    pub certificate: &'a Certificate,
    values: HashMap<String, &'a [u8]>,
}

impl<'a> Link<'a> {
    /// An anchor is trusted because it is listed, so what is not understood in it is passed over.
    pub fn read(certificate: &'a Certificate, is_anchor: bool) -> Result<Self, Flaw> {
        let mut values = HashMap::new();
        for extension in certificate.extensions() {
            let Extension {
                oid,
                is_critical,
                value,
            } = extension;
            if !UNDERSTOOD.contains(&oid.as_str()) {
                if is_critical && !is_anchor {
                    return Err(Flaw::CriticalExtension(oid));
                }
            } else if values
                .insert(oid, value)
                .is_some_and(|first| first != value)
            {
                return Err(Flaw::Malformed("extensions, of which one comes twice"));
            }
        }
        let link = Self {
            certificate,
            values,
        };
        // No purpose stands for signing a statement, so any will do.
        if !is_anchor && !link.get(PURPOSES).is_none_or(is_list_of_oids) {
            return Err(Flaw::Malformed("extended key usage"));
        }
        Ok(link)
    }

    pub fn get(&self, oid: &str) -> Option<&'a [u8]> {
        self.values.get(oid).copied()
    }
}

fn is_list_of_oids(der: &[u8]) -> bool {
    let list = Element::sequence(der).unwrap_or_default();
    !list.is_empty() && list.iter().all(|element| element.tag == OID)
}
