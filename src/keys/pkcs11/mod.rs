//! Keys on PKCS#11 tokens.

mod uri;

use anyhow::{Result, bail};
pub use uri::{SCHEME, Uri};

use super::token::Token;

pub fn open(uri: &Uri) -> Result<Box<dyn Token>> {
    bail!("{uri} cannot be opened by this build")
}

pub fn yubikeys(_serial: Option<u32>) -> Result<Vec<Box<dyn Token>>> {
    bail!("this build cannot reach a YubiKey")
}
