//! What enrolment asks of a key: a certificate request, and proof that a certificate is its own.

use anyhow::{Context, Result, ensure};
use rcgen::{CertificateParams, DistinguishedName, DnType};

use super::ca::Holder;
use super::token::{BareKey, Token};
use crate::protocol::{dsse, random};
use crate::x509::{Certificate, pem};

/// No broker takes this type, so a test signature can approve nothing.
const TEST_TYPE: &str = "application/vnd.countersign.key-check";

pub fn test_message() -> Vec<u8> {
    dsse::pae(TEST_TYPE, hex::encode(random::<16>()).as_bytes())
}

/// A PKCS#10 request, as PEM.
pub fn request(key: &BareKey, holder: &Holder) -> Result<String> {
    let mut params = CertificateParams::default();
    params.distinguished_name = DistinguishedName::new();
    params
        .distinguished_name
        .push(DnType::OrganizationName, holder.organization);
    params
        .distinguished_name
        .push(DnType::OrganizationalUnitName, holder.role);
    params
        .distinguished_name
        .push(DnType::CommonName, holder.name);
    let request = params
        .serialize_request(key)
        .map_err(|error| key.explain(error))?;
    Ok(pem::write("CERTIFICATE REQUEST", request.der()))
}

/// Puts `certificate` on the token, if it is for the key there.
pub fn install(token: &dyn Token, certificate: &Certificate) -> Result<()> {
    let description = token.describe()?;
    let known = match description.key {
        Some(key) => Some(key),
        None => token.attest()?.map(|attested| attested.slot.key.clone()),
    };
    let name = description.name;
    let subject = &certificate.subject;
    let fits = match known {
        Some(key) => key.bits == certificate.key.bits,
        // The device does not show its public key, so only a signature can tell.
        None => {
            let message = test_message();
            let signature = token
                .sign(&certificate.key, &message)
                .context("cannot check the certificate's key")?;
            certificate.key.verify(&message, &signature).is_some()
        }
    };
    ensure!(
        fits,
        "the certificate ({subject}) is not for the key on {name}, so nothing was changed; have \
         it issued from this key's request.csr"
    );
    token.put_certificate(certificate)
}
