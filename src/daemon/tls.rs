//! The daemon's certificate, read again whenever its files change.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use rustls_pki_types::{CertificateDer, PrivateKeyDer};
use serde::Deserialize;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::{ServerConfig, crypto};

use crate::files::{self, Stamp};
use crate::protocol::limits;
use crate::x509::pem;

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TlsFiles {
    /// The daemon's certificate, then its chain.
    pub certificate: PathBuf,
    pub key: PathBuf,
}

pub struct Tls {
    files: TlsFiles,
    stamps: [Option<Stamp>; 2],
    acceptor: TlsAcceptor,
}

impl TlsFiles {
    fn stamps(&self) -> [Option<Stamp>; 2] {
        [files::stamp(&self.certificate), files::stamp(&self.key)]
    }

    fn load(&self) -> Result<TlsAcceptor> {
        let blocks = |path: &PathBuf, labels: &[&str]| {
            let found = pem::read(&files::read(path, limits::MIB)?, labels)
                .map_err(|why| anyhow!("{}: {why}", files::show(path)))?;
            ensure!(!found.is_empty(), "{} is empty", files::show(path));
            Ok(found)
        };
        let chain = blocks(&self.certificate, &["CERTIFICATE"])?
            .into_iter()
            .map(CertificateDer::from)
            .collect();
        let key = blocks(
            &self.key,
            &["PRIVATE KEY", "EC PRIVATE KEY", "RSA PRIVATE KEY"],
        )?
        .into_iter()
        .next();
        let key = key.and_then(|der| PrivateKeyDer::try_from(der).ok());
        let key = key.with_context(|| {
            format!(
                "{} holds no unencrypted private key",
                files::show(&self.key)
            )
        })?;
        let builder =
            ServerConfig::builder_with_provider(crypto::aws_lc_rs::default_provider().into());
        let config = builder
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_single_cert(chain, key);
        let mut config =
            config.context("`tls`: the key must belong to the first certificate in the file")?;
        config.alpn_protocols = vec![b"http/1.1".into()];
        Ok(Arc::new(config).into())
    }
}

impl Tls {
    pub fn open(files: TlsFiles) -> Result<Self> {
        Ok(Self {
            stamps: files.stamps(),
            acceptor: files.load()?,
            files,
        })
    }

    /// Files that are broken or half replaced leave the last good pair in use.
    pub fn acceptor(&mut self) -> TlsAcceptor {
        let stamps = self.files.stamps();
        if std::mem::replace(&mut self.stamps, stamps) != stamps {
            match self.files.load() {
                Ok(acceptor) => {
                    self.acceptor = acceptor;
                    tracing::info!("a new TLS certificate is in use");
                }
                Err(error) => {
                    tracing::warn!(
                        error = format!("{error:#}"),
                        "the TLS files have changed, and cannot be used"
                    )
                }
            }
        }
        self.acceptor.clone()
    }
}
