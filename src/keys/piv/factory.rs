//! Finding and replacing a YubiKey's factory secrets. A PIN or PUK is never tried to find out.

use anyhow::{Context, Result, bail, ensure};
use yubikey::piv::{ManagementSlotId, SlotId};
use yubikey::{Error, MgmKey, MgmType, ObjectId, Version, YubiKey};
use zeroize::Zeroizing;

use super::card::{self, explain, metadata, object};
use super::probe::{self, Fips};
use super::{FACTORY_MANAGEMENT_KEY, Slot};
use crate::keys::pin::{self, FACTORY_PIN, MANAGEMENT_KEY_VARIABLE, Secret};
use crate::keys::secrets::{SecretKind, SecretState, Secrets};
use crate::protocol::random;
use crate::trust::UsePolicy;

const FACTORY_PUK: &str = "12345678";
/// The object that only the PIN opens. Yubico's tools keep the management key there.
const PRINTED: ObjectId = 0x5f_c109;
const PROTECTED_DATA_TAG: u8 = 0x88;
const PROTECTED_KEY_TAG: u8 = 0x89;
const ATTEMPTS: usize = 3;

/// What firmware 5.3 and later tell of a secret.
fn state(card: &mut YubiKey, slot: ManagementSlotId) -> Result<SecretState> {
    let Some(about) = metadata(card, SlotId::Management(slot))? else {
        return Ok(SecretState::Unknown);
    };
    if about
        .retries
        .is_some_and(|tries| tries.remaining_count == 0)
    {
        return Ok(SecretState::Blocked);
    }
    Ok(SecretState::of(about.default))
}

impl Slot {
    pub(super) fn read_secrets(&self) -> Result<Secrets> {
        let [mut pin, puk, mut management_key] = card::read(self.serial, |card| {
            Ok([
                state(card, ManagementSlotId::Pin)?,
                state(card, ManagementSlotId::Puk)?,
                state(card, ManagementSlotId::Management)?,
            ])
        })?;
        if pin == SecretState::Unknown {
            pin = SecretState::of(self.pin.is_factory());
        }
        if management_key == SecretState::Unknown {
            management_key = SecretState::of(Some(self.takes_factory_key()?));
        }
        // Whoever gives a secret in a variable runs a script, which a question would stop and a
        // change would break.
        let scripted = self.pin.is_given() || pin::variable(MANAGEMENT_KEY_VARIABLE).is_some();
        Ok(Secrets {
            device: self.name.clone(),
            states: vec![
                (SecretKind::Pin, pin),
                (SecretKind::Puk, puk),
                (SecretKind::ManagementKey, management_key),
            ],
            changeable: !scripted,
        })
    }

    /// Wrong management keys are not counted, so the factory's can be tried.
    fn takes_factory_key(&self) -> Result<bool> {
        if let Some(known) = self.takes_factory_key.get() {
            return Ok(known);
        }
        let management = self.management()?;
        let key = management.parse(FACTORY_MANAGEMENT_KEY);
        let taken = match key {
            Some(key) => self
                .enter(card::connect(self.serial)?, &key, &management)?
                .is_some(),
            None => false,
        };
        self.takes_factory_key.set(Some(taken));
        Ok(taken)
    }

    fn fips(&self) -> Result<Fips> {
        let reader = card::read(self.serial, |card| {
            let tells = card.version() >= Version::new([5, 7, 0]);
            Ok(tells.then(|| card.name().to_owned()))
        })?;
        Ok(reader.as_deref().map(probe::fips).unwrap_or_default())
    }

    /// The card's own refusal would give no reason.
    pub(super) fn check_fips_rules(&self, pin: UsePolicy) -> Result<()> {
        let name = &self.name;
        let fips = self.fips()?;
        ensure!(
            !fips.capable || pin != UsePolicy::Never,
            "{name} is a FIPS key, which always needs its PIN; leave out --pin-policy"
        );
        if fips.capable && !fips.approved {
            let left = self.read_secrets()?.factory_names();
            bail!(
                "{name} is a FIPS key, which makes no key until its factory {} changed. Run this \
                 command at a terminal, with no secret in the environment, and accept its offer; \
                 or use `ykman piv access`",
                left.map_or("secrets are".into(), |left| format!("secrets ({left}) are"))
            );
        }
        Ok(())
    }

