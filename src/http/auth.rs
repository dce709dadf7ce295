//! The routes under `/v1/auth`.

use axum::http::Method;

use super::input::{Json, Query};
use super::output::{Created, Versioned};
use super::route::Requirement::{AnyCaller, Needs, Open};
use super::route::{Answer, Call, Route};
use crate::access::machine::{Enrolled, Enrolment};
use crate::access::*;
use crate::protocol::SignInChallenge;
use crate::protocol::wire::{Bootstrap, ChallengeQuery, IssuedCredential, Me, SignIn};

pub fn routes() -> Vec<Route> {
    use Method as M;
    let reader = Needs(&[Permission::AuthRead, Permission::AuthManage]);
    let manager = Needs(&[Permission::AuthManage]);
    vec![
        Route::new(
            M::POST,
            "/v1/auth/bootstrap",
            Open,
            "Get the first credential, once",
            bootstrap,
        ),
        Route::new(
            M::POST,
            "/v1/auth/challenge",
            Open,
            "Get a challenge to sign in with",
            sign_in_challenge,
        ),
        Route::new(
            M::POST,
            "/v1/auth/session",
            Open,
            "Sign in with a key",
            sign_in,
        ),
        Route::new(
            M::POST,
            "/v1/auth/keys",
            Open,
            "Enrol a machine key, with its challenge",
            enrol_key,
        ),
        Route::new(
            M::GET,
            "/v1/auth/me",
            AnyCaller,
            "Who the caller is, and what it may do",
            me,
        ),
        Route::new(
            M::GET,
            "/v1/auth/permissions",
            AnyCaller,
            "Every permission there is",
            list_permissions,
        ),
        Route::new(M::GET, "/v1/auth/roles", reader, "List roles", list_roles),
        Route::new(
            M::PUT,
            "/v1/auth/roles/{name}",
            manager,
            "Make or replace a role",
            put_role,
        ),
        Route::new(
            M::DELETE,
            "/v1/auth/roles/{name}",
            manager,
            "Delete a role that nobody has",
            delete_role,
        ),
        Route::new(
            M::GET,
            "/v1/auth/credentials",
            reader,
            "List credentials",
            list_credentials,
        ),
        Route::new(
            M::POST,
            "/v1/auth/credentials",
            manager,
            "Make a credential",
            create_credential,
        ),
        Route::new(
            M::GET,
            "/v1/auth/credentials/{id}",
            reader,
            "Read a credential",
            get_credential,
        ),
        Route::new(
            M::DELETE,
            "/v1/auth/credentials/{id}",
            manager,
            "Revoke a credential",
            revoke_credential,
        ),
        Route::new(
            M::POST,
            "/v1/auth/credentials/{id}/rotate",
            manager,
            "Replace its token or key",
            rotate,
        ),
        Route::new(
            M::PUT,
            "/v1/auth/credentials/{id}/grants",
            manager,
            "Replace its grants",
            set_grants,
        )
        .conditional(),
        Route::new(
            M::PUT,
            "/v1/auth/credentials/{id}/limits",
            manager,
            "Replace its limits",
            set_limits,
        )
        .conditional(),
        Route::new(
            M::GET,
            "/v1/auth/credentials/{id}/scope-down",
            reader,
            "The least it has needed",
            suggest_scope,
        ),
        Route::new(
            M::POST,
            "/v1/auth/credentials/{id}/scope-down",
            manager,
            "Cut it down to that",
            apply_scope,
        ),
    ]
}

fn versioned(credential: Credential) -> Versioned<Credential> {
    Versioned {
        version: credential.version(),
        body: credential,
    }
}

async fn bootstrap(call: Call, Json(body): Json<Bootstrap>) -> Answer<Created<IssuedCredential>> {
    call.access.bootstrap(body, call.from).await.map(Created)
}

async fn sign_in_challenge(
    call: Call,
    Query(query): Query<ChallengeQuery>,
) -> Answer<Json<SignInChallenge>> {
    Ok(Json(call.access.sign_in_challenge(query.url)))
}

async fn sign_in(call: Call, Json(body): Json<SignIn>) -> Answer<Created<IssuedCredential>> {
    call.access.sign_in(body, call.from).await.map(Created)
}

async fn enrol_key(call: Call, Json(body): Json<Enrolment>) -> Answer<Created<Enrolled>> {
    call.access.enrol(body, call.from).await.map(Created)
}

async fn me(call: Call, (): ()) -> Answer<Json<Me>> {
    Ok(Json(call.caller.describe(call.broker.authority().tenant())))
}

async fn list_permissions(_: Call, (): ()) -> Answer<Json<PermissionList>> {
    Ok(Json(PermissionList {
        permissions: Permission::ALL
            .iter()
            .map(|permission| permission.info())
            .collect(),
    }))
}

async fn list_roles(call: Call, (): ()) -> Answer<Json<RoleList>> {
    Ok(Json(RoleList {
        roles: call.access.roles(),
    }))
}

async fn put_role(call: Call, Json(body): Json<RoleDefinition>) -> Answer<Json<Role>> {
    call.access
        .put_role(&call.caller, &call.id, body)
        .await
        .map(Json)
}

async fn delete_role(call: Call, (): ()) -> Answer<Json<Role>> {
    call.access
        .delete_role(&call.caller, &call.id)
        .await
        .map(Json)
}

async fn list_credentials(call: Call, (): ()) -> Answer<Json<CredentialList>> {
    Ok(Json(CredentialList {
        credentials: call.access.credentials().await?,
    }))
}

async fn create_credential(
    call: Call,
    Json(body): Json<NewCredential>,
) -> Answer<Created<IssuedCredential>> {
    call.access
        .create_credential(&call.caller, body)
        .await
        .map(Created)
}

async fn get_credential(call: Call, (): ()) -> Answer<Versioned<Credential>> {
    call.access.credential(&call.id).await.map(versioned)
}

async fn revoke_credential(call: Call, (): ()) -> Answer<Json<Credential>> {
    call.access.revoke(&call.caller, call.id).await.map(Json)
}

async fn rotate(call: Call, Json(body): Json<Rotation>) -> Answer<Created<IssuedCredential>> {
    call.access
        .rotate(&call.caller, call.id, body.overlap)
        .await
        .map(Created)
}

async fn set_grants(call: Call, Json(body): Json<Grants>) -> Answer<Versioned<Credential>> {
    let versions = call.if_match();
    call.access
        .set_grants(&call.caller, call.id, body.grants, versions)
        .await
        .map(versioned)
}

async fn set_limits(call: Call, Json(body): Json<Limits>) -> Answer<Versioned<Credential>> {
    let versions = call.if_match();
    call.access
        .set_limits(&call.caller, call.id, body, versions)
        .await
        .map(versioned)
}

async fn suggest_scope(call: Call, (): ()) -> Answer<Json<ScopeDown>> {
    call.access.suggest_scope(&call.id).await.map(Json)
}

async fn apply_scope(call: Call, (): ()) -> Answer<Json<Credential>> {
    call.access
        .apply_scope(&call.caller, call.id)
        .await
        .map(Json)
}
