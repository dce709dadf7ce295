//! The two objects by which Windows and macOS know a PIV card: the cardholder unique identifier
//! (CHUID) and the card capability container (CCC), as in NIST SP 800-73-4, part 1, appendix A.

use anyhow::Result;
use yubikey::{ObjectId, YubiKey};

use super::card::{explain, object};
use super::encoding;
use crate::protocol::random;

const CHUID: ObjectId = 0x5f_c102;
const CCC: ObjectId = 0x5f_c107;
const GUID_TAG: u8 = 0x34;
const SIGNATURE_TAG: u8 = 0x3e;
/// The FASC-N that Yubico's tools write, which says "not issued by a US agency".
const FASC_N: [u8; 25] = [
    0xd4, 0xe7, 0x39, 0xda, 0x73, 0x9c, 0xed, 0x39, 0xce, 0x73, 0x9d, 0x83, 0x68, 0x58, 0x21, 0x08,
    0x42, 0x10, 0x84, 0x21, 0xc8, 0x42, 0x10, 0xc3, 0xeb,
];
/// The date that Yubico's tools write.
const EXPIRY: &[u8; 8] = b"20300101";

/// Call it after a certificate has changed. Windows keeps what it has read from a card for as long
/// as the CHUID stays the same.
pub fn renew(card: &mut YubiKey) -> Result<()> {
    let chuid = match object(card, CHUID)? {
        Some(old) => with_new_guid(&old),
        None => Some(new_chuid()),
    };
    if let Some(mut chuid) = chuid {
        card.save_object(CHUID, &mut chuid).map_err(explain)?;
    }
    if object(card, CCC)?.is_none() {
        card.save_object(CCC, &mut new_ccc()).map_err(explain)?;
    }
    Ok(())
}

/// A version 4 UUID.
fn guid() -> [u8; 16] {
    let mut bytes = random::<16>();
    bytes[6] = bytes[6] & 0x0f | 0x40;
    bytes[8] = bytes[8] & 0x3f | 0x80;
    bytes
}

fn new_chuid() -> Vec<u8> {
    let parts: [&[u8]; 7] = [
        &[0x30, 25],
        &FASC_N,
        &[GUID_TAG, 16],
        &guid(),
        &[0x35, 8],
        EXPIRY,
        &[SIGNATURE_TAG, 0, 0xfe, 0],
    ];
    parts.concat()
}

/// `None` for a CHUID that an issuer has signed, or that is not understood. Doors may depend on it.
fn with_new_guid(chuid: &[u8]) -> Option<Vec<u8>> {
    let fields = encoding::fields(chuid)?;
    let find = |tag| fields.iter().find(|field| field.tag == tag);
    if find(SIGNATURE_TAG).is_some_and(|signature| !signature.value.is_empty()) {
        return None;
    }
    let old = find(GUID_TAG).filter(|old| old.value.len() == 16)?;
    let mut renewed = chuid.to_vec();
    renewed
        .get_mut(old.offset..old.offset + 16)?
        .copy_from_slice(&guid());
    Some(renewed)
}

/// A random card identifier, version 2.1 of the container, PIV's data model, and no capabilities.
fn new_ccc() -> Vec<u8> {
    let parts: [&[u8]; 4] = [
        &[0xf0, 21, 0xa0, 0, 0, 1, 0x16, 0xff, 2],
        &random::<14>(),
        &[
            0xf1, 1, 0x21, 0xf2, 1, 0x21, 0xf3, 0, 0xf4, 1, 0, 0xf5, 1, 0x10,
        ],
        &[
            0xf6, 0, 0xf7, 0, 0xfa, 0, 0xfb, 0, 0xfc, 0, 0xfd, 0, 0xfe, 0,
        ],
    ];
    parts.concat()
}
