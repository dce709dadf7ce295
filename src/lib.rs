//! countersign puts dangerous operations behind people's hardware keys.

mod clock;
mod evidence;
mod files;
mod policy;
mod protocol;
mod request;
#[cfg(test)]
mod testing;
mod trust;
mod x509;
