//! A software key in a file: PKCS#8, SEC1 or PKCS#1, as PEM or DER.

use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use rcgen::{KeyPair, SigningKey as _};
use x509_parser::asn1_rs::{Any, FromDer, Tag};
use zeroize::Zeroizing;

use super::{KINDS, SigningKey};
use crate::files;
use crate::protocol::{limits, text};
use crate::x509::{Certificate, pem};

const LABELS: &[&str] = &["PRIVATE KEY", "EC PRIVATE KEY", "RSA PRIVATE KEY"];

pub struct KeyFile {
    pair: KeyPair,
    certificate: Certificate,
    file: String,
}

impl KeyFile {
    /// Without `certificate`, the file must hold that too.
    pub fn open(path: &Path, certificate: Option<Certificate>) -> Result<Self> {
        let file = files::show(path);
        let content = Zeroizing::new(files::read(path, limits::MIB)?);
        let pair = read_pair(&content).with_context(|| file.clone())?;
        let candidates = certificate.map_or_else(
            || Certificate::read_all(&content).unwrap_or_default(),
            |c| vec![c],
        );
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

pub(super) fn read_pair(content: &[u8]) -> Result<KeyPair> {
    const ENCRYPTED: &str =
        "the key is encrypted; write a plain copy with `openssl pkey -in FILE -out COPY`";
    let source = Zeroizing::new(text::decode(content).unwrap_or_default());
    ensure!(
        !source.contains("BEGIN ENCRYPTED PRIVATE KEY")
            && !source.contains("Proc-Type: 4,ENCRYPTED"),
        ENCRYPTED
    );
    let blocks = Zeroizing::new(pem::read(content, LABELS).map_err(|why| anyhow!(why))?);
    let der = match blocks.as_slice() {
        [] => bail!("it holds no private key"),
        [der] => der,
        _ => bail!("it holds more than one private key; keep one to a file"),
    };
    KeyPair::try_from(der.as_slice()).map_err(|_| match is_encrypted(der) {
        true => anyhow!(ENCRYPTED),
        false => anyhow!("it holds no private key that can sign here; a key must be {KINDS}"),
    })
}

/// An EncryptedPrivateKeyInfo is an algorithm and an octet string; every plain form starts with a
/// version.
fn is_encrypted(der: &[u8]) -> bool {
    let first = Any::from_der(der).and_then(|(_, outer)| Any::from_der(outer.data));
    first.is_ok_and(|(rest, first)| first.tag() == Tag::Sequence && rest.first() == Some(&0x04))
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
