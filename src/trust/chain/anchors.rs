//! Which certificates of a file end a path: the roots, and those whose issuer is not there.

use x509_parser::prelude::{FromDer, ParsedExtension, X509Certificate};

use crate::x509::{Certificate, SignedData};

/// How many CAs that spell its issuer's name otherwise are tried for one certificate. Trying all would
/// let one file cost tens of thousands of signature checks.
const SPELLINGS_TRIED: usize = 4;

pub fn is_anchor(ca: &Certificate, file: &[Certificate]) -> bool {
    let is_itself = |other: &Certificate| ca.is_self_issued() && other.key.pin == ca.key.pin;
    let named = || {
        file.iter()
            .filter(|other| other.subject.matches(&ca.issuer) && !is_itself(other))
    };
    if named().next().is_none() || is_root(ca) {
        return true;
    }
    // An issuer that is named to the byte counts even if it has not signed, since a forged
    // intermediate must not pass for an anchor. One that is spelt otherwise may be a stranger.
    let has_issuer = named().any(|other| other.subject.der == ca.issuer.der)
        || named()
            .take(SPELLINGS_TRIED)
            .any(|other| ca.is_issued_by(other));
    !has_issuer
}

/// Tells a root from a certificate in which a CA's one key vouches for its other. Nothing rests on a
/// root's own signature, so it may be of any algorithm.
fn is_root(ca: &Certificate) -> bool {
    let Some(signed) = SignedData::from_der(&ca.der).filter(|_| ca.is_self_issued()) else {
        return false;
    };
    signed
        .was_made_by(&ca.key)
        .unwrap_or_else(|| !names_another_key(ca))
}

fn names_another_key(ca: &Certificate) -> bool {
    let mut own = None;
    let mut issuers = None;
    let parsed = X509Certificate::from_der(&ca.der).ok();
    for extension in parsed.iter().flat_map(|(_, parsed)| parsed.extensions()) {
        match extension.parsed_extension() {
            ParsedExtension::SubjectKeyIdentifier(id) => own = Some(id),
            ParsedExtension::AuthorityKeyIdentifier(id) => issuers = id.key_identifier.as_ref(),
            _ => {}
        }
    }
    issuers.is_some() && issuers != own
}
