use std::fs::{File, TryLockError};
use std::path::Path;
use std::time::Duration;

use sqlx::migrate::{MigrateError, Migration, MigrationType, Migrator};
use sqlx::pool::PoolConnection;
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions, SqliteRow, SqliteSynchronous};
use sqlx::{AssertSqlSafe, Row as _, SqlSafeStr, SqlitePool, TypeInfo, ValueRef};

use super::db::{Row, Sql, Value};
use super::{Db, Result, StoreError};
use crate::files;

const MIGRATIONS: [(&str, &str); 1] = [("initial", include_str!("../../migrations/sqlite/0001_initial.sql"))];

pub struct Sqlite {
    writer: SqlitePool,
    readers: SqlitePool,
    _lock: File,
}

impl Sqlite {
    pub async fn open(folder: &Path) -> Result<Self> {
        let lock = lock(&folder.join("countersign.lock"))?;
        let options = SqliteConnectOptions::new()
            .filename(folder.join("countersign.db"))
            .create_if_missing(true)
            .journal_mode(SqliteJournalMode::Wal)
            .synchronous(SqliteSynchronous::Full)
            .pragma("fullfsync", "on");
        let pool = |size| SqlitePoolOptions::new().max_connections(size).test_before_acquire(false).max_lifetime(None);
        let writer = pool(1).idle_timeout(None).connect_with(options.clone()).await?;
        migrate(&writer).await?;
        let readers =
            pool(2).acquire_timeout(Duration::from_secs(10)).connect_lazy_with(options.pragma("query_only", "on"));
        Ok(Self { writer, readers, _lock: lock })
    }

    pub async fn reader(&self) -> Result<Db> {
        Ok(Db(Connection(self.readers.acquire().await?)))
    }

    pub async fn writer(&self) -> Result<Db> {
        let mut connection = self.writer.acquire().await?;
        // Closing is the one sure way to end a transaction whose state is unknown.
        connection.close_on_drop();
        Ok(Db(Connection(connection)))
    }

    pub async fn close(&self) {
        self.readers.close().await;
        self.writer.close().await;
    }
}

fn lock(path: &Path) -> Result<File> {
    let unusable = |error| StoreError::Unusable(files::failed(path, &error).to_string());
    let file = File::create(path).map_err(unusable)?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::Error(error)) => Err(unusable(error)),
        Err(TryLockError::WouldBlock) => Err(StoreError::Unusable(format!(
            "another countersign is using this data folder (it holds {}); stop it first",
            files::show(path)
        ))),
    }
}

async fn migrate(pool: &SqlitePool) -> Result<()> {
    let migration = |(version, (name, sql)): (i64, (&'static str, &'static str))| {
        Migration::new(version, name.into(), MigrationType::Simple, sql.into_sql_str(), false)
    };
    Migrator::with_migrations((1..).zip(MIGRATIONS).map(migration).collect()).run(pool).await.map_err(|error| {
        StoreError::Unusable(match error {
            MigrateError::VersionMissing(_) => "the database is from a newer release; upgrade countersign".into(),
            other => format!("the database could not be migrated: {other}"),
        })
    })
}

pub struct Connection(PoolConnection<sqlx::Sqlite>);

impl Connection {
    pub async fn rows(&mut self, sql: Sql) -> Result<Vec<Row>> {
        let query = sql.values.into_iter().fold(sqlx::query(AssertSqlSafe(sql.text)), |query, value| match value {
            Value::Integer(number) => query.bind(number),
            Value::Text(text) => query.bind(text),
            Value::Bytes(bytes) => query.bind(bytes),
        });
        query.fetch_all(&mut *self.0).await?.iter().map(read).collect()
    }
}

fn read(row: &SqliteRow) -> Result<Row> {
    let column = |index| {
        Ok(match row.try_get_raw(index)?.type_info().name() {
            "TEXT" => Value::Text(row.try_get(index)?),
            "BLOB" => Value::Bytes(row.try_get(index)?),
            _ => Value::Integer(row.try_get(index)?),
        })
    };
    Ok(Row((0..row.len()).map(column).collect::<Result<Vec<_>>>()?.into_iter()))
}
