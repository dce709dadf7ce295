//! A CA's key, in software or on a token.

use anyhow::{Result, anyhow, bail, ensure};
use rcgen::{KeyPair, PublicKeyData, SignatureAlgorithm, SigningKey};

use crate::keys::KeySource;
use crate::keys::token::{Algorithm, BareKey};

pub enum CaKey {
    Software(Box<KeyPair>),
    Token(Box<BareKey>),
}

impl CaKey {
    /// Takes the key that `source` names, or generates it there. Also gives a source that will
    /// always find this key.
    pub fn on_token(source: &KeySource) -> Result<(Self, KeySource)> {
        let KeySource::Pkcs11(uri) = source.absolute()? else {
            bail!("a CA's --key must be a pkcs11: URI; leave it out to keep the key in a file");
        };
        let token = source.token()?;
        let key = if token.is_used()? {
            BareKey::open(token)?
        } else {
            BareKey::generate(token, Algorithm::P256)?
        };
        let found = key.token().describe()?;
        ensure!(
            found
                .certificate
                .is_none_or(|certificate| certificate.is_ca == Some(true)),
            "that key on {} is a person's, as its certificate shows; name another with `object=`",
            found.name
        );
        let id = match found.source.parse() {
            Ok(KeySource::Pkcs11(exact)) => exact.bytes("id").map(Vec::from),
            _ => None,
        };
        Ok((
            Self::Token(key.into()),
            KeySource::Pkcs11(id.into_iter().fold(uri, |uri, id| uri.with("id", id))),
        ))
    }

    /// The cause behind an error of rcgen's, such as a wrong PIN.
    pub fn explain(&self, error: rcgen::Error) -> anyhow::Error {
        match self {
            Self::Software(_) => anyhow!(error),
            Self::Token(key) => key.explain(error),
        }
    }

    fn inner(&self) -> &dyn SigningKey {
        match self {
            Self::Software(key) => key.as_ref(),
            Self::Token(key) => key.as_ref(),
        }
    }
}

impl PublicKeyData for CaKey {
    fn der_bytes(&self) -> &[u8] {
        self.inner().der_bytes()
    }

    fn algorithm(&self) -> &'static SignatureAlgorithm {
        self.inner().algorithm()
    }
}

impl SigningKey for CaKey {
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, rcgen::Error> {
        self.inner().sign(message)
    }
}
