//! Which databases a daemon takes, and how it refuses the others.

use super::*;

#[track_caller]
fn refusal(tenant: &Tenant) -> String {
    Daemon::try_start(tenant, &[]).err().expect("it started")
}

fn assert_refused_under_another_name(tenant: &Tenant) {
    drop(tenant.start());
    tenant.write(
        "countersign.yaml",
        tenant.read("countersign.yaml").replace(TENANT, "globex"),
    );
    let stderr = refusal(tenant);
    assert!(
        stderr.contains("belongs to the tenant") && stderr.contains(TENANT),
        "{stderr}"
    );
}

#[test]
fn another_tenants_sqlite_file_is_refused() {
    assert_refused_under_another_name(&Tenant::new());
}

#[test]
#[ignore = "needs PostgreSQL"]
fn tenants_share_a_server_but_no_database() {
    let one = Tenant::new();
    let other = Tenant::new();
    let server = on_postgres(&one, "");
    other.configure(&format!("database: '{}'\n", server.database("other")));
    let first = one.start();
    let second = other.start();
    let request = first.ask("open_ticket");
    second
        .get(&format!("/v1/requests/{}", id(&request)))
        .refused(404, "not_found");
    second
        .with_token(&first.token)
        .get("/v1/requests")
        .refused(401, "unauthenticated");
    assert_log_verifies(&other, &second);

    other.configure(&format!("database: '{}'\n", server.url("acme")));
    assert!(refusal(&other).contains("log.key is not the key"));
    other.configure(&format!("database: '{}'\n", server.database("third")));
    assert_refused_under_another_name(&other);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_bad_database_is_explained_without_its_password() {
    let tenant = Tenant::new();
    let server = Postgres::start();
    server
        .sql(
            "postgres",
            "CREATE DATABASE latin ENCODING 'LATIN1' TEMPLATE template0",
        )
        .unwrap();
    let url = server.database("acme");
    let password = Postgres::PASSWORD;
    for (value, complaint) in [
        (server.url("missing"), "does not exist"),
        (server.url("latin"), "encoding is LATIN1"),
        (
            url.replace(password, &format!("{password}2")),
            "authentication failed",
        ),
        (url.replace("postgres:", "mysql:"), "must be a URL"),
        (
            url.replace(password, &format!("x/{password}")),
            "percent-encoded",
        ),
        (format!("{url}?pasword={password}"), "unknown parameter"),
        (format!("{url}?sslmode={password}"), "must be a URL"),
        (format!("['{url}']"), "countersign.yaml"),
        (format!("'{url}"), "countersign.yaml"),
        (format!("{url}\ndatabase: {url}"), "countersign.yaml"),
    ] {
        tenant.configure(&format!("database: {value}\n"));
        let stderr = refusal(&tenant);
        assert!(
            stderr.contains(complaint) && !stderr.contains(password),
            "{value}: {stderr}"
        );
    }
}
