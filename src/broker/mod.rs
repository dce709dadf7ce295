//! Joins the pure parts to the store. Every change goes through one writer, which commits whatever has queued.

mod audit;
mod auth;
mod changes;
mod desk;
mod folder;
mod metrics;
mod notices;
mod outbox;
mod overview;
mod policy;
mod requests;
mod restore;
mod revocation;
mod timers;
mod writer;

use std::path::PathBuf;
use std::sync::Arc;

use auth::Directory;
pub use auth::{Ceremony, CeremonyAnswer, Cookie, Passkey, Passkeys, Ticket, recover};
use desk::{Desk, Surroundings};
use folder::Folder;
use metrics::Tally;
pub use notices::{Notice, NoticeKind, Subscription};
pub use outbox::{Attempt, Cargo, Ending, Lane, LaneName, Lanes};
pub use overview::{Activity, ActivityQuery, Differences, PolicyOverview};
pub use restore::{Purpose, copy};
pub use revocation::Offers;
use tokio::sync::watch;
use writer::Writer;

use crate::evidence::LogKey;
use crate::evidence::merkle::Frontier;
use crate::protocol::{Code, Refusal, Timestamp, limits};
use crate::store::{Head, Record, Store, StoreError};
use crate::trust::Authority;

pub struct Settings {
    pub tenant: String,
    pub policy_folder: PathBuf,
    /// The log's private key, as PKCS#8.
    pub log_key: Vec<u8>,
    pub bootstrap_token: Option<String>,
    /// Read before the start, so that no timer fires on what was revoked while the daemon was down.
    pub crls: Offers,
    pub lanes: Lanes,
    /// Where browsers reach the console, if that is known.
    pub console_url: Option<String>,
}

/// What was true at the last commit.
#[derive(Clone)]
struct Committed {
    authority: Authority,
    frontier: Frontier,
    folder: Arc<Folder>,
    directory: Arc<Directory>,
    head: Head,
    time: Timestamp,
}

pub struct Broker {
    store: Store,
    writer: Writer,
    committed: watch::Receiver<Committed>,
    log_key: LogKey,
    gate: auth::Gate,
    surroundings: Arc<Surroundings>,
    stopping: watch::Sender<bool>,
}

impl Broker {
    pub async fn start(store: Store, settings: Settings) -> anyhow::Result<Arc<Self>> {
        let log_key = LogKey::new(&settings.tenant, &settings.log_key).map_err(anyhow::Error::msg)?;
        let folder = Folder::read(&settings.tenant, &settings.policy_folder, None);
        policy::adopt_or_check(&store, &settings.tenant, &folder, log_key.verifier()).await?;
        let gate = auth::Gate::new(&store, &settings).await?;
        let surroundings = Surroundings {
            store: store.clone(),
            policy_folder: settings.policy_folder,
            offers: settings.crls.into(),
            lanes: settings.lanes,
            tally: Tally::default(),
        };
        let surroundings = Arc::new(surroundings);
        let (writer, committed) = Writer::start(surroundings.clone()).await?;
        Ok(Arc::new(Self {
            store,
            writer,
            committed,
            log_key,
            gate,
            surroundings,
            stopping: watch::Sender::new(false),
        }))
    }

    /// Never earlier than the last commit, so that a clock which steps back revives no credential or session.
    fn now(&self) -> Timestamp {
        crate::clock::now().max(self.committed.borrow().time)
    }

    pub fn authority(&self) -> Authority {
        self.committed.borrow().authority.clone()
    }

    /// Takes in what other replicas have committed, if `part` of the head has moved.
    async fn catch_up(&self, part: fn(Head) -> u64) -> Result<(), Refusal> {
        if !self.store.is_shared() {
            return Ok(());
        }
        let head = self.store.read().await?.head().await?;
        if part(head) != part(self.committed.borrow().head) {
            self.writer.run(async |_| Ok(())).await?;
        }
        Ok(())
    }

    /// Makes sure that the log and the timers here are the database's.
    pub async fn sync(&self) -> Result<(), Refusal> {
        self.catch_up(|head| head.commits).await
    }

    /// Whether a change could be stored now. After a failure, only a write that succeeds shows that.
    pub async fn check_ready(&self) -> Result<(), Refusal> {
        #[derive(serde::Serialize, serde::Deserialize)]
        struct Probe(Timestamp);

        impl Record for Probe {
            const KIND: &'static str = "probe";
        }

        if self.surroundings.tally.is_failing() {
            let probe = async |desk: &mut Desk| {
                desk.ledger.put("", &Probe(desk.now));
                Ok(())
            };
            self.writer.run(probe).await?;
        }
        Ok(self.store.read().await?.log_end().await.map(drop)?)
    }

    /// Finishes what has queued, and closes the database.
    pub async fn stop(&self) {
        self.writer.stop().await;
        self.store.close().await;
    }
}

/// Why a job on the writer gave no answer. A refusal keeps what the job has logged; a store error undoes its batch.
enum Failure {
    Refused(Refusal),
    Store(StoreError),
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

impl From<StoreError> for Failure {
    fn from(error: StoreError) -> Self {
        Self::Store(error)
    }
}

impl From<StoreError> for Refusal {
    fn from(error: StoreError) -> Self {
        tracing::error!(%error, "reading the database failed");
        Code::Unavailable.because("the broker cannot read its database; try again, and see its log if this lasts")
    }
}

fn page_size(limit: Option<u32>) -> Result<u64, Refusal> {
    let limit = limit.unwrap_or(limits::PAGE_DEFAULT);
    if !(1..=limits::PAGE_MAX).contains(&limit) {
        let most = limits::PAGE_MAX;
        return Err(Code::InvalidRequest.because(format!("`limit` must be from 1 to {most}; use `cursor` for more")));
    }
    Ok(limit.into())
}

/// Cuts `items`, read with one to spare, to a page, and gives the cursor of the next page if there is one.
fn cut_page<T>(items: &mut Vec<T>, size: u64, cursor_of: impl Fn(&T) -> u64) -> Option<u64> {
    (items.len() as u64 > size).then(|| items.pop()).and_then(|_| items.last().map(cursor_of))
}
