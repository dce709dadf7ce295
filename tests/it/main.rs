//! The real binary, driven from outside. Nothing here uses the library.
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::indexing_slicing)]

mod access;
mod api;
#[cfg(all(feature = "yubikey", target_os = "linux"))]
mod card;
mod cli;
mod daemon;
mod docs;
mod flow;
mod harness;
mod known_faults;
mod log;
mod openssl;
mod signers;
