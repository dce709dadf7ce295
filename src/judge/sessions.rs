//! Who may be let in. A session approves nothing.

use crate::protocol::{Refusal, Timestamp};
use crate::trust::{Authority, Identity, Leniency};
use crate::x509::Certificate;

/// Whose session this certificate opens or keeps. Everyone who may cancel or repair the policy must
/// be able to get one.
pub fn session_holder(
    authority: &Authority,
    certificate: &Certificate,
    now: Timestamp,
) -> Result<Identity, Refusal> {
    let leniency = Leniency {
        lapsed: true,
        earlier_policy: true,
    };
    Ok(authority
        .admin_or_operator(certificate, now, leniency)?
        .identity)
}

/// Whom a passkey that stands for this certificate signs in. An expired certificate leaves its CRL,
/// so a passkey may not outlive it as a pinned key may.
pub fn passkey_holder(
    authority: &Authority,
    certificate: &Certificate,
    now: Timestamp,
) -> Result<Identity, Refusal> {
    Ok(authority
        .admin_or_operator(certificate, now, Leniency::default())?
        .identity)
}