    pub(super) fn replace_factory_secrets(&self) -> Result<()> {
        let name = &self.name;
        ensure!(
            self.management()?.kept != MgmType::Derived,
            "the management key of {name} is derived from its PIN, so nothing was changed; use \
             `ykman piv access`, which keeps the two in step"
        );
        let is_factory = |secrets: &Secrets, kind| secrets.is(kind, SecretState::Factory);
        if is_factory(&self.read_secrets()?, SecretKind::Pin) {
            self.pin.set(Zeroizing::new(FACTORY_PIN.into()));
        }
        // Only the holder changes a secret. This also shows a factory PIN on older firmware.
        self.unlock()?;
        let secrets = self.read_secrets()?;
        let fips = self.fips()?;
        if is_factory(&secrets, SecretKind::Pin) {
            let new = self.replace(SecretKind::Pin, fips, |card, new| {
                card.change_pin(FACTORY_PIN.as_bytes(), new)
            })?;
            self.pin.set(new);
        }
        if is_factory(&secrets, SecretKind::Puk) {
            self.replace(SecretKind::Puk, fips, |card, new| {
                card.change_puk(FACTORY_PUK.as_bytes(), new)
            })?;
        }
        // Last, since a FIPS key stores nothing behind its PIN until all three are changed.
        if is_factory(&secrets, SecretKind::ManagementKey) {
            self.protect_management_key(fips)?;
        }
        Ok(())
    }

    /// Asks for a new PIN or PUK until the card takes one.
    fn replace(
        &self,
        kind: SecretKind,
        fips: Fips,
        change: impl Fn(&mut YubiKey, &[u8]) -> Result<(), Error>,
    ) -> Result<Secret> {
        let name = &self.name;
        let what = kind.name();
        let (least, length) = match fips.capable {
            true => (8, "8 characters"),
            false => (6, "6 to 8 characters"),
        };
        for _ in 0..ATTEMPTS {
            let new = pin::prompt(&format!("New {what} for {name} ({length})"))?;
            if new.chars().count() < least || new.len() > 8 {
                pin::tell(format_args!("A {what} has {length}, in at most 8 bytes."));
                continue;
            }
            if [FACTORY_PIN, FACTORY_PUK].contains(&new.as_str()) {
                pin::tell("That is a factory value.");
                continue;
            }
            if pin::prompt(&format!("The new {what} again"))? != new {
                pin::tell("The two differ.");
                continue;
            }
            match change(&mut card::connect(self.serial)?, new.as_bytes()) {
                Ok(()) => {
                    pin::tell(format_args!("The {what} of {name} is changed."));
                    return Ok(new);
                }
                // The old value was right, so this has used up no try.
                Err(Error::GenericError) => pin::tell(format_args!(
                    "{name} refused that {what}. It may ask for one that is harder to guess."
                )),
                Err(error) => {
                    return Err(explain(error).context(format!("the {what} was not changed")));
                }
            }
        }
        bail!("the {what} of {name} is still the factory's; run the command again")
    }

    /// Sets a random management key, and keeps it on the card behind the PIN, where ykman and
    /// Yubico's other tools look for it.
    fn protect_management_key(&self, fips: Fips) -> Result<()> {
        let name = &self.name;
        let management = self.management()?;
        let bytes = Zeroizing::new(random::<24>());
        let new = MgmKey::from_bytes(*bytes, Some(management.algorithm)).map_err(explain)?;
        let old = management.parse(FACTORY_MANAGEMENT_KEY);
        let old = old.context("the factory management key does not fit this card")?;
        let enter = |key| {
            let card = self.enter(self.unlock()?, key, &management)?;
            card.with_context(|| format!("{name} refused its management key"))
        };
        let mut card = enter(&old)?;
        let lost = || {
            format!(
                "{name} may have a new management key that is stored nowhere; a FIPS key holds no \
                 keys before this step, so run `ykman piv reset` and enrol again"
            )
        };
        if fips.capable && !fips.approved {
            new.set_manual(&mut card, false).map_err(explain)?;
            drop(card);
            card = enter(&new).with_context(lost)?;
            new.set_protected(&mut card)
                .map_err(explain)
                .with_context(lost)?;
        } else {
            let printed = object(&mut card, PRINTED)?;
            if printed.is_some_and(|printed| printed.first() != Some(&PROTECTED_DATA_TAG)) {
                pin::tell(format_args!(
                    "The management key of {name} is left as it is, since other data has its \
                     place behind the PIN. Change it with ykman, without --protect."
                ));
                return Ok(());
            }
            // The crate sets the key before it stores it. Stored first, it outlives a pulled plug.
            let header = [PROTECTED_DATA_TAG, 26, PROTECTED_KEY_TAG, 24];
            let mut stored = Zeroizing::new([&header[..], &bytes[..]].concat());
            card.save_object(PRINTED, &mut stored).map_err(explain)?;
            new.set_protected(&mut card).map_err(explain)?;
        }
        self.takes_factory_key.set(Some(false));
        pin::tell(format_args!(
            "The management key of {name} is changed. It is kept on the key, behind the PIN."
        ));
        Ok(())
    }
}
