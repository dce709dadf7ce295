//! A software key in a file: PKCS#8, SEC1, PKCS#1 or PKCS#12, plain or encrypted.

mod content;
mod decrypt;

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
pub use content::{Content, Passphrase};
use rcgen::{KeyPair, SigningKey as _};

use super::{KINDS, SigningKey};
use crate::files;
use crate::x509::{Certificate, Kind};

pub struct KeyFile {
    pair: KeyPair,
    certificate: Certificate,
    file: String,
}

impl KeyFile {
    /// Without `certificate`, the file must hold that too.
    pub fn open(path: &Path, certificate: Option<Certificate>) -> Result<Self> {
        let file = files::show(path);
        let content = Content::read(path, Kind::PrivateKey, Passphrase::Holder)?;
        let pair = content.pair().with_context(|| file.clone())?;
        let candidates = match certificate {
            Some(certificate) => vec![certificate],
            None => content
                .parsed_certificates()
                .with_context(|| file.clone())?,
        };
        let first = candidates
            .first()
            .with_context(|| format!("{file} holds no certificate; name one with --cert"))?;
        let Some(certificate) = candidates
            .iter()
            .find(|found| found.key.bits == pair.public_key_raw())
            .cloned()
        else {
            bail!(
                "the key in {file} does not belong to the certificate ({}); check --key and --cert",
                first.subject
            );
        };
        ensure!(
            certificate.key.kind.is_some(),
            "{file}: the key must be {KINDS}"
        );
        Ok(Self {
            pair,
            certificate,
            file,
        })
    }
}

pub(super) fn read_pair(path: &Path) -> Result<KeyPair> {
    let content = Content::read(path, Kind::PrivateKey, Passphrase::Holder)?;
    content.pair().with_context(|| files::show(path))
}

pub(super) fn read_certificates(path: &Path) -> Result<Vec<Certificate>> {
    let content = Content::read(path, Kind::Certificate, Passphrase::Holder)?;
    content
        .parsed_certificates()
        .with_context(|| files::show(path))
}

impl SigningKey for KeyFile {
    fn certificate(&self) -> &Certificate {
        &self.certificate
    }

    fn sign(&self, message: &[u8]) -> Result<Vec<u8>> {
        self.pair
            .sign(message)
            .with_context(|| format!("{} could not sign", self.name()))
    }

    fn name(&self) -> String {
        format!("the key in {}", self.file)
    }
}
