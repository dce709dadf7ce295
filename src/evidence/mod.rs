//! What anyone can check without the broker: log entries, their Merkle tree, checkpoints and receipts.

pub mod audit;
mod checkpoint;
pub mod csv;
mod entry;
pub mod merkle;
mod receipt;
mod release;

pub use checkpoint::{Checkpoint, LogKey, VerifierKey};
pub use entry::{AuditPage, Entry, LogEvent};
pub use receipt::{LogProof, Receipt};
pub use release::Release;
