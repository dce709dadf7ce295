//! countersign puts dangerous operations behind people's hardware keys.

mod access;
mod broker;
mod clock;
mod daemon;
mod evidence;
mod files;
mod http;
mod policy;
mod protocol;
mod request;
mod store;
#[cfg(test)]
mod testing;
mod trust;
mod x509;
