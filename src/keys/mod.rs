//! People's keys, behind one signing trait.

pub mod ca;
mod file;

use std::cell::OnceCell;
use std::path::{Path, PathBuf};
use std::{fmt, str};

use anyhow::{Context, Result, anyhow};

use crate::files;
use crate::protocol::{limits, string_form};
use crate::x509::Certificate;

/// A private key with its certificate, wherever the key is kept.
pub trait SigningKey {
    fn certificate(&self) -> &Certificate;

    /// Signs the whole message, hashing it as the key's kind asks.
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>>;

    /// What people call it, such as "the key in marie.key".
    fn name(&self) -> String;
}

/// Where a key is: the value of `--key`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum KeySource {
    File(PathBuf),
}

impl KeySource {
    /// The same key, found from any working folder.
    pub fn absolute(&self) -> Result<Self> {
        match self {
            Self::File(path) => Ok(Self::File(std::path::absolute(path)?)),
        }
    }

    fn open(&self, certificate: Option<Certificate>) -> Result<Box<dyn SigningKey>> {
        match self {
            Self::File(path) => Ok(Box::new(file::KeyFile::open(path, certificate)?)),
        }
    }
}

impl str::FromStr for KeySource {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text {
            "" => Err("name a key file".into()),
            path => Ok(Self::File(path.into())),
        }
    }
}

impl fmt::Display for KeySource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(path) => path.display().fmt(f),
        }
    }
}

string_form!(KeySource, { "type": "string" });

/// A key that is opened when it is first needed, and only once, since opening may need a device or a PIN.
pub struct Key {
    source: KeySource,
    certificate: Option<PathBuf>,
    opened: OnceCell<Box<dyn SigningKey>>,
}

impl Key {
    pub fn new(source: KeySource, certificate: Option<PathBuf>) -> Self {
        Self { source, certificate, opened: OnceCell::new() }
    }

    pub fn open(&self) -> Result<&dyn SigningKey> {
        if let Some(key) = self.opened.get() {
            return Ok(key.as_ref());
        }
        let key = self.source.open(self.certificate.as_deref().map(read_certificate).transpose()?)?;
        Ok(self.opened.get_or_init(|| key).as_ref())
    }
}

/// Every certificate in a file, which must hold at least one.
pub fn read_certificates(path: &Path) -> Result<Vec<Certificate>> {
    let found = Certificate::read_all(&files::read(path, limits::POLICY_FILE_BYTES)?);
    found
        .and_then(|found| if found.is_empty() { Err("it holds no certificate".into()) } else { Ok(found) })
        .map_err(|why| anyhow!("{}: {why}", files::show(path)))
}

/// A person's certificate, from a file that may also hold its chain in any order.
pub fn read_certificate(path: &Path) -> Result<Certificate> {
    let found = read_certificates(path)?.into_iter().min_by_key(|certificate| certificate.is_ca == Some(true));
    found.context("the file holds no certificate")
}
