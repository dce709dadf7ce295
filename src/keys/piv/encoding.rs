//! The forms in which a PIV card keeps certificates and takes what it signs.

use std::io::Read;

use anyhow::{Context, Result, anyhow, bail, ensure};
use aws_lc_rs::digest::{SHA256, SHA384, digest};
use rsa::pkcs1::DecodeRsaPublicKey;
use rsa::traits::PublicKeyParts;
use yubikey::piv::AlgorithmId;

use crate::x509::{Certificate, KeyKind, PublicKey};

const CERTIFICATE_TAG: u8 = 0x70;
const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];
const UNZIPPED_BYTES: u64 = 64 * 1024;
/// What is left of a YubiKey's largest object after the tags around a certificate.
const STORED_BYTES: usize = 3052;
/// The `yubikey` crate builds its signing command in 1 KiB.
const ED25519_MESSAGE_BYTES: usize = 1014;
/// The DER that names SHA-256 before a hash (RFC 8017, section 9.2).
const SHA256_INFO: &[u8] =
    b"\x30\x31\x30\x0d\x06\x09\x60\x86\x48\x01\x65\x03\x04\x02\x01\x05\x00\x04\x20";

/// A value under a tag of one byte.
pub struct Field<'a> {
    pub tag: u8,
    pub value: &'a [u8],
    /// Where the value starts.
    pub offset: usize,
}

/// `None` unless `data` is a row of whole fields. PIV's tags are not BER's, so no ASN.1 reader fits.
pub fn fields(data: &[u8]) -> Option<Vec<Field<'_>>> {
    let mut fields = Vec::new();
    let mut left = data;
    while !left.is_empty() {
        let (tag, length, rest) = match *left {
            [tag, 0x82, high, low, ref rest @ ..] => (tag, u16::from_be_bytes([high, low]), rest),
            [tag, 0x81, length, ref rest @ ..] | [tag, length @ ..=0x7f, ref rest @ ..] => {
                (tag, length.into(), rest)
            }
            _ => return None,
        };
        let offset = data.len() - rest.len();
        let (value, rest) = rest.split_at_checked(length.into())?;
        fields.push(Field { tag, value, offset });
        left = rest;
    }
    Some(fields)
}

pub fn read_certificate(object: &[u8]) -> Result<Certificate> {
    let content = match *object {
        [CERTIFICATE_TAG, 0x82, high, low, ref rest @ ..] => {
            rest.get(..u16::from_be_bytes([high, low]).into())
        }
        [CERTIFICATE_TAG, 0x81, length, ref rest @ ..]
        | [CERTIFICATE_TAG, length @ ..=0x7f, ref rest @ ..] => rest.get(..length.into()),
        _ => Some(object),
    };
    let content = content.context("it is cut short")?;
    let mut der = vec![];
    if content.starts_with(&GZIP_MAGIC) {
        flate2::read::GzDecoder::new(content)
            .take(UNZIPPED_BYTES)
            .read_to_end(&mut der)
            .context("it does not unzip")?;
    } else {
        der.extend(content);
    }
    Certificate::from_der(&der).map_err(|why| anyhow!(why))
}

pub fn certificate_object(der: &[u8]) -> Result<Vec<u8>> {
    let size = der.len();
    ensure!(
        size <= STORED_BYTES,
        "the certificate has {size} bytes, and a YubiKey holds {STORED_BYTES}; use --cert"
    );
    let header = match u16::try_from(size)?.to_be_bytes() {
        [0, low] => vec![CERTIFICATE_TAG, 0x81, low],
        [high, low] => vec![CERTIFICATE_TAG, 0x82, high, low],
    };
    let uncompressed_and_unchecked = [0x71, 1, 0, 0xfe, 0];
    Ok([&header, der, &uncompressed_and_unchecked].concat())
}

/// The card does only the arithmetic, so hashing and padding are done here.
pub fn signing_input(key: &PublicKey, message: &[u8]) -> Result<(AlgorithmId, Vec<u8>)> {
    let hash = |algorithm| digest(algorithm, message).as_ref().to_vec();
    Ok(
        match key.kind.context("this kind of key cannot sign here")? {
            KeyKind::P256 => (AlgorithmId::EccP256, hash(&SHA256)),
            KeyKind::P384 => (AlgorithmId::EccP384, hash(&SHA384)),
            KeyKind::Ed25519 => {
                // The crate also miscounts the header for exactly 255 bytes, and panics.
                let size = message.len();
                ensure!(
                    size <= ED25519_MESSAGE_BYTES && size != 255,
                    "{size} bytes cannot be signed with Ed25519 on a YubiKey here; enrol a P-256 \
                     key instead"
                );
                (AlgorithmId::Ed25519, message.to_vec())
            }
            KeyKind::Rsa => {
                let size = rsa::RsaPublicKey::from_pkcs1_der(&key.bits)
                    .map_err(|why| anyhow!("bad RSA key: {why}"))?
                    .size();
                let algorithm = match size {
                    256 => AlgorithmId::Rsa2048,
                    384 => AlgorithmId::Rsa3072,
                    512 => AlgorithmId::Rsa4096,
                    _ => bail!(
                        "a YubiKey holds no RSA key of {} bits; check --cert",
                        size * 8
                    ),
                };
                let tail = [&[0], SHA256_INFO, &hash(&SHA256)].concat();
                let mut padded = vec![0, 1];
                padded.resize(size - tail.len(), 0xff);
                padded.extend(tail);
                (algorithm, padded)
            }
        },
    )
}
