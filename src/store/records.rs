//! Small things that are kept as JSON under a kind and an id.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::sql::{Row, Sql, Value, inserts};
use super::{Db, Result};
use crate::protocol::Timestamp;

pub(super) const COLUMNS: &str = "kind, id, due_at, document";

pub trait Record: Serialize + DeserializeOwned {
    /// Stored with each record, so it must never change.
    const KIND: &'static str;
    /// Whether brokers hold it in memory, so that other replicas must hear of a change before their
    /// next call.
    const IS_TRUST: bool = false;

    /// When it needs attention: for most kinds, when it can be forgotten.
    fn due_at(&self) -> Option<Timestamp> {
        None
    }
}

/// A shelf sets some records of a kind apart from the others. Most kinds use only the empty one.
pub(super) fn kind<T: Record>(shelf: &str) -> String {
    if shelf.is_empty() {
        T::KIND.into()
    } else {
        format!("{}/{shelf}", T::KIND)
    }
}

impl Db {
    /// The records on a shelf that are due first, with their ids.
    pub async fn first_due<T: Record>(
        &mut self,
        shelf: &str,
        limit: u64,
    ) -> Result<Vec<(String, T)>> {
        let sql =
            Sql::new("SELECT id, document FROM records").with(" WHERE kind = ", kind::<T>(shelf));
        self.all(
            sql.with(" AND due_at IS NOT NULL ORDER BY due_at, id LIMIT ", limit),
            |row| Ok((row.text()?, row.json()?)),
        )
        .await
    }

    pub async fn count_records<T: Record>(&mut self, shelf: &str) -> Result<u64> {
        let sql = Sql::new("SELECT count(*) FROM records").with(" WHERE kind = ", kind::<T>(shelf));
        Ok(self.first(sql, Row::number).await?.unwrap_or(0))
    }

    pub async fn record<T: Record>(&mut self, id: &str) -> Result<Option<T>> {
        self.record_in("", id).await
    }

    pub(super) async fn record_in<T: Record>(
        &mut self,
        shelf: &str,
        id: &str,
    ) -> Result<Option<T>> {
        let sql = Sql::new("SELECT document FROM records").with(" WHERE kind = ", kind::<T>(shelf));
        self.first(sql.with(" AND id = ", id), Row::json).await
    }

    /// The ids of all records of a kind, for those that are too large to read at once.
    pub async fn record_ids<T: Record>(&mut self) -> Result<Vec<String>> {
        let sql = Sql::new("SELECT id FROM records").with(" WHERE kind = ", T::KIND);
        self.all(sql.then(" ORDER BY id"), Row::text).await
    }

    /// Every record of a kind, with its id.
    pub async fn records<T: Record>(&mut self) -> Result<Vec<(String, T)>> {
        let sql = Sql::new("SELECT id, document FROM records")
            .with(" WHERE kind = ", T::KIND)
            .then(" ORDER BY id");
        self.all(sql, |row| Ok((row.text()?, row.json()?))).await
    }
}

pub(super) fn put(rows: Vec<[Value; 4]>) -> Vec<Sql> {
    let tail = " ON CONFLICT (kind, id) DO UPDATE SET due_at = excluded.due_at, document = \
                excluded.document";
    inserts("records", COLUMNS, rows, tail)
}

pub(super) fn delete(kind: &str) -> Sql {
    Sql::new("DELETE FROM records").with(" WHERE kind = ", kind)
}
