//! An issuer's signature on a certificate, a CRL or a certificate request.

use std::sync::LazyLock;

use rustls_pki_types::{AlgorithmIdentifier, InvalidSignature, SignatureVerificationAlgorithm};
use webpki::aws_lc_rs as known;
use x509_parser::asn1_rs::{Any, BitString, FromDer};

use super::PublicKey;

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

/// The algorithms that a CA may sign with.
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
    algorithm: &'a [u8],
    signature: BitString<'a>,
}

impl<'a> SignedData<'a> {
    pub fn from_der(der: &'a [u8]) -> Option<Self> {
        let content = Any::from_der(der).ok()?.1.data;
        let (after_body, _) = Any::from_der(content).ok()?;
        let (after_algorithm, algorithm) = Any::from_der(after_body).ok()?;
        let (_, signature) = BitString::from_der(after_algorithm).ok()?;
        Some(Self {
            body: content.get(..content.len() - after_body.len())?,
            algorithm: algorithm.data,
            signature,
        })
    }

    pub fn is_signed_by(&self, key: &PublicKey) -> bool {
        let key_algorithm = Any::from_der(&key.spki).and_then(|(_, info)| Any::from_der(info.data));
        let Ok((_, key_algorithm)) = key_algorithm else {
            return false;
        };
        ALGORITHMS.iter().any(|known| {
            known.signature_alg_id().as_ref() == self.algorithm
                && known.public_key_alg_id().as_ref() == key_algorithm.data
                && known
                    .verify_signature(&key.bits, self.body, &self.signature.data)
                    .is_ok()
        })
    }
}
