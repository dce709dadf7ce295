//! What anyone can check without the broker: log entries, their Merkle tree, checkpoints and receipts.

mod checkpoint;
pub mod csv;
mod entry;
pub mod merkle;
mod receipt;

pub use checkpoint::{Checkpoint, LogKey, VerifierKey};
pub use entry::{AuditPage, Entry, LogEvent};
pub use receipt::{LogProof, Receipt};
