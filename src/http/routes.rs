//! Every route, with who may call it.

use std::sync::LazyLock;

use axum::body::Body;
use axum::http::Method;
use serde_json::Value;

use super::input::{Json, Query};
use super::openapi;
use super::output::{Created, Export, Progress};
use super::route::Access::{AnyCaller, Needs, Open};
use super::route::{Answer, Call, Route};
use crate::access::Permission::*;
use crate::broker::{Activity, ActivityQuery, Differences, PolicyOverview};
use crate::evidence::{AuditPage, LogProof, Receipt};
use crate::policy::Policy;
use crate::protocol::wire::*;
use crate::protocol::{Action, limits};
use crate::request::{RequestPage, RequestView};

#[rustfmt::skip]
pub fn all() -> Vec<Route> {
    const GET: Method = Method::GET;
    const POST: Method = Method::POST;
    let claimant = Needs(&[RequestClaim, RequestClaimOwn]);
    let reporter = Needs(&[RequestClaim, RequestClaimOwn, RequestSettle]);
    let auditor = Needs(&[AuditRead, AuditExport]);
    let own = [
        Route::new(GET, "/healthz", Open, "Whether the daemon runs", health),
        Route::new(GET, "/readyz", Open, "Whether the daemon can serve", ready),
        Route::new(GET, "/openapi.json", Open, "This document", openapi),
        Route::new(GET, "/metrics", Needs(&[MetricsRead]), "Prometheus metrics", metrics),
        Route::new(GET, "/v1/activity", AnyCaller, "Wait until something happens", activity),

        Route::new(POST, "/v1/requests", Needs(&[RequestCreate]), "Ask for an operation", create_request).idempotent(),
        Route::new(GET, "/v1/requests", Needs(&[RequestRead]), "List requests, newest first", list_requests),
        Route::new(GET, "/v1/requests/{id}", Needs(&[RequestRead]), "Read a request", get_request),
        Route::new(GET, "/v1/requests/{id}/differences", Needs(&[RequestRead]), "A policy change, in words", differences),
        Route::new(GET, "/v1/requests/{id}/receipt", Needs(&[RequestRead]), "A claimed request's receipt", past_receipt),
        Route::new(POST, "/v1/requests/{id}/signatures", Needs(&[RequestRelay]), "Hand in a signature", sign),
        Route::new(POST, "/v1/requests/{id}/claim", claimant, "Take an approval, once", claim).idempotent(),
        Route::new(POST, "/v1/requests/{id}/result", reporter, "Report how a claimed request went", report),

        Route::new(GET, "/v1/policy", Needs(&[PolicyRead]), "The policy in force, and what is pending", policy_status),
        Route::new(GET, "/v1/policy/overview", Needs(&[PolicyRead]), "Who can do what, and the roster", policy_overview),
        Route::new(GET, "/v1/policies/{digest}", Needs(&[PolicyRead]), "A policy's normal form", get_policy),
        Route::new(POST, "/v1/policy/proposals", Needs(&[PolicyPropose]), "Ask for a change of policy", propose)
            .with_body_limit(limits::PROPOSAL_BYTES),
        Route::new(POST, "/v1/policy/reload", Needs(&[PolicyReload]), "Read the folder, and ask for what it holds", reload),

        Route::new(GET, "/v1/audit", Needs(&[AuditRead]), "Read the log", read_log),
        Route::new(GET, "/v1/audit/export", Needs(&[AuditExport]), "Export the log", export_log),
        Route::new(GET, "/v1/audit/checkpoint", auditor, "The log's signed head", checkpoint),
        Route::new(GET, "/v1/audit/key", auditor, "The key that verifies checkpoints", verifier_key),
        Route::new(GET, "/v1/audit/inclusion", auditor, "Proof that an entry is in the log", prove_inclusion),
        Route::new(GET, "/v1/audit/consistency", auditor, "Proof that the log was only added to", prove_consistency),
    ];
    own.into_iter().chain(super::auth::routes()).chain(super::console::routes()).collect()
}

async fn health(_: Call, (): ()) -> Answer<Json<Health>> {
    Ok(Json(Health { status: "ok".into() }))
}

