//! The certificates and CRLs in a PKCS#7 bundle (RFC 5652, section 5.1).

use x509_parser::oid_registry::OID_PKCS7_ID_SIGNED_DATA;

use super::der::{BerElement, FIELD_0, FIELD_1, Kind, OID, SEQUENCE};

/// Each one's bytes as they stand, since their signatures cover them. A bundle is only a wrapping:
/// a signature on it is not looked at, and gives its content no trust.
pub fn content(bundle: &[u8]) -> Option<Vec<(Kind, &[u8])>> {
    let (info, rest) = BerElement::first(bundle)?;
    let [content_type, wrapped] = info.children()?.try_into().ok()?;
    let is_signed_data =
        content_type.tag == OID && content_type.content == OID_PKCS7_ID_SIGNED_DATA.as_bytes();
    if !is_signed_data || !rest.is_empty() {
        return None;
    }
    let [signed_data] = wrapped.children()?.try_into().ok()?;
    let mut content = Vec::new();
    for field in signed_data.children()? {
        let kind = match field.tag {
            FIELD_0 => Kind::Certificate,
            FIELD_1 => Kind::Crl,
            _ => continue,
        };
        for choice in field.children()? {
            // The other choices are attribute certificates, OCSP responses and the like.
            if choice.tag != SEQUENCE {
                return None;
            }
            content.push((kind, choice.whole));
        }
    }
    Some(content)
}
