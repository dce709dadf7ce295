//! countersign puts dangerous operations behind people's hardware keys.
//!
//! The crate is a daemon and a command line. As a library it does one thing: a [`Verifier`] checks a receipt, so that
//! the program which applies an operation need not trust the broker.

mod access;
mod blocking;
mod broker;
mod cli;
mod client;
mod clock;
mod daemon;
mod delivery;
mod evidence;
mod files;
mod http;
mod keys;
mod metrics;
mod outbound;
mod policy;
mod protocol;
mod request;
mod store;
#[cfg(test)]
mod testing;
mod trust;
mod verifier;
mod x509;

pub use verifier::{Error, Release, Verifier};

/// Runs the command line.
#[doc(hidden)]
pub fn run() -> std::process::ExitCode {
    cli::run()
}
