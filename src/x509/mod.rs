//! Certificates and public keys as data. Whether one is trusted is for `trust` to say.

mod certificate;
mod der;
pub mod element;
mod key;
mod name;
pub mod pem;
mod pkcs7;
mod point;
mod pss;
mod signed;
mod submitted;

pub use certificate::{Certificate, Extension};
pub use der::{BerElement, Kind};
pub use key::{KeyKind, PublicKey};
pub use name::{FoldedName, Subject};
pub use point::{ALL_REASONS, Point, PointName};
pub use signed::{ALGORITHMS, SignedData};
pub use submitted::read_submitted;
