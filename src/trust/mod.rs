//! Whose signature counts.

mod attestation;
mod authority;
mod chain;
mod crl;
mod revocations;
mod roster;
mod signer;
mod warnings;

pub use attestation::{Attestation, UsePolicy};
pub use authority::{Authority, Leniency, Occasion};
pub use chain::CaFile;
pub use crl::Crl;
pub use revocations::{Revocations, Revoked};
pub use roster::{Identity, Member};
pub use signer::{Signer, VerifiedSignature, check_key_kind};

#[cfg(test)]
mod tests;
