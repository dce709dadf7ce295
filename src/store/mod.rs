//! Storage, and the only SQL. One [`Ledger`] at a time writes; any number of [`Db`] connections
//! read what it has committed.

mod copy;
mod db;
mod ledger;
mod log;
mod postgres;
mod records;
mod requests;
mod sql;
mod sqlite;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

pub use db::Db;
pub use ledger::{Head, Ledger};
pub use log::Line;
pub use records::Record;
pub use requests::RequestFilter;
pub use sqlite::{FILE as SQLITE_FILE, LOCK_FILE};
use sqlx::migrate::{MigrateError, Migration, MigrationType, Migrator};
use sqlx::{PgPool, SqlSafeStr, SqlitePool};

use crate::protocol::{Code, Refusal};
use crate::request::Request;

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("{0}")]
    Database(sqlx::Error),
    #[error("the database is damaged: {0}; restore it from a backup")]
    Damaged(String),
    #[error("{0}")]
    Unusable(String),
}

impl From<sqlx::Error> for StoreError {
    fn from(error: sqlx::Error) -> Self {
        Self::Database(error)
    }
}

impl From<MigrateError> for StoreError {
    fn from(error: MigrateError) -> Self {
        Self::Unusable(match error {
            MigrateError::VersionMissing(_) => {
                "the database is from a newer release; upgrade countersign".into()
            }
            other => format!(
                "the database could not be set up ({other}); give countersign one of its own"
            ),
        })
    }
}

impl From<StoreError> for Refusal {
    fn from(error: StoreError) -> Self {
        tracing::error!(%error, "reading the database failed");
        Code::Unavailable.because(
            "the broker cannot read its database; try again, and see its log if this lasts",
        )
    }
}

pub type Result<T> = std::result::Result<T, StoreError>;

fn migrator(migrations: &[(&'static str, &'static str)]) -> Migrator {
    let migration = |(version, &(name, sql)): (i64, &(&'static str, &'static str))| {
        Migration::new(
            version,
            name.into(),
            MigrationType::Simple,
            sql.into_sql_str(),
            false,
        )
    };
    Migrator::with_migrations((1..).zip(migrations).map(migration).collect())
}

const VERSION: &str = "SELECT max(version) FROM _sqlx_migrations";

/// Judges the answer to [`VERSION`], for a database that is opened without migrating it.
fn check_version(found: sqlx::Result<i64>, ours: usize) -> Result<()> {
    Err(StoreError::Unusable(match found {
        Ok(version) if usize::try_from(version) == Ok(ours) => return Ok(()),
        Ok(_) => "the database is from another release; use the release that serves it".into(),
        Err(error) => {
            format!("the database holds no tenant that can be read ({error}); check the config")
        }
    }))
}

enum Backend {
    Sqlite {
        writer: SqlitePool,
        readers: SqlitePool,
        _lock: Option<std::fs::File>,
    },
    Postgres {
        writer: PgPool,
        readers: PgPool,
    },
}

/// A tenant's database. Cheap to clone.
#[derive(Clone)]
pub struct Store(Arc<Inner>);

struct Inner {
    backend: Backend,
    /// Unfinished requests as this process last committed them, so that a flow reads no row and
    /// verifies each signature once.
    recent: Mutex<HashMap<String, Arc<Request>>>,
}

impl Store {
    /// Opens the PostgreSQL database at `url`, or else the SQLite one in `folder`, and migrates it.
    pub async fn open(folder: &Path, url: Option<&str>) -> Result<Self> {
        Ok(Self::on(match url {
            Some(url) => postgres::open(url).await?,
            None => sqlite::open(folder).await?,
        }))
    }

    /// The same, only to read, while a daemon may be running.
    pub async fn open_beside(folder: &Path, url: Option<&str>) -> Result<Self> {
        Ok(Self::on(match url {
            Some(url) => postgres::open_beside(url).await?,
            None => sqlite::open_beside(folder).await?,
        }))
    }

    fn on(backend: Backend) -> Self {
        Self(Arc::new(Inner {
            backend,
            recent: Mutex::default(),
        }))
    }

    /// Whether other replicas may be writing too.
    pub fn is_shared(&self) -> bool {
        matches!(self.0.backend, Backend::Postgres { .. })
    }

    pub async fn read(&self) -> Result<Db> {
        Ok(match &self.0.backend {
            Backend::Sqlite { readers, .. } => Db::Sqlite(readers.acquire().await?),
            Backend::Postgres { readers, .. } => Db::Postgres(readers.acquire().await?),
        })
    }

    async fn write(&self) -> Result<Db> {
        let db = match &self.0.backend {
            Backend::Sqlite { writer, .. } => Db::Sqlite(writer.acquire().await?),
            Backend::Postgres { writer, .. } => Db::Postgres(writer.acquire().await?),
        };
        Ok(db.closing())
    }

    pub async fn request(&self, id: &str) -> Result<Option<Arc<Request>>> {
        let recent = self.recent().get(id).filter(|_| !self.is_shared()).cloned();
        match recent {
            Some(request) => Ok(Some(request)),
            None => Ok(self.read().await?.request(id).await?.map(Arc::new)),
        }
    }

    pub async fn close(&self) {
        match &self.0.backend {
            Backend::Sqlite {
                writer, readers, ..
            } => (readers.close().await, writer.close().await),
            Backend::Postgres { writer, readers } => (readers.close().await, writer.close().await),
        };
    }

    fn recent(&self) -> MutexGuard<'_, HashMap<String, Arc<Request>>> {
        self.0.recent.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
