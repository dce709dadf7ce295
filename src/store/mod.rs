//! Storage, and the only SQL. One [`Ledger`] writes; any number of [`Db`] connections read what it has committed.

mod db;
mod ledger;
mod log;
mod records;
mod requests;
mod sqlite;

use std::collections::HashMap;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

pub use db::Db;
pub use ledger::Ledger;
pub use log::Line;
pub use records::Record;
pub use requests::RequestFilter;

use crate::request::Request;

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("{0}")]
    Database(#[from] sqlx::Error),
    #[error("the database is damaged: {0}; restore it from a backup")]
    Damaged(String),
    #[error("{0}")]
    Unusable(String),
}

pub type Result<T> = std::result::Result<T, StoreError>;

/// A tenant's database. Cheap to clone.
#[derive(Clone)]
pub struct Store(Arc<Inner>);

struct Inner {
    backend: sqlite::Sqlite,
    /// Unfinished requests as last committed, so that a flow reads no row and verifies each signature once.
    recent: Mutex<HashMap<String, Arc<Request>>>,
}

impl Store {
    /// Opens the SQLite database in `folder`, making and migrating it as needed.
    pub async fn open(folder: &Path) -> Result<Self> {
        Ok(Self(Arc::new(Inner { backend: sqlite::Sqlite::open(folder).await?, recent: Mutex::default() })))
    }

    pub async fn read(&self) -> Result<Db> {
        self.0.backend.reader().await
    }

    pub async fn request(&self, id: &str) -> Result<Option<Arc<Request>>> {
        let recent = self.recent().get(id).cloned();
        match recent {
            Some(request) => Ok(Some(request)),
            None => Ok(self.read().await?.request(id).await?.map(Arc::new)),
        }
    }

    pub async fn close(&self) {
        self.0.backend.close().await;
    }

    fn recent(&self) -> MutexGuard<'_, HashMap<String, Arc<Request>>> {
        self.0.recent.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
