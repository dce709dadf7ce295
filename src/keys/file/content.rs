//! The keys and certificates in a file, unlocked where they are encrypted.

use std::cell::OnceCell;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail};
use rcgen::KeyPair;
use zeroize::Zeroizing;

use super::decrypt::{self, DecryptError};
use crate::files;
use crate::keys::KINDS;
use crate::keys::pin::{self, PIN_VARIABLE, Secret};
use crate::protocol::limits;
use crate::x509::pem::{self, PemError};
use crate::x509::{Certificate, Kind};

/// Where the passphrase of an encrypted file comes from.
#[derive(Clone, Copy)]
pub enum Passphrase<'a> {
    /// `COUNTERSIGN_PIN`, or else the terminal.
    Holder,
    /// The first line of a file.
    File(&'a Path),
    /// There is none, and this is the remedy.
    Missing(&'static str),
}

impl Passphrase<'_> {
    fn get(self, path: &Path) -> Result<Secret> {
        match self {
            Self::Holder => match pin::variable(PIN_VARIABLE) {
                Some(given) => Ok(given),
                None => pin::ask(
                    &format!("passphrase for {}", files::show(path)),
                    PIN_VARIABLE,
                ),
            },
            Self::File(file) => {
                let content = Zeroizing::new(files::read_text(file, 4 * limits::KIB)?);
                let line = content.lines().next().unwrap_or_default();
                Ok(Zeroizing::new(line.to_owned()))
            }
            Self::Missing(remedy) => bail!("it is encrypted; {remedy}"),
        }
    }
}

#[derive(Default)]
pub struct Content {
    /// Each is PKCS#8, SEC1 or PKCS#1.
    pub keys: Vec<Zeroizing<Vec<u8>>>,
    pub certificates: Vec<Vec<u8>>,
}

impl Content {
    /// Reads a file that must hold at least one of `wanted`, which is a private key or a
    /// certificate. The passphrase is asked for only if that may be locked away.
    pub fn read(path: &Path, wanted: Kind, passphrase: Passphrase<'_>) -> Result<Self> {
        let bytes = Zeroizing::new(files::read(path, limits::POLICY_FILE_BYTES)?);
        let unlocker = Unlocker {
            path,
            passphrase,
            known: OnceCell::new(),
        };
        Self::parse(&bytes, wanted, &unlocker).with_context(|| files::show(path))
    }

    fn parse(bytes: &[u8], wanted: Kind, unlocker: &Unlocker<'_>) -> Result<Self> {
        let items = pem::items(bytes, wanted)?;
        let first = items.first().map(|item| item.kind);
        let wants_key = wanted == Kind::PrivateKey;
        let mut content = Self::default();
        for item in items {
            match item.kind {
                Kind::Certificate => content.certificates.push(item.der),
                Kind::PrivateKey => content.keys.push(Zeroizing::new(item.der)),
                Kind::EncryptedKey if wants_key => {
                    let key = unlocker.unlock(|passphrase| match &item.dek_info {
                        Some(dek_info) => decrypt::traditional(&item.der, dek_info, passphrase),
                        None => decrypt::pkcs8(&item.der, passphrase),
                    })?;
                    content.keys.push(key);
                }
                Kind::Archive => {
                    let (keys, certificates) =
                        unlocker.unlock(|passphrase| decrypt::pkcs12(&item.der, passphrase))?;
                    content.keys.extend(keys);
                    content.certificates.extend(certificates);
                }
                Kind::SshKey if wants_key => bail!(
                    "it holds an OpenSSH private key, which is not read here; convert a copy with \
                     `ssh-keygen -p -m PKCS8 -f COPY`"
                ),
                _ => {}
            }
        }
        let is_missing = if wants_key {
            content.keys.is_empty()
        } else {
            content.certificates.is_empty()
        };
        match first {
            _ if !is_missing => Ok(content),
            None | Some(Kind::Archive) => bail!("it holds no {wanted}"),
            Some(found) => Err(PemError::Other { wanted, found }.into()),
        }
    }

    /// The file's only key.
    pub fn pair(&self) -> Result<KeyPair> {
        let [der] = self.keys.as_slice() else {
            bail!("it holds more than one private key; keep one to a file");
        };
        KeyPair::try_from(der.as_slice()).map_err(|_| {
            anyhow!("it holds no private key that can sign here; a key must be {KINDS}")
        })
    }

    pub fn parsed_certificates(&self) -> Result<Vec<Certificate>> {
        let parse = |der: &Vec<u8>| Certificate::from_der(der).map_err(anyhow::Error::msg);
        self.certificates.iter().map(parse).collect()
    }
}

/// Asks for a file's passphrase at most once.
struct Unlocker<'a> {
    path: &'a Path,
    passphrase: Passphrase<'a>,
    known: OnceCell<Secret>,
}

impl Unlocker<'_> {
    fn unlock<T>(&self, open: impl Fn(&str) -> Result<T, DecryptError>) -> Result<T> {
        if let Some(known) = self.known.get() {
            return Ok(open(known)?);
        }
        // Exports often have an empty passphrase. Trying it also finds a cipher that is not read
        // here, before anybody types anything.
        match open("") {
            Err(DecryptError::WrongPassphrase) => {}
            outcome => return Ok(outcome?),
        }
        let given = self.passphrase.get(self.path)?;
        Ok(open(self.known.get_or_init(|| given))?)
    }
}