async fn ready(call: Call, (): ()) -> Answer<Json<Health>> {
    call.broker.check_ready().await?;
    health(call, ()).await
}

async fn openapi(_: Call, (): ()) -> Answer<Json<&'static Value>> {
    static DOCUMENT: LazyLock<Value> = LazyLock::new(|| openapi::document(&all()));
    Ok(Json(&DOCUMENT))
}

async fn metrics(call: Call, (): ()) -> Answer<String> {
    call.broker.metrics().await
}

async fn activity(call: Call, Query(query): Query<ActivityQuery>) -> Answer<Json<Activity>> {
    Ok(Json(call.broker.activity(query).await))
}

async fn create_request(call: Call, Json(action): Json<Action>) -> Answer<Created<RequestView>> {
    call.broker.create(&call.caller, action, call.idempotency_key()?).await.map(Created)
}

async fn list_requests(call: Call, Query(query): Query<RequestQuery>) -> Answer<Json<RequestPage>> {
    call.broker.requests(&call.caller, query).await.map(Json)
}

async fn get_request(call: Call, (): ()) -> Answer<Json<RequestView>> {
    call.broker.request(&call.caller, &call.id).await.map(Json)
}

async fn differences(call: Call, (): ()) -> Answer<Json<Differences>> {
    call.caller.require_any(&[PolicyRead])?;
    call.broker.differences(&call.caller, &call.id).await.map(Json)
}

async fn past_receipt(call: Call, (): ()) -> Answer<Json<Receipt>> {
    call.broker.past_receipt(&call.caller, &call.id).await.map(Json)
}

async fn sign(call: Call, Json(body): Json<SignatureSubmission>) -> Answer<Json<RequestView>> {
    call.broker.sign(&call.caller, &call.id, body).await.map(Json)
}

async fn claim(call: Call, (): ()) -> Answer<Json<Receipt>> {
    call.broker.claim(&call.caller, &call.id, call.idempotency_key()?).await.map(Json)
}

async fn report(call: Call, Json(body): Json<ResultReport>) -> Answer<Json<RequestView>> {
    call.broker.report(&call.caller, &call.id, body).await.map(Json)
}

async fn policy_status(call: Call, (): ()) -> Answer<Json<PolicyStatus>> {
    call.broker.policy_status().await.map(Json)
}

async fn policy_overview(call: Call, (): ()) -> Answer<Json<PolicyOverview>> {
    call.broker.policy_overview().await.map(Json)
}

async fn propose(call: Call, Json(body): Json<Proposal>) -> Answer<Created<RequestView>> {
    call.broker.propose(&call.caller, body).await.map(Created)
}

async fn reload(call: Call, (): ()) -> Answer<Progress<PolicyStatus>> {
    let status = call.broker.reload(&call.caller).await?;
    Ok(Progress { is_done: status.pending.is_none(), body: status })
}

async fn get_policy(call: Call, (): ()) -> Answer<Json<Policy>> {
    call.broker.policy(&call.id).await.map(Json)
}

async fn read_log(call: Call, Query(query): Query<AuditQuery>) -> Answer<Json<AuditPage>> {
    call.broker.audit(&call.caller, query).await.map(Json)
}

async fn export_log(call: Call, Query(query): Query<ExportQuery>) -> Answer<Export> {
    Ok(Export(
        query.format.unwrap_or(ExportFormat::JsonLines),
        Body::from_stream(call.broker.export(&call.caller, query).await?),
    ))
}

async fn prove_inclusion(call: Call, Query(query): Query<InclusionQuery>) -> Answer<Json<LogProof>> {
    call.caller.require_for_all(&[AuditRead, AuditExport])?;
    call.broker.inclusion(query).await.map(Json)
}

async fn prove_consistency(call: Call, Query(query): Query<ConsistencyQuery>) -> Answer<Json<ConsistencyProof>> {
    call.broker.consistency(query).await.map(Json)
}

async fn checkpoint(call: Call, (): ()) -> Answer<String> {
    call.broker.checkpoint().await
}

async fn verifier_key(call: Call, (): ()) -> Answer<String> {
    Ok(call.broker.verifier_key() + "\n")
}
