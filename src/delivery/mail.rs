//! Notices by e-mail.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use lettre::address::Envelope;
use lettre::message::{Mailbox, header::ContentType};
use lettre::transport::smtp::authentication::Credentials;
use lettre::{AsyncSmtpTransport, AsyncTransport, Tokio1Executor};
use reqwest::Url;
use serde::Deserialize;

use super::message::Message;
use super::queue::AttemptResult;
use super::secret::read_secret;
use crate::protocol::wire::Outcome;
use crate::protocol::{Span, text};

type Transport = AsyncSmtpTransport<Tokio1Executor>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct MailConfig {
    smtp: String,
    from: String,
    to: Vec<String>,
    username: Option<String>,
    password_file: Option<PathBuf>,
}

pub struct Mailer {
    transport: Transport,
    from: Mailbox,
    to: Vec<Mailbox>,
    timeout: Span,
}

impl Mailer {
    pub fn new(config: MailConfig, folder: &Path, timeout: Span) -> Result<Self> {
        let forms = "`smtp` is smtps://HOST, smtp://HOST for STARTTLS, or smtp+plain://HOST, each \
                     with an optional port";
        let url = Url::parse(&config.smtp).ok().context(forms)?;
        ensure!(
            url.username().is_empty() && url.password().is_none(),
            "`smtp` holds a login; give it as `username` and `password_file`"
        );
        let host = url.host_str().context(forms)?.trim_matches(['[', ']']);
        let is_local = host == "localhost"
            || host
                .parse::<std::net::IpAddr>()
                .is_ok_and(|address| address.is_loopback());
        let (mut builder, port) = match url.scheme() {
            "smtps" => (Transport::relay(host)?, 465),
            "smtp" if !is_local => (Transport::starttls_relay(host)?, 587),
            "smtp" | "smtp+plain" => (Transport::builder_dangerous(host), 25),
            _ => bail!(forms),
        };
        match (config.username, config.password_file) {
            (Some(_), _) if url.scheme() == "smtp+plain" && !is_local => {
                bail!("a password is not sent without TLS; use smtp:// or smtps://")
            }
            (Some(name), Some(file)) => {
                builder = builder.credentials(Credentials::new(name, read_secret(folder, &file)?))
            }
            (None, None) => {}
            _ => bail!("`username` and `password_file` go together"),
        }
        let mailbox = |address: &String| {
            address
                .parse()
                .ok()
                .with_context(|| format!("{} is no e-mail address", text::quote(address)))
        };
        ensure!(
            !config.to.is_empty(),
            "`to` is empty; list at least one address"
        );
        Ok(Self {
            transport: builder.port(url.port().unwrap_or(port)).build(),
            from: mailbox(&config.from)?,
            to: config.to.iter().map(mailbox).collect::<Result<_>>()?,
            timeout,
        })
    }

    pub async fn send(&self, id: &str, message: &Message) -> AttemptResult {
        match tokio::time::timeout(self.timeout.into(), self.submit(id, message)).await {
            Ok(Ok(refused)) if refused.is_empty() => {
                AttemptResult::Settled(Outcome::Applied, String::new())
            }
            Ok(Ok(refused)) => AttemptResult::Settled(
                Outcome::Failed,
                format!(
                    "the mail server refuses {}; correct `to`. The others got it",
                    text::list(&refused, "and")
                ),
            ),
            Ok(Err(error)) => {
                AttemptResult::TryAgain(text::escape(&text::clip(&error.to_string(), 300)))
            }
            Err(_) => AttemptResult::TryAgain("the mail server did not answer in time".into()),
        }
    }

    /// Gives the addresses that the server refuses for good, while it takes others.
    async fn submit(&self, id: &str, message: &Message) -> Result<Vec<String>> {
        let mail = lettre::Message::builder()
            .from(self.from.clone())
            .message_id(Some(format!("<{id}@{}>", self.from.email.domain())));
        let mail = self
            .to
            .iter()
            .cloned()
            .fold(mail, |mail, to| mail.to(to))
            .subject(&message.subject);
        let mail = mail.header(ContentType::TEXT_PLAIN).body(message.plain())?;
        let bytes = mail.formatted();
        let for_all = match self.transport.send_raw(mail.envelope(), &bytes).await {
            Ok(_) => return Ok(Vec::new()),
            Err(error) if error.status().is_some() && self.to.len() > 1 => error,
            Err(error) => bail!(error),
        };
        // One refused address fails the whole mail, and a closed mailbox must not keep it from the
        // rest.
        let mut refused = Vec::new();
        let mut passing = None;
        for to in &self.to {
            let envelope = Envelope::new(Some(self.from.email.clone()), vec![to.email.clone()])?;
            match self.transport.send_raw(&envelope, &bytes).await {
                Ok(_) => {}
                Err(error) if error.is_permanent() => refused.push(to.email.to_string()),
                Err(error) => passing = Some(error),
            }
        }
        match passing {
            Some(error) => bail!(error),
            None if refused.len() == self.to.len() => bail!(for_all),
            None => Ok(refused),
        }
    }
}
