//! The one writer. It gathers changes in memory, and writes all of them in one transaction.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::db::{self, Sql, Value};
use super::log::{self, LogRow};
use super::records::kind;
use super::{Db, Record, Result, Store};
use crate::evidence::Entry;
use crate::evidence::merkle::{self, Frontier};
use crate::protocol::{Timestamp, json};
use crate::request::{Request, State};

const RECENT_REQUESTS: usize = 256;

struct Staged {
    due_at: Option<Timestamp>,
    document: String,
}

/// After any error, drop it and open another: that undoes whatever it had not committed.
pub struct Ledger {
    store: Store,
    db: Db,
    frontier: Frontier,
    last_time: Timestamp,
    in_transaction: bool,
    rows: Vec<LogRow>,
    /// `None` deletes.
    records: BTreeMap<(String, String), Option<Staged>>,
    /// Every request changed since the last commit, and whether its row has been written.
    requests: BTreeMap<String, (Arc<Request>, bool)>,
}

impl Ledger {
    pub async fn open(store: &Store) -> Result<Self> {
        // A commit that was reported lost may have been stored.
        store.recent().clear();
        let mut db = store.0.backend.writer().await?;
        let (size, last_time) = db.log_end().await?;
        Ok(Self {
            store: store.clone(),
            frontier: db.frontier(size).await?,
            db,
            last_time,
            in_transaction: false,
            rows: Vec::new(),
            records: BTreeMap::new(),
            requests: BTreeMap::new(),
        })
    }

    pub fn frontier(&self) -> &Frontier {
        &self.frontier
    }

    pub fn last_time(&self) -> Timestamp {
        self.last_time
    }

    /// Gives the entry its place and time, and gives back its line.
    pub fn append(&mut self, mut entry: Entry, time: Timestamp) -> String {
        self.last_time = self.last_time.max(time);
        (entry.seq, entry.time) = (self.frontier.size(), self.last_time);
        let line = entry.line();
        let hashes = self.frontier.push(merkle::leaf_hash(line.as_bytes()));
        self.rows.push(log::row(entry, line.clone(), &hashes));
        line
    }

    pub async fn request(&mut self, id: &str) -> Result<Option<Arc<Request>>> {
        let staged = self.requests.get(id).map(|(request, _)| request.clone());
        match staged.or_else(|| self.store.recent().get(id).cloned()) {
            Some(request) => Ok(Some(request)),
            None => Ok(self.db.request(id).await?.map(Arc::new)),
        }
    }

    pub fn put_request(&mut self, request: Arc<Request>) {
        self.requests.insert(request.id().into(), (request, false));
    }

    pub async fn record<T: Record>(&mut self, id: &str) -> Result<Option<T>> {
        match self.records.get(&(T::KIND.into(), id.into())) {
            Some(staged) => staged.as_ref().map(|staged| db::parse(&staged.document)).transpose(),
            None => self.db.record(id).await,
        }
    }

    pub fn put<T: Record>(&mut self, id: &str, record: &T) {
        self.put_in("", id, record);
    }

    pub fn put_in<T: Record>(&mut self, shelf: &str, id: &str, record: &T) {
        let staged = Staged { due_at: record.due_at(), document: json::line(record) };
        self.records.insert((kind::<T>(shelf), id.into()), Some(staged));
    }

    pub fn delete<T: Record>(&mut self, id: &str) {
        self.delete_in::<T>("", id);
    }

    pub fn delete_in<T: Record>(&mut self, shelf: &str, id: &str) {
        self.records.insert((kind::<T>(shelf), id.into()), None);
    }

    /// Deletes the records of a kind whose time has passed.
    pub async fn forget_due<T: Record>(&mut self, now: Timestamp) -> Result<()> {
        self.flush().await?;
        self.begin().await?;
        self.db.delete_due(T::KIND, now).await
    }

    /// For queries that must see what is not committed yet.
    pub async fn db(&mut self) -> Result<&mut Db> {
        self.flush().await?;
        Ok(&mut self.db)
    }

    async fn begin(&mut self) -> Result<()> {
        if !std::mem::replace(&mut self.in_transaction, true) {
            self.db.rows(Sql::new("BEGIN IMMEDIATE")).await?;
        }
        Ok(())
    }

    async fn flush(&mut self) -> Result<()> {
        if self.rows.is_empty() && self.records.is_empty() && self.requests.values().all(|(_, written)| *written) {
            return Ok(());
        }
        self.begin().await?;
        self.db.append_rows(std::mem::take(&mut self.rows)).await?;
        let unwritten = self
            .requests
            .values_mut()
            .filter_map(|(request, written)| if std::mem::replace(written, true) { None } else { Some(&**request) });
        self.db.put_requests(unwritten).await?;
        let mut rows: Vec<[Value; 4]> = Vec::new();
        for ((kind, id), staged) in std::mem::take(&mut self.records) {
            match staged {
                Some(Staged { due_at, document }) => {
                    rows.push([kind.into(), id.into(), due_at.into(), document.into()])
                }
                None => self.db.delete_record(&kind, &id).await?,
            }
        }
        let tail = " ON CONFLICT (kind, id) DO UPDATE SET due_at = excluded.due_at, document = excluded.document";
        self.db.insert("INSERT INTO records (kind, id, due_at, document)", rows, tail).await
    }

    /// Once this returns, every change is on the disk.
    pub async fn commit(&mut self) -> Result<()> {
        self.flush().await?;
        if std::mem::take(&mut self.in_transaction) {
            self.db.rows(Sql::new("COMMIT")).await?;
        }
        let mut recent = self.store.recent();
        for (id, (request, _)) in std::mem::take(&mut self.requests) {
            if recent.len() >= RECENT_REQUESTS {
                recent.clear();
            }
            match request.state() {
                State::Collecting | State::Approved => recent.insert(id, request),
                _ => recent.remove(&id),
            };
        }
        Ok(())
    }
}
