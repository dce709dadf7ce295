use std::time::Duration;

use sqlx::pool::PoolConnection;
use sqlx::postgres::{PgConnectOptions, PgPoolOptions, PgRow};
use sqlx::{ConnectOptions, Connection as _, PgPool, Postgres, Row as _, TypeInfo, ValueRef};

use super::db::{Row, Sql, Value, bound};
use super::{Backend, Result, StoreError, migrator};

const MIGRATIONS: [(&str, &str); 1] = [("initial", include_str!("../../migrations/postgres/0001_initial.sql"))];
/// A server that has vanished may never say so.
const STATEMENT_TIME: Duration = Duration::from_secs(60);
const CONNECT_TIME: Duration = Duration::from_secs(5);

pub async fn open(url: &str) -> Result<Backend> {
    let is_url = url.starts_with("postgres://") || url.starts_with("postgresql://");
    let options = url.parse::<PgConnectOptions>().ok().filter(|_| is_url).ok_or_else(|| {
        StoreError::Unusable(
            "`database` must be a URL such as postgres://user@host/name; leave it out for SQLite".into(),
        )
    })?;
    let options = options.application_name("countersign").disable_statement_logging();
    let mut first = tokio::time::timeout(CONNECT_TIME, options.connect())
        .await
        .unwrap_or(Err(sqlx::Error::PoolTimedOut))
        .map_err(|error| {
            StoreError::Unusable(format!(
                "cannot connect to PostgreSQL ({error}); check `database`, and that the database exists"
            ))
        })?;
    migrator(&MIGRATIONS).run(&mut first).await?;
    first.close().await?;
    let pool = |size| -> PgPool {
        let pool = PgPoolOptions::new().max_connections(size).acquire_timeout(CONNECT_TIME).test_before_acquire(false);
        let pool = pool.before_acquire(|connection, state| {
            Box::pin(async move { Ok(state.idle_for < Duration::from_millis(500) || connection.ping().await.is_ok()) })
        });
        // A commit is durable whatever the server's default, and a replica that hangs gives up its turn.
        const SETTINGS: &str = "SET idle_in_transaction_session_timeout = '30s'; \
            SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'";
        let pool = pool.after_connect(|connection, _| {
            Box::pin(async { sqlx::Executor::execute(connection, SETTINGS).await.map(drop) })
        });
        pool.connect_lazy_with(options.clone())
    };
    Ok(Backend::Postgres { writer: pool(1), readers: pool(3) })
}

pub async fn rows(connection: &mut PoolConnection<Postgres>, mut sql: Sql) -> Result<Vec<Row>> {
    let mut parts = sql.text.split('?');
    let start = parts.next().unwrap_or_default().to_owned();
    sql.text = parts.zip(1..).fold(start, |text, (part, number)| text + "$" + &number.to_string() + part);
    // PostgreSQL's text cannot hold NUL. Nothing stored has one, so a filter with one must simply match nothing.
    for value in &mut sql.values {
        if let Value::Text(Some(text)) = value
            && text.contains('\0')
        {
            *text = text.replace('\0', "\u{fffd}");
        }
    }
    let answer = tokio::time::timeout(STATEMENT_TIME, bound!(sql).fetch_all(&mut **connection)).await;
    let rows = answer.map_err(|_| {
        connection.close_on_drop();
        StoreError::Unusable("PostgreSQL did not answer in time".into())
    })??;
    rows.iter().map(read).collect()
}

fn read(row: &PgRow) -> Result<Row> {
    Row::of(row.len(), |index| {
        Ok(match row.try_get_raw(index)?.type_info().name() {
            "TEXT" => Value::Text(row.try_get(index)?),
            "BYTEA" => Value::Bytes(row.try_get(index)?),
            _ => Value::Integer(row.try_get(index)?),
        })
    })
}
