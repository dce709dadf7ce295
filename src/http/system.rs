//! The routes for probes and monitoring.

use axum::http::Method;

use super::input::Json;
use super::route::Requirement::{Needs, Open};
use super::route::{Answer, Call, Route};
use crate::access::Permission::MetricsRead;
use crate::protocol::wire::Health;

pub fn routes() -> Vec<Route> {
    vec![
        Route::new(
            Method::GET,
            "/healthz",
            Open,
            "Whether the daemon runs",
            health,
        ),
        Route::new(
            Method::GET,
            "/readyz",
            Open,
            "Whether the daemon can serve",
            ready,
        ),
        Route::new(
            Method::GET,
            "/metrics",
            Needs(&[MetricsRead]),
            "Prometheus metrics",
            metrics,
        ),
    ]
}

async fn health(_: Call, (): ()) -> Answer<Json<Health>> {
    Ok(Json(Health {
        status: "ok".into(),
    }))
}

async fn ready(call: Call, (): ()) -> Answer<Json<Health>> {
    call.broker.check_ready().await?;
    health(call, ()).await
}

async fn metrics(call: Call, (): ()) -> Answer<String> {
    call.metrics.render().await
}
