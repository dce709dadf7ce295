//! Which of a device's secrets are still the factory's, which everybody knows.

use super::pin;
use crate::protocol::text;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SecretKind {
    Pin,
    Puk,
    ManagementKey,
}

impl SecretKind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Pin => "PIN",
            Self::Puk => "PUK",
            Self::ManagementKey => "management key",
        }
    }

    fn danger(self) -> &'static str {
        match self {
            Self::Pin => "whoever holds it can sign",
            Self::Puk => "whoever holds it can set a new PIN, and sign",
            Self::ManagementKey => "any program can replace its keys and certificates",
        }
    }

    fn ykman_command(self) -> &'static str {
        match self {
            Self::Pin => "change-pin",
            Self::Puk => "change-puk",
            Self::ManagementKey => "change-management-key --generate --protect",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SecretState {
    Factory,
    Changed,
    #[cfg_attr(not(feature = "yubikey"), expect(dead_code))]
    Blocked,
    /// The device does not tell, and a guess could use up a try.
    Unknown,
}

impl SecretState {
    pub fn of(is_factory: Option<bool>) -> Self {
        match is_factory {
            Some(true) => Self::Factory,
            Some(false) => Self::Changed,
            None => Self::Unknown,
        }
    }

    fn word(self) -> &'static str {
        match self {
            Self::Factory => "factory",
            Self::Changed => "changed",
            Self::Blocked => "blocked",
            Self::Unknown => "not known",
        }
    }
}

pub struct Secrets {
    /// What people call the device.
    pub device: String,
    pub states: Vec<(SecretKind, SecretState)>,
    /// Whether `Token::change_factory_secrets` works on this device.
    pub changeable: bool,
}

impl Secrets {
    pub fn is(&self, kind: SecretKind, state: SecretState) -> bool {
        self.states.contains(&(kind, state))
    }

    fn factory(&self) -> impl Iterator<Item = SecretKind> {
        self.states
            .iter()
            .filter(|(_, state)| *state == SecretState::Factory)
            .map(|(kind, _)| *kind)
    }

    /// Such as "PIN and PUK". `None` if no secret is known to be the factory's.
    pub fn factory_names(&self) -> Option<String> {
        let names: Vec<_> = self.factory().map(SecretKind::name).collect();
        (!names.is_empty()).then(|| text::list(&names, "and"))
    }

    /// Such as "PIN changed, PUK factory". `None` if there is nothing to tell.
    pub fn summary(&self) -> Option<String> {
        let words: Vec<_> = self
            .states
            .iter()
            .map(|(kind, state)| format!("{} {}", kind.name(), state.word()))
            .collect();
        (!words.is_empty()).then(|| words.join(", "))
    }

    pub fn warn_of(&self, kind: SecretKind) {
        pin::tell(format_args!(
            "warning: {} has the factory {}, so {}; change it (on a YubiKey: `ykman piv access \
             {}`)",
            self.device,
            kind.name(),
            kind.danger(),
            kind.ykman_command()
        ));
    }

    pub fn warn(&self) {
        self.factory().for_each(|kind| self.warn_of(kind));
        if self.is(SecretKind::Puk, SecretState::Unknown) {
            pin::tell(format_args!(
                "warning: it cannot be seen here whether {} has the factory PUK, which resets the \
                 PIN. On a YubiKey, `ykman piv info` names the factory secrets from firmware 5.3 \
                 on, and `ykman piv access change-puk` changes the PUK",
                self.device
            ));
        }
    }
}
