//! Finding YubiKeys through PC/SC, and saying why one is out of reach.

use anyhow::{Result, anyhow, bail};
use yubikey::piv::{self, SlotId, SlotMetadata};
use yubikey::{Buffer, Context, Error, ObjectId, YubiKey};

use super::probe;
use crate::protocol::text;

const HELD: &str = "another program holds the card for itself (0x8010000B). That is often GnuPG's \
                    scdaemon: run `gpgconf --kill scdaemon`, or put `pcsc-shared` in \
                    scdaemon.conf; or close the other program";

/// `None` if there is no reader.
fn context() -> Result<Option<Context>> {
    match Context::open() {
        Err(Error::PcscError {
            inner: Some(pcsc::Error::NoReadersAvailable),
        }) => Ok(None),
        context => context.map(Some).map_err(explain),
    }
}

/// The YubiKeys with `serial`, or all that tell theirs.
fn connect_all(serial: Option<u32>) -> Result<Vec<YubiKey>> {
    let Some(mut context) = context()? else {
        return Ok(vec![]);
    };
    let mut found = vec![];
    let mut held = false;
    for reader in context.iter().map_err(explain)? {
        match reader.open() {
            Ok(card) if serial.is_none_or(|serial| serial == card.serial().0) => found.push(card),
            Ok(other) => leave(other),
            Err(Error::PcscError {
                inner: Some(pcsc::Error::SharingViolation),
            }) => held = true,
            Err(
                error @ Error::PcscError {
                    inner: Some(pcsc::Error::SecurityViolation),
                },
            ) => {
                return Err(explain(error));
            }
            // An empty reader, or some other card.
            Err(_) => {}
        }
    }
    // The held one may be the one that is meant, and its PIN must not go to another.
    if held && (found.is_empty() || serial.is_none()) {
        let free: Vec<_> = found
            .iter()
            .map(|card| format!("yubikey:{}", card.serial()))
            .collect();
        found.into_iter().for_each(leave);
        match free.is_empty() {
            true => bail!(HELD),
            false => bail!(
                "{HELD}. To use another key, give --key {}",
                text::list(&free, "or")
            ),
        }
    }
    Ok(found)
}

pub fn serials(serial: Option<u32>) -> Result<Vec<u32>> {
    let cards = connect_all(serial)?;
    let mut serials: Vec<_> = cards.iter().map(|card| card.serial().0).collect();
    cards.into_iter().for_each(leave);
    serials.sort_unstable();
    Ok(serials)
}

/// The readers that hold a YubiKey which does not tell its serial.
pub fn readers_with_hidden_serial() -> Result<Vec<String>> {
    let Some(mut context) = context()? else {
        return Ok(vec![]);
    };
    let mut readers = vec![];
    for reader in context.iter().map_err(explain)? {
        match reader.open() {
            Ok(card) => leave(card),
            Err(Error::PcscError { .. }) => {}
            Err(_) => readers.push(reader.name().into_owned()),
        }
    }
    readers.retain(|reader| probe::is_yubikey(reader));
    Ok(readers)
}

/// Dropping the connection resets the card, which then forgets the PIN and the management key.
pub fn connect(serial: u32) -> Result<YubiKey> {
    let mut cards = connect_all(Some(serial))?;
    if cards.len() > 1 {
        bail!("several YubiKeys give their serial as {serial}; plug in only the one to use");
    }
    cards.pop().ok_or_else(|| {
        anyhow!("YubiKey {serial} is no longer plugged in; plug it in, and try again")
    })
}

/// For what needs no secret. It spares other programs that use the card a reset.
pub fn read<T>(serial: u32, reading: impl FnOnce(&mut YubiKey) -> Result<T>) -> Result<T> {
    let mut card = connect(serial)?;
    let outcome = reading(&mut card);
    leave(card);
    outcome
}

fn leave(card: YubiKey) {
    let _ = card.disconnect(pcsc::Disposition::LeaveCard);
}

/// `None` for an empty slot, before firmware 5.3, and for what the crate cannot parse, such as a
/// fingerprint policy.
pub fn metadata(card: &mut YubiKey, slot: SlotId) -> Result<Option<SlotMetadata>> {
    match piv::metadata(card, slot) {
        Ok(about) => Ok(Some(about)),
        Err(Error::NotFound | Error::NotSupported | Error::GenericError | Error::ParseError) => {
            Ok(None)
        }
        Err(error) => Err(explain(error)),
    }
}

pub fn object(card: &mut YubiKey, id: ObjectId) -> Result<Option<Buffer>> {
    match card.fetch_object(id) {
        Ok(content) => Ok(Some(content).filter(|content| !content.is_empty())),
        Err(Error::NotFound) => Ok(None),
        Err(error) => Err(explain(error)),
    }
}

pub fn explain(error: Error) -> anyhow::Error {
    use pcsc::Error as Pcsc;
    let Error::PcscError { inner: Some(cause) } = error else {
        return anyhow!("the YubiKey refused: {error}");
    };
    anyhow!(match cause {
        Pcsc::NoService | Pcsc::ServiceStopped => {
            "the smart card service is not running; on Linux, install pcscd and run `sudo \
             systemctl enable --now pcscd.socket`"
        }
        Pcsc::SecurityViolation => {
            "pcscd does not let this user in, as is usual over SSH; log in at the computer itself, \
             or have polkit allow org.debian.pcsc-lite.access_pcsc and access_card"
        }
        Pcsc::SharingViolation => HELD,
        Pcsc::RemovedCard | Pcsc::NoSmartcard | Pcsc::ReaderUnavailable | Pcsc::NotTransacted => {
            "the YubiKey stopped answering; plug it in again, and try again"
        }
        Pcsc::ResetCard => "another program reset the YubiKey meanwhile; try again",
        _ => return anyhow!("the smart card service failed: {cause}"),
    })
}
