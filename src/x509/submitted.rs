//! The certificate that a signer hands in.

use super::{Certificate, Kind, pem};

/// The first certificate, or from a bundle, which has no order, the first that is no CA's.
pub fn read_submitted(text: &str) -> Result<Certificate, String> {
    let items = pem::items(text.as_bytes(), Kind::Certificate)?;
    let is_bundle = items.first().is_some_and(|item| item.kind == Kind::Bundle);
    let mut documents = pem::select(items, Kind::Certificate)?;
    if !is_bundle {
        documents.truncate(1);
    }
    let parsed = documents.iter().map(|der| Certificate::from_der(der));
    let certificates = parsed.collect::<Result<Vec<_>, _>>()?;
    let holder = certificates
        .into_iter()
        .min_by_key(|certificate| certificate.is_ca == Some(true));
    holder.ok_or_else(|| "it holds no certificate".into())
}
