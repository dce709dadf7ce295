//! What anyone can check without the broker: log entries, their Merkle tree, checkpoints and
//! receipts.

pub mod audit;
mod checkpoint;
pub mod csv;
mod entry;
pub mod merkle;
mod offered;
mod receipt;
mod receipt_check;
pub mod revocation;

pub use checkpoint::{Checkpoint, CheckpointError, LogKey, VerifierKey};
pub use entry::{AuditPage, Entry, LogEvent};
pub use receipt::{LogProof, ProofError, Receipt};
pub use receipt_check::{CheckedReceipt, ReceiptCheck};
