//! Two questions that the `yubikey` crate cannot ask a card. Neither needs or changes a secret.

use std::ffi::CString;

use pcsc::{Context, Disposition, Protocols, Scope, ShareMode, Transaction};

use super::encoding;

const SELECT_PIV: &[u8] = &[0, 0xa4, 4, 0, 5, 0xa0, 0, 0, 3, 8];
const SELECT_MANAGEMENT: &[u8] = &[0, 0xa4, 4, 0, 8, 0xa0, 0, 0, 5, 0x27, 0x47, 0x11, 0x17];
const GET_VERSION: &[u8] = &[0, 0xfd, 0, 0, 0];
const READ_DEVICE_INFO: u8 = 0x1d;
const DEVICE_INFO_PAGES: u8 = 8;
const MORE_PAGES: u8 = 0x10;
const FIPS_CAPABLE: u8 = 0x14;
const FIPS_APPROVED: u8 = 0x15;
/// PIV's bit in both FIPS fields.
const PIV: u8 = 0b10;

/// How the PIV application of a FIPS key of firmware 5.7 or later stands.
#[derive(Clone, Copy, Default)]
pub struct Fips {
    pub capable: bool,
    /// It is approved once its PIN, PUK and management key are all changed.
    pub approved: bool,
}

/// Whether the card in `reader` is a YubiKey 4 or 5 with PIV.
pub fn is_yubikey(reader: &str) -> bool {
    let version = with_card(reader, |card| {
        exchange(card, SELECT_PIV)?;
        exchange(card, GET_VERSION)
    });
    matches!(version.as_deref(), Some([4 | 5, _, _]))
}

/// A card that does not answer counts as no FIPS key. It enforces its own rules either way.
pub fn fips(reader: &str) -> Fips {
    let found = with_card(reader, |card| {
        exchange(card, SELECT_MANAGEMENT)?;
        let found = read_fips(card);
        // Other programs that share the card expect PIV.
        exchange(card, SELECT_PIV);
        found
    });
    found.unwrap_or_default()
}

fn read_fips(card: &Transaction) -> Option<Fips> {
    let mut fips = Fips::default();
    let mut pages_left = 1;
    for page in 0..DEVICE_INFO_PAGES {
        let reply = exchange(card, &[0, READ_DEVICE_INFO, page, 0, 0])?;
        let (_length, content) = reply.split_first()?;
        let fields = encoding::fields(content)?;
        let last_byte = |wanted| {
            let field = fields.iter().find(|field| field.tag == wanted);
            field.and_then(|field| field.value.last().copied())
        };
        fips.capable |= last_byte(FIPS_CAPABLE).is_some_and(|bits| bits & PIV != 0);
        fips.approved |= last_byte(FIPS_APPROVED).is_some_and(|bits| bits & PIV != 0);
        pages_left = last_byte(MORE_PAGES).unwrap_or(pages_left - 1);
        if pages_left == 0 {
            break;
        }
    }
    Some(fips)
}

fn with_card<T>(reader: &str, ask: impl FnOnce(&Transaction) -> Option<T>) -> Option<T> {
    let context = Context::establish(Scope::System).ok()?;
    let reader = CString::new(reader).ok()?;
    let mut card = context
        .connect(&reader, ShareMode::Shared, Protocols::T1)
        .ok()?;
    let answer = card.transaction().ok().and_then(|card| ask(&card));
    let _ = card.disconnect(Disposition::LeaveCard);
    answer
}

/// The reply's data, if the card reports success.
fn exchange(card: &Transaction, command: &[u8]) -> Option<Vec<u8>> {
    let mut buffer = [0; pcsc::MAX_BUFFER_SIZE];
    let reply = card.transmit(command, &mut buffer).ok()?;
    reply.strip_suffix(&[0x90, 0]).map(Vec::from)
}
