use crate::protocol::{Code, Refusal};
use crate::x509::Certificate;

/// A signature that verifies under its certificate's key. It says nothing yet about whose key that
/// is.
#[derive(Clone, Debug)]
pub struct VerifiedSignature {
    certificate: Certificate,
    signature: Vec<u8>,
    message: Vec<u8>,
}

impl VerifiedSignature {
    pub fn new(
        certificate: Certificate,
        message: Vec<u8>,
        signature: &[u8],
    ) -> Result<Self, Refusal> {
        check_key_kind(&certificate)?;
        let signature = certificate.key.verify(&message, signature).ok_or_else(|| {
            Code::BadSignature.because(
                "the signature is not this certificate's over these bytes; check that key and \
                 certificate belong together, and that the statement is for this request and this \
                 decision",
            )
        })?;
        Ok(Self {
            certificate,
            signature,
            message,
        })
    }

    pub fn certificate(&self) -> &Certificate {
        &self.certificate
    }

    pub fn signature(&self) -> &[u8] {
        &self.signature
    }

    pub fn message(&self) -> &[u8] {
        &self.message
    }
}

pub fn check_key_kind(certificate: &Certificate) -> Result<(), Refusal> {
    if certificate.key.kind.is_none() {
        let kinds = "ECDSA P-256 or P-384, RSA of 2048 to 4096 bits, or Ed25519";
        return Err(
            Code::UntrustedCertificate.because(format!("the certificate's key must be {kinds}"))
        );
    }
    Ok(())
}
