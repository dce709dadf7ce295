//! countersign puts dangerous operations behind people's hardware keys.

mod access;
mod actions;
mod broker;
mod cli;
mod client;
mod clock;
mod daemon;
mod evidence;
mod files;
mod http;
mod keys;
mod outbound;
mod policy;
mod protocol;
mod request;
mod store;
#[cfg(test)]
mod testing;
mod trust;
mod x509;

/// Runs the command line.
#[doc(hidden)]
pub fn run() -> std::process::ExitCode {
    cli::run()
}
