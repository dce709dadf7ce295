//! An issuer's signature on a certificate, a CRL or a certificate request.

use std::sync::LazyLock;

use aws_lc_rs::signature::{RSA_PKCS1_1024_8192_SHA1_FOR_LEGACY_USE_ONLY, UnparsedPublicKey};
use rustls_pki_types::{AlgorithmIdentifier, InvalidSignature, SignatureVerificationAlgorithm};
use webpki::aws_lc_rs as known;
use x509_parser::asn1_rs::{Any, BitString, FromDer};
use x509_parser::oid_registry::OID_PKCS1_SHA1WITHRSA;
use x509_parser::prelude::AlgorithmIdentifier as ParsedAlgorithm;

use super::PublicKey;
use super::element::{Element, SEQUENCE};
use super::pss::{Pss, is_weak_rsa_key};

/// ECDSA whose identifier carries a NULL parameter. RFC 5758 forbids that, but Finland's eID issuer
/// writes it.
#[derive(Debug)]
struct WithNull(&'static dyn SignatureVerificationAlgorithm, &'static [u8]);

impl SignatureVerificationAlgorithm for WithNull {
    fn verify_signature(
        &self,
        key: &[u8],
        message: &[u8],
        signature: &[u8],
    ) -> Result<(), InvalidSignature> {
        self.0.verify_signature(key, message, signature)
    }

    fn public_key_alg_id(&self) -> AlgorithmIdentifier {
        self.0.public_key_alg_id()
    }

    fn signature_alg_id(&self) -> AlgorithmIdentifier {
        AlgorithmIdentifier::from_slice(self.1)
    }
}

static WITH_NULL: [WithNull; 2] = [
    WithNull(
        known::ECDSA_P256_SHA256,
        b"\x06\x08\x2a\x86\x48\xce\x3d\x04\x03\x02\x05\x00",
    ),
    WithNull(
        known::ECDSA_P384_SHA384,
        b"\x06\x08\x2a\x86\x48\xce\x3d\x04\x03\x03\x05\x00",
    ),
];

/// The algorithms that a CA may sign with, beside RSA-PSS with other salts.
pub static ALGORITHMS: LazyLock<Vec<&dyn SignatureVerificationAlgorithm>> = LazyLock::new(|| {
    let tolerated = WITH_NULL
        .iter()
        .map(|algorithm| algorithm as &dyn SignatureVerificationAlgorithm);
    webpki::ALL_VERIFICATION_ALGS
        .iter()
        .copied()
        .chain(tolerated)
        .collect()
});

/// The three parts that every signed X.509 object has.
pub struct SignedData<'a> {
    body: &'a [u8],
    algorithm: Element<'a>,
    signature: BitString<'a>,
}

impl<'a> SignedData<'a> {
    pub fn from_der(der: &'a [u8]) -> Option<Self> {
        let content = Any::from_der(der).ok()?.1.data;
        let (after_body, _) = Any::from_der(content).ok()?;
        let (algorithm, after_algorithm) = Element::first(after_body)?;
        let (_, signature) = BitString::from_der(after_algorithm).ok()?;
        Some(Self {
            body: content.get(..content.len() - after_body.len())?,
            algorithm,
            signature,
        })
    }

    /// What is signed.
    pub fn body(&self) -> &'a [u8] {
        self.body
    }

    pub fn is_signed_by(&self, key: &PublicKey) -> bool {
        let verifies = |pss: Pss| pss.verifies(key, self.body, &self.signature.data);
        self.has_listed_signature_by(key) || self.pss().is_some_and(verifies)
    }

    /// Whether a signature of this kind could count, if `key` had made it.
    pub fn is_strong_with(&self, key: &PublicKey) -> bool {
        self.has_accepted_algorithm() && !is_weak_rsa_key(key)
    }

    fn has_accepted_algorithm(&self) -> bool {
        let is_it = |known: &&dyn SignatureVerificationAlgorithm| {
            known.signature_alg_id().as_ref() == self.algorithm.content
        };
        ALGORITHMS.iter().any(is_it) || self.pss().is_some()
    }

    /// Whether `key` made the signature, however weak it is, or `None` if that cannot be told. It is
    /// for telling a root from its successor, and vouches for nothing.
    pub fn was_made_by(&self, key: &PublicKey) -> Option<bool> {
        if self.parsed_algorithm()?.algorithm == OID_PKCS1_SHA1WITHRSA {
            let sha_1 = &RSA_PKCS1_1024_8192_SHA1_FOR_LEGACY_USE_ONLY;
            let key = UnparsedPublicKey::new(sha_1, &key.bits);
            return Some(key.verify(self.body, &self.signature.data).is_ok());
        }
        self.has_accepted_algorithm()
            .then(|| self.is_signed_by(key))
    }

    /// RFC 5280, 4.1.1.2: the algorithm stands inside the signed part too.
    pub fn repeats_its_algorithm(&self) -> bool {
        let fields = Element::sequence(self.body).unwrap_or_default();
        let inner = fields.iter().find(|field| field.tag == SEQUENCE);
        inner.is_some_and(|inner| inner.encoded == self.algorithm.encoded)
    }

    fn parsed_algorithm(&self) -> Option<ParsedAlgorithm<'a>> {
        let (_, algorithm) = ParsedAlgorithm::from_der(self.algorithm.encoded).ok()?;
        Some(algorithm)
    }

    fn pss(&self) -> Option<Pss> {
        Pss::of(&self.parsed_algorithm()?)
    }

    /// Whether `key` has signed it with one of [`ALGORITHMS`].
    pub fn has_listed_signature_by(&self, key: &PublicKey) -> bool {
        let key_algorithm = Any::from_der(&key.spki).and_then(|(_, info)| Any::from_der(info.data));
        let Ok((_, key_algorithm)) = key_algorithm else {
            return false;
        };
        ALGORITHMS.iter().any(|known| {
            known.signature_alg_id().as_ref() == self.algorithm.content
                && known.public_key_alg_id().as_ref() == key_algorithm.data
                && known
                    .verify_signature(&key.bits, self.body, &self.signature.data)
                    .is_ok()
        })
    }
}
