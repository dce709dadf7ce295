//! Webhooks, signed as Standard Webhooks has it.

use anyhow::{Context, Result};
use aws_lc_rs::hmac;
use reqwest::{Client, StatusCode, header};
use serde_json::Value;

use super::queue::AttemptResult;
use crate::clock;
use crate::outbound::{self, Endpoint};
use crate::protocol::wire::Outcome;
use crate::protocol::{Span, base64, json};

const SHORTEST_SECRET: usize = 16;

pub struct Webhook {
    url: Endpoint,
    key: Option<hmac::Key>,
    client: Client,
}

fn key(secret: &str) -> Result<hmac::Key> {
    let bytes = base64::decode(secret.strip_prefix("whsec_").unwrap_or(secret))
        .filter(|bytes| bytes.len() >= SHORTEST_SECRET);
    let bytes = bytes.with_context(|| {
        format!(
            "its secret must be {SHORTEST_SECRET} or more bytes in base64; `echo whsec_$(openssl \
             rand -base64 32)` makes one"
        )
    })?;
    Ok(hmac::Key::new(hmac::HMAC_SHA256, &bytes))
}

impl Webhook {
    pub fn new(url: Endpoint, secret: Option<&str>, timeout: Span) -> Result<Self> {
        let client = url
            .client(timeout.into(), 0, &[])
            .map_err(anyhow::Error::msg)?;
        Ok(Self {
            url,
            key: secret.map(key).transpose()?,
            client,
        })
    }

    pub async fn post(&self, id: &str, body: &Value) -> AttemptResult {
        let body = json::line(body);
        let time = clock::now().seconds();
        let mut call = self
            .client
            .post(self.url.url())
            .header(header::CONTENT_TYPE, "application/json");
        if let Some(key) = &self.key {
            let signature =
                base64::encode(hmac::sign(key, format!("{id}.{time}.{body}").as_bytes()));
            call = call
                .header("webhook-id", id)
                .header("webhook-timestamp", time)
                .header("webhook-signature", format!("v1,{signature}"));
        }
        let status = match call.body(body).send().await {
            Ok(response) => response.status(),
            Err(error) => {
                return AttemptResult::TryAgain(format!(
                    "{}: {}",
                    self.url,
                    outbound::explain(error)
                ));
            }
        };
        let answer = format!("{} answered {status}", self.url);
        match status {
            _ if status.is_success() => AttemptResult::Settled(Outcome::Applied, answer),
            StatusCode::GONE => AttemptResult::Settled(Outcome::Failed, answer),
            _ if status.is_redirection() => AttemptResult::TryAgain(format!(
                "{answer}, and no redirect is followed; correct the URL"
            )),
            _ => AttemptResult::TryAgain(answer),
        }
    }
}
