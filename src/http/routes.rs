//! The table of routes, and the one route that describes the table.

use std::sync::LazyLock;

use axum::http::Method;
use serde_json::Value;

use super::input::Json;
use super::route::Requirement::Open;
use super::route::{Answer, Call, Route};
use super::{audit, auth, console, openapi, overview, policy, requests, system};

pub fn all() -> Vec<Route> {
    let subjects = [
        vec![Route::new(
            Method::GET,
            "/openapi.json",
            Open,
            "This document",
            openapi,
        )],
        system::routes(),
        requests::routes(),
        policy::routes(),
        audit::routes(),
        overview::routes(),
        auth::routes(),
        console::routes(),
    ];
    subjects.into_iter().flatten().collect()
}

async fn openapi(_: Call, (): ()) -> Answer<Json<&'static Value>> {
    static DOCUMENT: LazyLock<Value> = LazyLock::new(|| openapi::document(&all()));
    Ok(Json(&DOCUMENT))
}
