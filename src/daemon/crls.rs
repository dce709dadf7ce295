//! Keeps the broker supplied with the CRLs that the config names.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;

use crate::blocking::aside;
use crate::broker::Broker;
use crate::outbound::{self, Endpoint};
use crate::protocol::{Digest, limits};
use crate::trust::Crl;
use crate::{clock, files};

const FILE_INTERVAL: Duration = Duration::from_secs(1);
const RETRY_INTERVAL: Duration = Duration::from_secs(5);
const MOST_REDIRECTS: usize = 3;
const FETCH_TIME: Duration = Duration::from_secs(10);

#[derive(Clone, Deserialize)]
#[serde(try_from = "String")]
pub enum CrlSource {
    File(PathBuf),
    Url(Endpoint),
}

impl TryFrom<String> for CrlSource {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        if text.contains("://") {
            text.try_into().map(Self::Url)
        } else {
            Ok(Self::File(text.into()))
        }
    }
}

/// One source, and what it last gave.
pub struct Feed {
    source: CrlSource,
    /// Its place in the config, from 1.
    pub number: usize,
    stamp: Option<files::Stamp>,
    content: Option<Digest>,
    failure: Option<String>,
    pub crls: Vec<Arc<Crl>>,
}

impl Feed {
    pub async fn open(number: usize, source: CrlSource) -> Self {
        let mut feed = Self {
            source,
            number,
            stamp: None,
            content: None,
            failure: None,
            crls: Vec::new(),
        };
        feed.refresh().await;
        feed
    }

    /// Whether it has new CRLs. A failure keeps the last good ones, and is told once.
    async fn refresh(&mut self) -> bool {
        let outcome = self.read().await;
        let failure = outcome.as_ref().err().cloned();
        if let Some(error) = failure.as_ref().filter(|_| failure != self.failure) {
            tracing::warn!(crl = self.number, %error, "a CRL cannot be read; its last good copy stays in force");
        }
        self.failure = failure;
        outcome.unwrap_or(false)
    }

    async fn read(&mut self) -> Result<bool, String> {
        let (name, bytes) = match &self.source {
            CrlSource::File(path) => {
                let stamp = files::stamp(path);
                if std::mem::replace(&mut self.stamp, stamp) == stamp
                    && stamp.is_some()
                    && self.failure.is_none()
                {
                    return Ok(false);
                }
                (
                    files::show(path),
                    files::read(path, limits::CRL_BYTES).map_err(|error| error.to_string())?,
                )
            }
            CrlSource::Url(url) => (
                url.to_string(),
                fetch(url).await.map_err(|why| format!("{url}: {why}"))?,
            ),
        };
        let content = Some(Digest::of(&bytes));
        if content == self.content {
            return Ok(false);
        }
        let crls = aside(move || Crl::read_all(&bytes))
            .await
            .map_err(|why| format!("{name}: {why}"))?;
        self.crls = crls.into_iter().map(Arc::new).collect();
        self.content = content;
        Ok(true)
    }

    pub async fn follow(mut self, broker: Arc<Broker>, url_interval: Duration) {
        let is_early = |crls: &[Arc<Crl>]| crls.iter().any(|crl| !crl.has_started(clock::now()));
        // One that was dated ahead at the start may have come due since.
        let mut must_offer = true;
        loop {
            let interval = match self.source {
                CrlSource::File(_) => FILE_INTERVAL,
                CrlSource::Url(_) if self.failure.is_some() => RETRY_INTERVAL.min(url_interval),
                CrlSource::Url(_) => url_interval,
            };
            tokio::time::sleep(interval).await;
            if self.refresh().await || must_offer {
                // A CRL dated ahead is offered again until its time has come.
                must_offer = is_early(&self.crls);
                must_offer |= broker
                    .offer_crls(self.number, self.crls.clone())
                    .await
                    .is_err();
            }
        }
    }
}

async fn fetch(url: &Endpoint) -> Result<Vec<u8>, String> {
    let call = url.client(FETCH_TIME, MOST_REDIRECTS, &[])?.get(url.url());
    let mut response = call.send().await.map_err(outbound::explain)?;
    if !response.status().is_success() {
        return Err(format!("it answered {}", response.status()));
    }
    let mut bytes = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(outbound::explain)? {
        bytes.extend_from_slice(&chunk);
        if bytes.len() > limits::CRL_BYTES {
            return Err(format!(
                "it is larger than {}, the limit for a CRL",
                limits::size(limits::CRL_BYTES)
            ));
        }
    }
    Ok(bytes)
}
