//! Which URLs are this broker's own.
//!
//! A sign-in names the URL that its client called. Otherwise any server that a person is pointed at
//! could fetch the real broker's challenge, have it signed, and use the session to add a passkey of
//! its own.

use std::net::{IpAddr, SocketAddr};

use reqwest::Url;

use crate::protocol::{Code, Refusal, text};

pub struct OwnUrls {
    /// `public_url` in the config.
    pub public: Option<Url>,
    /// The broker's address on this machine, where nothing stands in front of it.
    pub local: Option<Url>,
    /// `other_urls` in the config, and the name in `listen`.
    pub others: Vec<Url>,
    pub listener: SocketAddr,
}

/// What a sign-in shows about the server that its signer meant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Binding {
    /// It was made for the console's own address.
    Bound,
    /// It names no URL, or one that may be another server's too. Its session adds no passkey.
    Unbound,
}

fn spelling(url: &Url) -> &str {
    url.as_str().trim_end_matches('/')
}

fn address(url: &Url) -> Option<IpAddr> {
    url.host_str()?.trim_matches(['[', ']']).parse().ok()
}

impl OwnUrls {
    /// Where browsers reach the console, if that is known.
    pub fn console(&self) -> Option<&str> {
        self.public.as_ref().or(self.local.as_ref()).map(spelling)
    }

    /// Judges the URL in a sign-in, and refuses one that is known to be another server's.
    pub(super) fn binding(&self, signed: Option<&str>) -> Result<Binding, Refusal> {
        let Some(signed) = signed else {
            return Ok(Binding::Unbound);
        };
        let url = Url::parse(signed)
            .ok()
            .filter(|url| matches!(url.scheme(), "http" | "https"));
        let malformed = || {
            Code::InvalidRequest
                .because("`url` must start with https:// or http://; give the broker's")
        };
        let url = url.ok_or_else(malformed)?;
        if self.is_console(&url) {
            return Ok(Binding::Bound);
        }
        // Without `public_url`, a proxy or a forwarded port cannot be told from a relay.
        let Some(public) = &self.public else {
            return Ok(Binding::Unbound);
        };
        if self.may_be_listener(&url)
            || self
                .others
                .iter()
                .any(|other| spelling(other) == spelling(&url))
        {
            return Ok(Binding::Unbound);
        }
        Err(Code::Unauthenticated.because(format!(
            "this sign-in was made for {}, but the broker is at {}, so another server may be \
             passing it on; give the broker's URL as --url or, if both are its own, add the first \
             to `other_urls` in its config",
            text::quote(spelling(&url)),
            spelling(public)
        )))
    }

    fn is_console(&self, url: &Url) -> bool {
        // Passkeys need a name, so a console on loopback is `localhost` while its clients may use
        // the address.
        let mut by_name = url.clone();
        let is_own_loopback =
            address(url).is_some_and(|ip| ip.is_loopback() && ip == self.listener.ip());
        let has_name = is_own_loopback && by_name.set_host(Some("localhost")).is_ok();
        self.console().is_some_and(|console| {
            console == spelling(url) || has_name && console == spelling(&by_name)
        })
    }

    /// An address with the listener's port is how the host itself, or a replica's neighbour, calls.
    /// It proves nothing, since the same address can be a relay's on the signer's machine or
    /// network.
    fn may_be_listener(&self, url: &Url) -> bool {
        let is_address = address(url).is_some() || url.host_str() == Some("localhost");
        is_address && url.port_or_known_default() == Some(self.listener.port())
    }
}
