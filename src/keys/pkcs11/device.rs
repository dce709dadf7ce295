//! A session with one token, and its PIN.

use std::cell::{Cell, RefCell};
use std::path::Path;
use std::rc::Rc;

use anyhow::{Context, Result, anyhow, ensure};
use cryptoki::context::{CInitializeArgs, CInitializeFlags, Pkcs11};
use cryptoki::error::{Error, RvError};
use cryptoki::mechanism::MechanismType;
use cryptoki::session::{Session, UserType};
use cryptoki::slot::{Slot, TokenInfo};
use cryptoki::types::AuthPin;

use super::Uri;
use crate::keys::HIDDEN_SERIAL;
use crate::keys::pin::{self, Pin, Tries};
use crate::protocol::text;

pub struct Device {
    pub name: String,
    /// Selects this token, and no object on it.
    pub uri: Uri,
    pub info: TokenInfo,
    /// The reader's name, as far as the module tells it.
    pub reader: String,
    pub pin: Pin,
    module: Pkcs11,
    slot: Cell<Slot>,
    /// `None` while the module is finalised.
    session: RefCell<Option<Rc<Session>>>,
    logged_in: Cell<bool>,
    /// Whether the token was sent a PIN since the module was last initialised.
    was_unlocked: Cell<bool>,
}

impl Device {
    /// `None` unless the token in `slot` is set up and matches `wanted`.
    pub fn open(module: &Pkcs11, path: &Path, slot: Slot, wanted: &Uri) -> Result<Option<Self>> {
        let unread = |error| failed("a token", &error);
        let info = module.get_token_info(slot).map_err(unread)?;
        let reader = module.get_slot_info(slot).map_err(unread)?;
        let library = module.get_library_info().map_err(unread)?;
        let version = library.library_version();
        let facts = [
            ("token", info.label()),
            ("serial", info.serial_number()),
            ("manufacturer", info.manufacturer_id()),
            ("model", info.model()),
            ("slot-id", &slot.id().to_string()),
            ("slot-description", reader.slot_description()),
            ("slot-manufacturer", reader.manufacturer_id()),
            ("library-description", library.library_description()),
            ("library-manufacturer", library.manufacturer_id()),
            (
                "library-version",
                &format!("{}.{}", version.major(), version.minor()),
            ),
        ];
        if !info.token_initialized() || !facts.iter().all(|(name, fact)| wanted.allows(name, fact))
        {
            return Ok(None);
        }
        let name = match yubikey_serial(&info) {
            Some(HIDDEN_SERIAL) => "the YubiKey with a hidden serial".into(),
            Some(serial) => format!("YubiKey {serial}"),
            None => format!("the token {}", text::quote(info.label())),
        };
        let session = open_session(module, slot).map_err(|error| failed(&name, &error))?;
        let uri = Uri::default()
            .with("token", info.label())
            .with("serial", info.serial_number());
        let uri = uri.with("module-path", path.as_os_str().as_encoded_bytes());
        let pin = Pin::new(wanted.pin_source());
        let module = module.clone();
        Ok(Some(Self {
            name,
            uri,
            info,
            reader: reader.slot_description().into(),
            pin,
            module,
            slot: Cell::new(slot),
            session: RefCell::new(Some(session)),
            logged_in: Cell::new(false),
            was_unlocked: Cell::new(false),
        }))
    }

    /// Starts the module again if `lock` has finalised it.
    pub fn session(&self) -> Result<Rc<Session>> {
        if let Some(session) = self.session.borrow().clone() {
            return Ok(session);
        }
        self.check(initialize(&self.module))?;
        // The PIN must not go to a token that has taken this one's place meanwhile.
        let is_same = |slot: &Slot| {
            let same_token = self.module.get_token_info(*slot).is_ok_and(|info| {
                info.label() == self.info.label()
                    && info.serial_number() == self.info.serial_number()
            });
            let reader = self.module.get_slot_info(*slot);
            same_token && reader.is_ok_and(|reader| reader.slot_description() == self.reader)
        };
        let slots = self.check(self.module.get_slots_with_token())?;
        let slot = slots.into_iter().find(is_same).with_context(|| {
            format!(
                "{} is no longer plugged in; plug it in, and try again",
                self.name
            )
        })?;
        let session = self.check(open_session(&self.module, slot))?;
        self.slot.set(slot);
        self.session.replace(Some(session.clone()));
        Ok(session)
    }

    /// Makes the token forget the PIN, so that no other program signs with it while this one waits
    /// or runs a command. A PIN from a keypad cannot be given again, so it lasts to the end.
    pub fn lock(&self) {
        if self.uses_keypad() {
            return;
        }
        self.log_out();
        // A logout does not reach a PIV card. ykcs11 resets the card when it is finalised, and so
        // does OpenSC if its `disconnect_action` says so.
        if self.is_piv() {
            self.finalize();
        }
    }

    fn log_out(&self) {
        if let Some(session) = self.session.borrow().as_ref()
            && self.logged_in.take()
        {
            let _ = session.logout();
        }
    }

    /// A module that saw no PIN is left alone, which spares other programs a reset of their cards.
    fn finalize(&self) {
        if self.was_unlocked.take() {
            self.session.take();
            let _ = self.module.clone().finalize();
        }
    }

    fn uses_keypad(&self) -> bool {
        self.info.protected_authentication_path() && !self.pin.is_given()
    }

