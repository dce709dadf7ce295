//! The three ways in which a key file is encrypted.

use aes::{Aes128, Aes192, Aes256};
use cbc::cipher::block_padding::Pkcs7;
use cbc::cipher::{BlockCipherDecrypt, BlockModeDecrypt, KeyInit, KeyIvInit};
use des::TdesEde3;
use md5::{Digest, Md5};
use p12_keystore::Pkcs12Archive;
use p12_keystore::error::Error as ArchiveError;
use pkcs8::EncryptedPrivateKeyInfoRef;
use pkcs8::pkcs5::{self, pbes2::Kdf};
use zeroize::Zeroizing;

use crate::protocol::limits;
use crate::x509::Kind;

type PlainKey = Zeroizing<Vec<u8>>;

#[derive(Debug, thiserror::Error)]
pub enum DecryptError {
    #[error("the passphrase is wrong")]
    WrongPassphrase,
    #[error(
        "its key is damaged, or encrypted in a way that is not read here; encrypt it anew with \
         `openssl pkcs8 -topk8 -in FILE -out COPY`, and for DES or RC2 add `-provider legacy \
         -provider default`"
    )]
    Key,
    #[error(
        "its key would take too long or too much memory to unlock; encrypt it anew with `openssl \
         pkcs8 -topk8 -in FILE -out COPY`"
    )]
    TooCostly,
    #[error(
        "this PKCS#12 archive is damaged, or has a cipher or an encoding that is not read here; \
         convert it with `openssl pkcs12 -legacy -in FILE -out COPY.pem`"
    )]
    Archive,
}

/// The keys and the certificates of a `.pfx` or `.p12` file.
pub fn pkcs12(der: &[u8], passphrase: &str) -> Result<(Vec<PlainKey>, Vec<Vec<u8>>), DecryptError> {
    let archive = Pkcs12Archive::from_pkcs12(der, passphrase).map_err(|error| match error {
        // Without a MAC, a wrong passphrase shows only in the padding.
        ArchiveError::MacError(_) | ArchiveError::UnpadError | ArchiveError::Pkcs5Error(_) => {
            DecryptError::WrongPassphrase
        }
        _ if is_unreadable_without_mac(der, passphrase) => DecryptError::WrongPassphrase,
        _ => DecryptError::Archive,
    })?;
    let keys = archive
        .keys
        .iter()
        .map(|bag| Zeroizing::new(bag.key.as_der().to_vec()));
    let certificates = archive.certs.iter().map(|bag| bag.cert.as_der().to_vec());
    Ok((keys.collect(), certificates.collect()))
}

/// Once in 256 times the empty passphrase gives good padding by chance, and then noise. Where no
/// MAC has ruled it out first, that must not keep the real one from being asked for.
fn is_unreadable_without_mac(der: &[u8], passphrase: &str) -> bool {
    let outer = crate::x509::BerElement::first(der);
    let fields = outer.and_then(|(archive, _)| archive.children());
    passphrase.is_empty() && fields.is_some_and(|fields| fields.len() == 2)
}

/// `ENCRYPTED PRIVATE KEY`, with PBES2 (RFC 8018).
pub fn pkcs8(der: &[u8], passphrase: &str) -> Result<PlainKey, DecryptError> {
    let info = EncryptedPrivateKeyInfoRef::try_from(der).map_err(|_| DecryptError::Key)?;
    let scheme = info.encryption_algorithm.pbes2().ok_or(DecryptError::Key)?;
    if is_too_costly(&scheme.kdf) {
        return Err(DecryptError::TooCostly);
    }
    match scheme.decrypt(passphrase, info.encrypted_data.as_bytes()) {
        Ok(plain) => checked(Zeroizing::new(plain)),
        Err(pkcs5::Error::DecryptFailed) => Err(DecryptError::WrongPassphrase),
        Err(_) => Err(DecryptError::Key),
    }
}

fn is_too_costly(kdf: &Kdf) -> bool {
    match kdf {
        Kdf::Pbkdf2(pbkdf2) => pbkdf2.iteration_count > limits::PBKDF2_ROUNDS,
        Kdf::Scrypt(scrypt) => {
            let blocks = u64::from(scrypt.block_size) * u64::from(scrypt.parallelization);
            scrypt.cost_parameter.saturating_mul(128 * blocks) > limits::SCRYPT_BYTES
        }
        _ => false,
    }
}

/// A PEM block with a `DEK-Info` header, as `step` and `openssl ec` write it.
pub fn traditional(
    encrypted: &[u8],
    dek_info: &str,
    passphrase: &str,
) -> Result<PlainKey, DecryptError> {
    let (cipher, iv) = dek_info.split_once(',').ok_or(DecryptError::Key)?;
    let iv = hex::decode(iv).map_err(|_| DecryptError::Key)?;
    let decrypt = match cipher.to_ascii_uppercase().as_str() {
        "AES-128-CBC" => decrypt_cbc::<Aes128>,
        "AES-192-CBC" => decrypt_cbc::<Aes192>,
        "AES-256-CBC" => decrypt_cbc::<Aes256>,
        "DES-EDE3-CBC" => decrypt_cbc::<TdesEde3>,
        _ => return Err(DecryptError::Key),
    };
    checked(decrypt(encrypted, &iv, passphrase)?)
}

fn decrypt_cbc<C: BlockCipherDecrypt + KeyInit>(
    encrypted: &[u8],
    iv: &[u8],
    passphrase: &str,
) -> Result<PlainKey, DecryptError> {
    // OpenSSL's EVP_BytesToKey: one round of MD5, salted with the start of the IV.
    let salt = iv.get(..8).ok_or(DecryptError::Key)?;
    let mut key = Zeroizing::new(Vec::with_capacity(32));
    while key.len() < C::key_size() {
        let hash = Md5::new()
            .chain_update(key.as_slice())
            .chain_update(passphrase)
            .chain_update(salt);
        key.extend(hash.finalize());
    }
    key.truncate(C::key_size());
    let cipher = cbc::Decryptor::<C>::new_from_slices(&key, iv).map_err(|_| DecryptError::Key)?;
    let plain = cipher.decrypt_padded_vec::<Pkcs7>(encrypted);
    plain
        .map(Zeroizing::new)
        .map_err(|_| DecryptError::WrongPassphrase)
}

/// A wrong passphrase gives good padding now and then, but no key.
fn checked(plain: PlainKey) -> Result<PlainKey, DecryptError> {
    match Kind::of(&plain) {
        Some(Kind::PrivateKey) => Ok(plain),
        _ => Err(DecryptError::WrongPassphrase),
    }
}
