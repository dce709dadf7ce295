//! The simulated card's key in slot 9a, and the maker that vouches for it.

use aws_lc_rs::digest::{Digest, SHA256, SHA384};
use aws_lc_rs::signature::{self as lc, EcdsaKeyPair, RsaKeyPair};
use rcgen::{CertificateParams, CustomExtension, DnType, KeyPair, SigningKey};

use super::applet::tlv;
use crate::harness::Ca;

pub const NEVER: u8 = 1;
pub const PIN_ONCE: u8 = 2;
pub const PIN_ALWAYS: u8 = 3;
pub const TOUCH_ALWAYS: u8 = 2;

const RSA_2048: u8 = 0x07;
const P256: u8 = 0x11;
const P384: u8 = 0x14;
const ED25519: u8 = 0xe0;

pub struct Slot {
    pub algorithm: u8,
    pub pin_policy: u8,
    pub touch_policy: u8,
    pub key: KeyPair,
}

impl Slot {
    pub fn generate(algorithm: u8, pin_policy: u8, touch_policy: u8) -> Option<Self> {
        let key = KeyPair::generate_for(match algorithm {
            RSA_2048 => &rcgen::PKCS_RSA_SHA256,
            P256 => &rcgen::PKCS_ECDSA_P256_SHA256,
            P384 => &rcgen::PKCS_ECDSA_P384_SHA384,
            ED25519 => &rcgen::PKCS_ED25519,
            _ => return None,
        });
        Some(Self {
            algorithm,
            pin_policy,
            touch_policy,
            key: key.unwrap(),
        })
    }

    pub fn p256(pin_policy: u8, touch_policy: u8) -> Self {
        Self::generate(P256, pin_policy, touch_policy).unwrap()
    }

    pub fn public_key(&self) -> Vec<u8> {
        let raw = self.key.public_key_raw();
        match self.algorithm {
            // Two DER headers and a zero come before the modulus.
            RSA_2048 => [tlv(0x81, &raw[9..265]), tlv(0x82, &[1, 0, 1])].concat(),
            _ => tlv(0x86, raw),
        }
    }

    /// A card neither hashes nor pads, except for Ed25519.
    pub fn sign(&self, input: &[u8]) -> Option<Vec<u8>> {
        let pkcs8 = self.key.serialized_der();
        let ecdsa = |curve, hash| {
            let digest = Digest::import_less_safe(input, hash).ok()?;
            Some(
                EcdsaKeyPair::from_pkcs8(curve, pkcs8)
                    .unwrap()
                    .sign_digest(&digest)
                    .unwrap()
                    .as_ref()
                    .to_vec(),
            )
        };
        match self.algorithm {
            P256 => ecdsa(&lc::ECDSA_P256_SHA256_ASN1_SIGNING, &SHA256),
            P384 => ecdsa(&lc::ECDSA_P384_SHA384_ASN1_SIGNING, &SHA384),
            ED25519 => self.key.sign(input).ok(),
            _ => {
                // The library has no raw RSA, so take off the one padding that it would put back.
                let padding = format!(
                    "0001{}003031300d060960864801650304020105000420",
                    "ff".repeat(202)
                );
                let hash = input.strip_prefix(&hex::decode(padding).unwrap()[..])?;
                let digest = Digest::import_less_safe(hash, &SHA256).ok()?;
                let mut signature = vec![0; 256];
                let key = RsaKeyPair::from_pkcs8(pkcs8).unwrap();
                key.sign_digest(&lc::RSA_PKCS1_SHA256, &digest, &mut signature)
                    .unwrap();
                Some(signature)
            }
        }
    }

    pub fn attest(&self, f9: &Ca, serial: u32, firmware: [u8; 3]) -> Vec<u8> {
        let mut params = CertificateParams::default();
        params
            .distinguished_name
            .push(DnType::CommonName, "YubiKey PIV Attestation 9a");
        let facts = [
            (3, firmware.to_vec()),
            (7, yasna::encode_der(&serial)),
            (8, vec![self.pin_policy, self.touch_policy]),
            (9, vec![1]),
        ];
        let extension = |(arc, value)| {
            CustomExtension::from_oid_content(&[1, 3, 6, 1, 4, 1, 41482, 3, arc], value)
        };
        params.custom_extensions = facts.map(extension).into();
        params.signed_by(&self.key, &f9.0).unwrap().der().to_vec()
    }
}
