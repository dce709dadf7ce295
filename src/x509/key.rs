use aws_lc_rs::signature::{self as lc, UnparsedPublicKey, VerificationAlgorithm};
use x509_parser::oid_registry as oids;
use x509_parser::prelude::{FromDer, SubjectPublicKeyInfo};

use crate::protocol::{Digest, word_enum};

word_enum! {
    /// The kinds of key whose signatures count.
    KeyKind {
        P256 = "p256",
        P384 = "p384",
        Rsa = "rsa",
        Ed25519 = "ed25519",
    }
}

#[derive(Clone, Debug)]
pub struct PublicKey {
    pub spki: Vec<u8>,
    /// The content of the SubjectPublicKeyInfo's bit string.
    pub bits: Vec<u8>,
    /// `None` for a key that cannot sign here, though a CA may have it.
    pub kind: Option<KeyKind>,
    /// The digest of the SubjectPublicKeyInfo: what a roster pins.
    pub pin: Digest,
    /// The same for all public keys that one private key can sign for, however they are encoded.
    pub secret_id: Digest,
}

impl PublicKey {
    pub fn from_spki(der: &[u8]) -> Result<Self, String> {
        let (_, info) =
            SubjectPublicKeyInfo::from_der(der).map_err(|_| "its public key is malformed")?;
        let bits = info.subject_public_key.data.as_ref();
        let algorithm = &info.algorithm.algorithm;
        let curve = info
            .algorithm
            .parameters
            .as_ref()
            .and_then(|parameters| parameters.as_oid().ok());
        let on_curve = |oid| *algorithm == oids::OID_KEY_TYPE_EC_PUBLIC_KEY && curve == Some(oid);
        let (kind, secret) = match (bits, info.parsed()) {
            ([4, point @ ..], _) if point.len() == 64 && on_curve(oids::OID_EC_P256) => {
                (Some(KeyKind::P256), point.split_at(32).0)
            }
            ([4, point @ ..], _) if point.len() == 96 && on_curve(oids::OID_NIST_EC_P384) => {
                (Some(KeyKind::P384), point.split_at(48).0)
            }
            (_, Ok(x509_parser::public_key::PublicKey::RSA(rsa))) => {
                let modulus = rsa.modulus.strip_prefix(&[0]).unwrap_or(rsa.modulus);
                (
                    (256..=512).contains(&modulus.len()).then_some(KeyKind::Rsa),
                    modulus,
                )
            }
            // The last byte holds the sign, which the holder of the key can flip.
            ([point @ .., _], _) if point.len() == 31 && *algorithm == oids::OID_SIG_ED25519 => {
                (Some(KeyKind::Ed25519), point)
            }
            _ => (None, bits),
        };
        let pin = Digest::of(info.raw);
        let secret_id = Digest::of(secret);
        Ok(Self {
            spki: info.raw.to_vec(),
            bits: bits.to_vec(),
            kind,
            pin,
            secret_id,
        })
    }

    /// Gives the signature back if it verifies, with a raw ECDSA one as DER, which outside
    /// verifiers expect.
    pub fn verify(&self, message: &[u8], signature: &[u8]) -> Option<Vec<u8>> {
        let (algorithms, raw_len): (&[&'static dyn VerificationAlgorithm], _) = match self.kind? {
            KeyKind::P256 => (&[&lc::ECDSA_P256_SHA256_ASN1], Some(64)),
            KeyKind::P384 => (
                &[&lc::ECDSA_P384_SHA384_ASN1, &lc::ECDSA_P384_SHA256_ASN1],
                Some(96),
            ),
            KeyKind::Rsa => (
                &[
                    &lc::RSA_PKCS1_2048_8192_SHA256,
                    &lc::RSA_PSS_2048_8192_SHA256,
                ],
                None,
            ),
            KeyKind::Ed25519 => (&[&lc::ED25519], None),
        };
        let from_raw = (Some(signature.len()) == raw_len).then(|| ecdsa_der(signature));
        from_raw
            .into_iter()
            .chain([signature.to_vec()])
            .find(|form| {
                let verifies = |algorithm| {
                    UnparsedPublicKey::new(algorithm, &self.bits)
                        .verify(message, form)
                        .is_ok()
                };
                algorithms.iter().copied().any(verifies)
                    || self.verifies_pss_with_any_salt(message, form)
            })
    }

    /// AWS-LC takes only a salt as long as the hash, while OpenSSL 3.0 signs with the longest that
    /// fits.
    fn verifies_pss_with_any_salt(&self, message: &[u8], signature: &[u8]) -> bool {
        use rsa::pkcs1::DecodeRsaPublicKey;
        use rsa::signature::Verifier;
        use rsa::traits::PublicKeyParts;
        self.kind == Some(KeyKind::Rsa)
            && rsa::RsaPublicKey::from_pkcs1_der(&self.bits).is_ok_and(|key| {
                let full_size = key.n().bit_width() >= 2048;
                let key = rsa::pss::VerifyingKey::<rsa::sha2::Sha256>::new_with_auto_salt_len(key);
                full_size
                    && signature
                        .try_into()
                        .is_ok_and(|form| key.verify(message, &form).is_ok())
            })
    }
}

/// An ECDSA signature r‖s as DER.
fn ecdsa_der(raw: &[u8]) -> Vec<u8> {
    let (r, s) = raw.split_at(raw.len() / 2);
    yasna::construct_der(|writer| {
        writer.write_sequence(|sequence| {
            sequence.next().write_bigint_bytes(r, true);
            sequence.next().write_bigint_bytes(s, true);
        });
    })
}
