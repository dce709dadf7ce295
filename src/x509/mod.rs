//! Certificates and public keys as data. Whether one is trusted is for `trust` to say.

mod certificate;
mod der;
mod key;
pub mod pem;
mod pkcs7;
mod signed;
mod submitted;

pub use certificate::{Certificate, Subject};
pub use der::{Element, Kind};
pub use key::{KeyKind, PublicKey};
pub use signed::{ALGORITHMS, SignedData};
pub use submitted::read_submitted;
use x509_parser::prelude::{DistributionPointName, GeneralName};

/// The names of a CRL distribution point, for comparing. Some CAs split their CRLs by directory
/// name, not by URI.
pub fn point_names(point: Option<&DistributionPointName<'_>>) -> Vec<String> {
    let name = |name: &GeneralName<'_>| match name {
        GeneralName::URI(uri) => (*uri).to_owned(),
        GeneralName::DirectoryName(name) => hex::encode(name.as_raw()),
        other => format!("{other:?}"),
    };
    match point {
        Some(DistributionPointName::FullName(names)) => names.iter().map(name).collect(),
        Some(relative) => vec![format!("{relative:?}")],
        None => Vec::new(),
    }
}
