use std::time::Duration;

use sqlx::pool::PoolConnection;
use sqlx::postgres::{PgConnectOptions, PgConnection, PgPoolOptions, PgRow};
use sqlx::{ConnectOptions, Connection as _, PgPool, Postgres, Row as _, TypeInfo, ValueRef};

use super::sql::{Row, Sql, Value, bound};
use super::{Backend, Result, StoreError, VERSION, check_version, migrator};

const MIGRATIONS: [(&str, &str); 2] = [
    (
        "initial",
        include_str!("../../migrations/postgres/0001_initial.sql"),
    ),
    (
        "second rules",
        include_str!("../../migrations/postgres/0002_second_rules.sql"),
    ),
];
/// A server that has vanished may never say so.
const STATEMENT_TIME: Duration = Duration::from_secs(60);
const CONNECT_TIME: Duration = Duration::from_secs(5);
/// sqlx would ignore any other, even a misspelt `sslmode`, and log its value, which may be a
/// password.
const PARAMETERS: [&str; 10] = [
    "sslmode",
    "sslrootcert",
    "sslcert",
    "sslkey",
    "host",
    "port",
    "dbname",
    "user",
    "password",
    "options",
];

/// No error here repeats a part of the URL.
fn options(url: &str) -> Result<PgConnectOptions> {
    let malformed = || {
        StoreError::Unusable(
            "`database` must be a URL such as postgres://user:password@host/name, with the \
             password percent-encoded; leave it out for SQLite"
                .into(),
        )
    };
    let url: reqwest::Url = url.parse().map_err(|_| malformed())?;
    // A bare `/` or `#` in a password pushes the rest of it into another part, which errors would
    // show.
    if !matches!(url.scheme(), "postgres" | "postgresql")
        || url.path().contains('@')
        || url.fragment().is_some()
    {
        return Err(malformed());
    }
    if url
        .query_pairs()
        .any(|(name, _)| !PARAMETERS.contains(&&*name))
    {
        let known = PARAMETERS.join(", ");
        return Err(StoreError::Unusable(format!(
            "`database` has an unknown parameter after `?`; use only {known}"
        )));
    }
    let options = PgConnectOptions::from_url(&url).map_err(|_| malformed())?;
    Ok(options
        .application_name("countersign")
        .disable_statement_logging())
}

async fn connect(options: &PgConnectOptions) -> Result<PgConnection> {
    let connection = tokio::time::timeout(CONNECT_TIME, options.connect()).await;
    connection
        .unwrap_or(Err(sqlx::Error::Io(std::io::ErrorKind::TimedOut.into())))
        .map_err(|error| {
            StoreError::Unusable(format!(
                "cannot connect to PostgreSQL ({error}); check `database`, and that the database \
                 exists"
            ))
        })
}

pub async fn open(url: &str) -> Result<Backend> {
    let options = options(url)?;
    let mut first = connect(&options).await?;
    // In another encoding, one name that does not fit would fail the commit of everyone who shares
    // it.
    let encoding: String = sqlx::query_scalar("SHOW server_encoding")
        .fetch_one(&mut first)
        .await?;
    if encoding != "UTF8" {
        return Err(StoreError::Unusable(format!(
            "the database's encoding is {encoding}; make one with `createdb --encoding=UTF8 \
             --template=template0`"
        )));
    }
    sqlx::query("SET client_min_messages = warning")
        .execute(&mut first)
        .await?;
    migrator(&MIGRATIONS).run(&mut first).await?;
    first.close().await?;
    Ok(pools(&options))
}

/// Opens a database that daemons may be using, and so does not migrate it.
pub async fn open_beside(url: &str) -> Result<Backend> {
    let options = options(url)?;
    let mut first = connect(&options).await?;
    check_version(
        sqlx::query_scalar(VERSION).fetch_one(&mut first).await,
        MIGRATIONS.len(),
    )?;
    first.close().await?;
    Ok(pools(&options))
}

fn pools(options: &PgConnectOptions) -> Backend {
    let pool = |size| -> PgPool {
        let pool = PgPoolOptions::new()
            .max_connections(size)
            .acquire_timeout(CONNECT_TIME)
            .test_before_acquire(false);
        let pool = pool.before_acquire(|connection, state| {
            Box::pin(async move {
                Ok(state.idle_for < Duration::from_millis(500) || connection.ping().await.is_ok())
            })
        });
        // A commit is durable whatever the server's default, and a replica that hangs gives up its
        // turn.
        const SETTINGS: &str = "SET idle_in_transaction_session_timeout = '30s'; SELECT \
                                set_config('synchronous_commit', 'on', false) WHERE \
                                current_setting('synchronous_commit') = 'off'";
        let pool = pool.after_connect(|connection, _| {
            Box::pin(async {
                sqlx::Executor::execute(connection, SETTINGS)
                    .await
                    .map(drop)
            })
        });
        pool.connect_lazy_with(options.clone())
    };
    Backend::Postgres {
        writer: pool(1),
        readers: pool(3),
    }
}

pub async fn rows(connection: &mut PoolConnection<Postgres>, mut sql: Sql) -> Result<Vec<Row>> {
    let mut parts = sql.text.split('?');
    let start = parts.next().unwrap_or_default().to_owned();
    sql.text = parts.zip(1..).fold(start, |text, (part, number)| {
        text + "$" + &number.to_string() + part
    });
    // PostgreSQL's text cannot hold NUL. Nothing stored has one, so a filter with one must simply
    // match nothing.
    for value in &mut sql.values {
        if let Value::Text(Some(text)) = value
            && text.contains('\0')
        {
            *text = text.replace('\0', "\u{fffd}");
        }
    }
    let answer =
        tokio::time::timeout(STATEMENT_TIME, bound!(sql).fetch_all(&mut **connection)).await;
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
