//! Copying a whole tenant from one database to another, of either kind.

use super::sql::{Row, Sql, Value, inserts};
use super::{Db, Ledger, Result, Store, StoreError, log, records, requests};
use crate::evidence::merkle::{self, Frontier};

const ROWS_PER_READ: u64 = 256;

fn columns<const N: usize>(rows: Vec<Row>) -> Vec<[Value; N]> {
    rows.into_iter()
        .filter_map(|row| row.0.collect::<Vec<_>>().try_into().ok())
        .collect()
}

async fn page<const N: usize>(from: &mut Db, select: Sql) -> Result<Vec<[Value; N]>> {
    Ok(columns(
        from.rows(select.with(" LIMIT ", ROWS_PER_READ)).await?,
    ))
}

impl Ledger {
    /// Fills this ledger, which must be empty, with `source` as it is at one moment. Commit it to
    /// keep the copy.
    pub async fn copy_from(&mut self, source: &Store) -> Result<()> {
        if self.frontier().size() > 0 {
            return Err(StoreError::Unusable(
                "the database to fill is not empty; move it away, or name another".into(),
            ));
        }
        let mut from = source.read().await?.closing();
        from.rows(Sql::new(if source.is_shared() {
            "BEGIN ISOLATION LEVEL REPEATABLE READ"
        } else {
            "BEGIN"
        }))
        .await?;
        let to = self.db_to_write().await?;

        let mut tree = Frontier::default();
        loop {
            let select = Sql::new("SELECT ")
                .then(log::COLUMNS)
                .with(" FROM audit_log WHERE seq >= ", tree.size());
            let rows: Vec<log::LogRow> = page(&mut from, select.then(" ORDER BY seq")).await?;
            if rows.is_empty() {
                break;
            }
            for row in &rows {
                let seq = tree.size();
                let holds = matches!(row, [Value::Integer(Some(found)), .., Value::Bytes(hashes), Value::Text(Some(line))]
                    if u64::try_from(*found) == Ok(seq) && tree.push(merkle::leaf_hash(line.as_bytes())).concat() == *hashes);
                if !holds {
                    return Err(StoreError::Unusable(format!(
                        "entry {seq} of the log to copy is missing or altered; use an earlier \
                         backup"
                    )));
                }
            }
            to.run(log::append(rows)).await?;
        }

        let mut after = Value::Integer(Some(-1));
        loop {
            let select = Sql::new("SELECT ")
                .then(requests::COLUMNS)
                .with(" FROM requests WHERE seq > ", after);
            let rows: Vec<[Value; 6]> = page(&mut from, select.then(" ORDER BY seq")).await?;
            let Some([seq, ..]) = rows.last() else { break };
            after = seq.clone();
            to.run(inserts("requests", requests::COLUMNS, rows, ""))
                .await?;
        }

        let mut after: [Value; 2] = ["".into(), "".into()];
        loop {
            let select = Sql::new("SELECT ")
                .then(records::COLUMNS)
                .with_list(" FROM records WHERE (kind, id) > ", after);
            let rows: Vec<[Value; 4]> = page(&mut from, select.then(" ORDER BY kind, id")).await?;
            let Some([kind, id, ..]) = rows.last() else {
                break;
            };
            after = [kind.clone(), id.clone()];
            to.run(records::put(rows)).await?;
        }
        self.read_log_end().await
    }
}
