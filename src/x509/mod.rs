//! Certificates and public keys as data. Whether one is trusted is for `trust` to say.

mod certificate;
mod key;
pub mod pem;
mod signed;

pub use certificate::{Certificate, Subject};
pub use key::{KeyKind, PublicKey, ecdsa_der};
pub use signed::{ALGORITHMS, SignedData};
use x509_parser::prelude::{DistributionPointName, GeneralName};

/// The URIs among the names of a CRL distribution point.
pub fn uris(point: Option<&DistributionPointName<'_>>) -> Vec<String> {
    let Some(DistributionPointName::FullName(names)) = point else { return Vec::new() };
    let uri = |name: &GeneralName<'_>| if let GeneralName::URI(uri) = name { Some(uri.to_string()) } else { None };
    names.iter().filter_map(uri).collect()
}
