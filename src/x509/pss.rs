//! RSA-PSS with whatever salt its parameters state (RFC 4055). AWS-LC takes only a salt as long as
//! the hash, while OpenSSL 3.0 signs with the longest that fits.

use rsa::pkcs1::DecodeRsaPublicKey;
use rsa::pss::VerifyingKey;
use rsa::sha2::digest::{Digest, FixedOutputReset};
use rsa::sha2::{Sha256, Sha384, Sha512};
use rsa::signature::Verifier;
use rsa::traits::PublicKeyParts;
use x509_parser::oid_registry as oids;
use x509_parser::prelude::{AlgorithmIdentifier, FromDer, SubjectPublicKeyInfo};
use x509_parser::signature_algorithm::RsaSsaPssParams;

use super::PublicKey;

const MGF1: &str = "1.2.840.113549.1.1.8";

#[derive(Clone, Copy, PartialEq)]
enum Hash {
    Sha256,
    Sha384,
    Sha512,
}

pub struct Pss {
    hash: Hash,
    salt_length: u16,
}

impl Pss {
    /// `None` for another algorithm, for SHA-1, and for a mask that is made with a second hash.
    pub fn of(algorithm: &AlgorithmIdentifier<'_>) -> Option<Self> {
        if algorithm.algorithm != oids::OID_PKCS1_RSASSAPSS {
            return None;
        }
        let parameters = RsaSsaPssParams::try_from(algorithm.parameters.as_ref()?).ok()?;
        let oid = &parameters.hash_algorithm()?.algorithm;
        let mask = parameters.mask_gen_algorithm().ok()?;
        if mask.mgf.to_id_string() != MGF1 || mask.hash != *oid || parameters.trailer_field() != 1 {
            return None;
        }
        let hashes = [
            (oids::OID_NIST_HASH_SHA256, Hash::Sha256),
            (oids::OID_NIST_HASH_SHA384, Hash::Sha384),
            (oids::OID_NIST_HASH_SHA512, Hash::Sha512),
        ];
        let (_, hash) = hashes.into_iter().find(|(known, _)| known == oid)?;
        Some(Self {
            hash,
            salt_length: parameters.salt_length().try_into().ok()?,
        })
    }

    pub fn verifies(&self, key: &PublicKey, message: &[u8], signature: &[u8]) -> bool {
        let Some(key) = strong_rsa_key(key).filter(|_| self.suits(key)) else {
            return false;
        };
        match self.hash {
            Hash::Sha256 => self.verifies_with::<Sha256>(key, message, signature),
            Hash::Sha384 => self.verifies_with::<Sha384>(key, message, signature),
            Hash::Sha512 => self.verifies_with::<Sha512>(key, message, signature),
        }
    }

    /// A key that is made for PSS alone may fix the hash, and the shortest salt.
    fn suits(&self, key: &PublicKey) -> bool {
        let Ok((_, info)) = SubjectPublicKeyInfo::from_der(&key.spki) else {
            return false;
        };
        let algorithm = &info.algorithm;
        if algorithm.algorithm != oids::OID_PKCS1_RSASSAPSS {
            return algorithm.algorithm == oids::OID_PKCS1_RSAENCRYPTION;
        }
        let is_kept =
            |fixed: Self| fixed.hash == self.hash && fixed.salt_length <= self.salt_length;
        algorithm.parameters.is_none() || Self::of(algorithm).is_some_and(is_kept)
    }

    fn verifies_with<D: Digest + FixedOutputReset>(
        &self,
        key: rsa::RsaPublicKey,
        message: &[u8],
        signature: &[u8],
    ) -> bool {
        let key = VerifyingKey::<D>::new_with_salt_len(key, self.salt_length.into());
        let signature = signature.try_into();
        signature.is_ok_and(|signature| key.verify(message, &signature).is_ok())
    }
}

fn strong_rsa_key(key: &PublicKey) -> Option<rsa::RsaPublicKey> {
    let key = rsa::RsaPublicKey::from_pkcs1_der(&key.bits).ok()?;
    (2048..=8192).contains(&key.n().bit_width()).then_some(key)
}

pub fn is_weak_rsa_key(key: &PublicKey) -> bool {
    rsa::RsaPublicKey::from_pkcs1_der(&key.bits).is_ok() && strong_rsa_key(key).is_none()
}