    /// What ykcs11 gives as the serial.
    pub fn yubikey_serial(&self) -> Option<u32> {
        yubikey_serial(&self.info)
    }

    /// The YubiKey's serial, unless it is hidden.
    pub fn shown_serial(&self) -> Option<u32> {
        self.yubikey_serial()
            .filter(|serial| *serial != HIDDEN_SERIAL)
    }

    /// Whether it is a PIV card, as ykcs11 or OpenSC shows one.
    pub fn is_piv(&self) -> bool {
        self.info.label().starts_with("YubiKey PIV") || self.info.manufacturer_id() == "piv_II"
    }

    pub fn firmware(&self) -> String {
        let version = self.info.firmware_version();
        match self.yubikey_serial() {
            // ykcs11 packs the last two numbers into one.
            Some(_) => format!(
                "{}.{}.{}",
                version.major(),
                version.minor() / 10,
                version.minor() % 10
            ),
            None => format!("{}.{}", version.major(), version.minor()),
        }
    }

    pub fn has(&self, mechanism: MechanismType) -> bool {
        let slot = self.slot.get();
        self.module.get_mechanism_info(slot, mechanism).is_ok()
    }

    pub fn check<T>(&self, outcome: Result<T, Error>) -> Result<T> {
        outcome.map_err(|error| failed(&self.name, &error))
    }

    pub fn is_logged_in(&self) -> bool {
        self.logged_in.get()
    }

    pub fn log_in(&self) -> Result<()> {
        if !self.logged_in.get() && self.info.login_required() {
            self.present_pin(UserType::User)?;
            self.logged_in.set(true);
        }
        Ok(())
    }

    pub fn present_pin(&self, user: UserType) -> Result<()> {
        let name = &self.name;
        let session = self.session()?;
        let tries = self.tries();
        if tries == Tries::Left(0) {
            return Err(pin::blocked(name));
        }
        let secret = if self.uses_keypad() {
            pin::tell(format_args!(
                "Enter the PIN for {name} on its own keypad{}.",
                tries.remark()
            ));
            None
        } else {
            let secret = self.pin.get(name, tries)?;
            // Some tokens report no longest length.
            let least = self.info.min_pin_length();
            let most = self.info.max_pin_length();
            ensure!(
                secret.len() >= least && (most == 0 || secret.len() <= most),
                "a PIN for {name} has {least} to {most} characters, so this one was not tried"
            );
            Some(AuthPin::from(secret.as_str()))
        };
        self.was_unlocked.set(true);
        match session.login(user, secret.as_ref()) {
            Ok(()) | Err(Error::Pkcs11(RvError::UserAlreadyLoggedIn, _)) => Ok(()),
            Err(Error::Pkcs11(
                RvError::PinIncorrect | RvError::PinInvalid | RvError::PinLenRange,
                _,
            )) => {
                // OpenSC goes on reporting the count from before the try.
                Err(self.pin.wrong(
                    name,
                    if tries == Tries::Left(1) {
                        Tries::Left(0)
                    } else {
                        self.tries()
                    },
                ))
            }
            Err(error) => Err(failed(name, &error)),
        }
    }

    fn tries(&self) -> Tries {
        match self.module.get_token_info(self.slot.get()) {
            Ok(info) if info.user_pin_locked() => Tries::Left(0),
            Ok(info) if info.user_pin_final_try() => Tries::Left(1),
            Ok(info) if info.user_pin_count_low() => Tries::Low,
            _ => Tries::Unknown,
        }
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        self.log_out();
        self.finalize();
    }
}

pub fn initialize(module: &Pkcs11) -> Result<(), Error> {
    match module.initialize(CInitializeArgs::new(CInitializeFlags::OS_LOCKING_OK)) {
        Err(Error::Pkcs11(RvError::CryptokiAlreadyInitialized, _)) => Ok(()),
        outcome => outcome,
    }
}

fn open_session(module: &Pkcs11, slot: Slot) -> Result<Rc<Session>, Error> {
    let session = module.open_rw_session(slot);
    session
        .or_else(|_| module.open_ro_session(slot))
        .map(Rc::new)
}

fn yubikey_serial(info: &TokenInfo) -> Option<u32> {
    info.label().strip_prefix("YubiKey PIV #")?.parse().ok()
}

pub fn failed(name: &str, error: &Error) -> anyhow::Error {
    let Error::Pkcs11(code, function) = error else {
        return anyhow!("{name} failed: {error}");
    };
    let remedy = match code {
        RvError::PinLocked => return pin::blocked(name),
        RvError::PinExpired | RvError::UserPinNotInitialized => {
            "set a new PIN with the token's own tool"
        }
        RvError::DeviceRemoved | RvError::TokenNotPresent | RvError::SessionHandleInvalid => {
            "plug it in again"
        }
        RvError::MechanismInvalid | RvError::CurveNotSupported | RvError::KeySizeRange => {
            "it does not have this algorithm; choose another"
        }
        RvError::TokenWriteProtected | RvError::SessionReadOnly | RvError::FunctionNotSupported => {
            "its module cannot do this; use the token's own tool"
        }
        _ => {
            "if it is a card, touch it when it blinks, and check that pcscd runs and that no other \
             program holds it (gpg lets go with `gpgconf --kill scdaemon`)"
        }
    };
    anyhow!("{name} answered {code:?} to C_{function:?}; {remedy}")
}
