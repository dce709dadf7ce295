//! The daemon's own HTTP calls, to addresses that its config names.

use std::time::Duration;

use reqwest::{Client, Url, redirect};
use serde::Deserialize;

use crate::protocol::text;

/// An http or https URL. It is shown without its path, query or password, any of which may be a
/// secret.
#[derive(Clone, Deserialize)]
#[serde(try_from = "String")]
pub struct Endpoint(Url);

impl TryFrom<String> for Endpoint {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let url = Url::parse(text.trim())
            .ok()
            .filter(|url| matches!(url.scheme(), "http" | "https"));
        url.map(Self)
            .ok_or_else(|| "this must be a URL that starts with https:// or http://".into())
    }
}

impl std::fmt::Display for Endpoint {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0.origin().ascii_serialization())
    }
}

impl Endpoint {
    pub fn url(&self) -> Url {
        self.0.clone()
    }

    pub fn client(&self, timeout: Duration, redirects: usize) -> Result<Client, String> {
        let agent = concat!("countersign/", env!("CARGO_PKG_VERSION"));
        let policy = || {
            if redirects == 0 {
                redirect::Policy::none()
            } else {
                redirect::Policy::limited(redirects)
            }
        };
        let builder = || {
            Client::builder()
                .timeout(timeout)
                .redirect(policy())
                .user_agent(agent)
        };
        // Plain HTTP must work on a host that has no CA certificates.
        let plain = |error| {
            if self.0.scheme() == "http" {
                builder().tls_certs_only([]).build()
            } else {
                Err(error)
            }
        };
        builder().build().or_else(plain).map_err(explain)
    }
}

/// The root cause of a failed call, without the URL.
pub fn explain(error: reqwest::Error) -> String {
    if error.is_timeout() {
        return "it did not answer in time".into();
    }
    let error = anyhow::Error::new(error.without_url());
    text::escape(&text::clip(&error.root_cause().to_string(), 200))
}
