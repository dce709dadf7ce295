//! Yubico's PIV attestation: the device's word that it generated a key, and how it guards it.

use std::collections::HashSet;

use schemars::JsonSchema;
use serde::Serialize;
use x509_parser::asn1_rs::FromDer;

use super::chain::Path;
use super::{CaFile, Edition};
use crate::protocol::{Digest, Refusal, Timestamp, limits, word_enum};
use crate::x509::{Certificate, FoldedName};

const FIRMWARE: &str = "1.3.6.1.4.1.41482.3.3";
const SERIAL: &str = "1.3.6.1.4.1.41482.3.7";
const POLICIES: &str = "1.3.6.1.4.1.41482.3.8";
const FORM_FACTOR: &str = "1.3.6.1.4.1.41482.3.9";
const FIPS: &str = "1.3.6.1.4.1.41482.3.10";

/// The fingerprints of Yubico's published roots. They name the maker, and trust nothing by
/// themselves.
const YUBICO_ROOTS: [&str; 4] = [
    "63ece914e54dd87915f34033c85af4c0696ba1512f8add66ced738331207b546",
    "7e996a28e3055223733c9aec897900eda9b746e3e15d419556ac6a1179879a50",
    "0fa1386f80eb8713263ae5c1d84deb455bdf08aea50ab05503cefee82b092d42",
    "62760c6a6ef91679f454c8902b80fd009825b3f25da90f1fbace2ec6586cd5a8",
];

word_enum! {
    /// When a device asks for its PIN, or for a touch.
    UsePolicy {
        Never = "never",
        Once = "once",
        Always = "always",
        Cached = "cached",
    }
}

/// An attestation whose chain holds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct Attestation {
    /// Firmware 4.3 attests none.
    pub serial: Option<u32>,
    pub firmware: String,
    pub slot: String,
    pub pin_policy: UsePolicy,
    pub touch_policy: UsePolicy,
    pub fips: bool,
    pub key: Digest,
    /// Whether the chain ends at one of Yubico's published roots.
    pub yubico_root: bool,
}

impl Attestation {
    /// Verifies every slot attestation among `certificates`, which must also hold each device's f9
    /// certificate.
    pub fn verify_all(certificates: &[Certificate], makers: &CaFile) -> Result<Vec<Self>, String> {
        let (slots, devices): (Vec<_>, Vec<_>) = certificates
            .iter()
            .partition(|c| c.extension(POLICIES).is_some());
        // All f9 certificates have one name, so each attestation must be tried against them in
        // turn.
        if devices.len() > limits::CAS_PER_FILE {
            return Err(format!(
                "it holds more than {} f9 certificates; keep those in use",
                limits::CAS_PER_FILE
            ));
        }
        // The maker's intermediates may come along, as they count only below its roots.
        let issuers: HashSet<&FoldedName> =
            devices.iter().map(|device| &device.issuer.folded).collect();
        let above_a_device = devices
            .iter()
            .copied()
            .filter(|ca| issuers.contains(&ca.subject.folded));
        let makers = &makers.with_intermediates(above_a_device);
        let verify = |slot: &Certificate| {
            let name = match slot.extension(SERIAL).and_then(|value| integer(&value)) {
                Some(serial) => format!("the attestation of device {serial}"),
                None => format!("the attestation of key {}", slot.key.pin),
            };
            let mut outcome =
                Err("no f9 certificate here has signed it; add the one from its device".to_owned());
            for device in devices.iter().filter(|device| slot.is_issued_by(device)) {
                outcome = Self::verify(slot, device, makers);
                if outcome.is_ok() {
                    break;
                }
            }
            outcome.map_err(|why| format!("{name} does not hold: {why}"))
        };
        slots.into_iter().map(verify).collect()
    }

    fn verify(slot: &Certificate, device: &Certificate, makers: &CaFile) -> Result<Self, String> {
        let paths = match device.is_ca {
            Some(true) => {
                let paths = paths_of(slot, &makers.with_intermediates([device]));
                paths.map(|paths| {
                    paths
                        .into_iter()
                        .filter(|path| path.first() == Some(device))
                        .collect()
                })
            }
            // Some genuine f9 certificates have no basicConstraints, so the maker's chain ends at
            // them.
            None if device.extension(FIRMWARE).is_some() => paths_of(device, makers),
            _ => return Err("its issuer is not a device's f9 certificate".into()),
        };
        let paths: Vec<_> = paths.map_err(|refusal| refusal.detail)?;
        let roots: Vec<&Certificate> = paths.iter().filter_map(|path| path.last()).collect();
        if roots.is_empty() {
            return Err(
                "its f9 certificate does not chain to the maker's CAs; add the maker's root".into(),
            );
        }
        let Some(&[major, minor, patch]) = slot.extension(FIRMWARE).as_deref() else {
            return Err("it names no firmware".into());
        };
        // 4 and 5 are a fingerprint or the PIN, once a session and every time.
        let (pin_policy, touch_policy) = match slot.extension(POLICIES).as_deref() {
            Some(&[pin @ 1..=5, touch @ 1..=3]) => (
                match pin {
                    1 => UsePolicy::Never,
                    2 | 4 => UsePolicy::Once,
                    _ => UsePolicy::Always,
                },
                match touch {
                    1 => UsePolicy::Never,
                    2 => UsePolicy::Always,
                    _ => UsePolicy::Cached,
                },
            ),
            _ => return Err("its PIN or touch policy is unknown; upgrade countersign".into()),
        };
        let slot_name = slot
            .subject
            .common_name()
            .and_then(|name| name.rsplit(' ').next());
        let slot_name = slot_name
            .filter(|name| name.len() == 2 && hex::decode(name).is_ok())
            .ok_or("it names no slot")?;
        let fips_form =
            matches!(slot.extension(FORM_FACTOR).as_deref(), Some(&[form]) if form & 0x80 != 0);
        Ok(Self {
            serial: slot
                .extension(SERIAL)
                .map(|value| integer(&value).ok_or("its serial is malformed"))
                .transpose()?,
            firmware: format!("{major}.{minor}.{patch}"),
            slot: slot_name.to_ascii_lowercase(),
            pin_policy,
            touch_policy,
            fips: fips_form || device.extension(FIPS).is_some(),
            key: slot.key.pin,
            yubico_root: roots
                .iter()
                .any(|root| YUBICO_ROOTS.contains(&hex::encode(root.fingerprint.0).as_str())),
        })
    }
}

/// A stored policy must stay valid, so a chain that the first edition took still holds.
fn paths_of(certificate: &Certificate, makers: &CaFile) -> Result<Vec<Path>, Refusal> {
    // The dates are copied from f9 and say nothing about the key, so any time at which the chain
    // held will do.
    let under = |edition| makers.paths(certificate, Timestamp::MAX, true, edition);
    under(Edition::First).or_else(|_| under(Edition::Second))
}

fn integer(der: &[u8]) -> Option<u32> {
    u32::from_der(der).ok().map(|(_, value)| value)
}
