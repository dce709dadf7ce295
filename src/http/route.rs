//! A route cannot be made without saying who may call it, and its handler's types are its documentation.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use axum::extract::{FromRequestParts, RawPathParams, Request, State};
use axum::http::header::AUTHORIZATION;
use axum::http::request::Parts;
use axum::http::{HeaderMap, Method};
use axum::response::Response;
use axum::routing::{MethodFilter, MethodRouter, on};
use futures_util::future::BoxFuture;

use super::input::Input;
use super::openapi::Operation;
use super::output::{Output, problem};
use super::{Peer, console};
use crate::access::{Caller, Permission};
use crate::broker::Broker;
use crate::protocol::{Code, Refusal, limits};

pub type Answer<T> = Result<T, Refusal>;

#[derive(Clone, Copy)]
pub enum Access {
    Open,
    AnyCaller,
    /// Any one of these permissions.
    Needs(&'static [Permission]),
}

/// What a handler is given, once the caller is known to be allowed.
pub struct Call {
    pub broker: Arc<Broker>,
    pub caller: Caller,
    pub from: IpAddr,
    /// The path's parameter, where it has one.
    pub id: String,
    pub headers: HeaderMap,
}

impl Call {
    pub fn idempotency_key(&self) -> Result<Option<String>, Refusal> {
        let Some(value) = self.headers.get("idempotency-key") else { return Ok(None) };
        let most = limits::IDEMPOTENCY_KEY_BYTES;
        let key = value.to_str().ok().filter(|key| (1..=most).contains(&key.len()));
        let wrong = || Code::InvalidRequest.because(format!("Idempotency-Key must be 1 to {most} ASCII characters"));
        key.map(|key| Some(key.into())).ok_or_else(wrong)
    }
}

type Handler = Arc<dyn Fn(Arc<Broker>, Request, usize) -> BoxFuture<'static, Result<Response, Refusal>> + Send + Sync>;

pub struct Route {
    pub method: Method,
    pub path: &'static str,
    pub access: Access,
    pub name: &'static str,
    pub summary: &'static str,
    pub idempotent: bool,
    pub describe: fn(&mut Operation<'_>),
    body_limit: usize,
    handler: Handler,
}

impl Route {
    pub fn new<In, Out, Work, Done>(
        method: Method,
        path: &'static str,
        access: Access,
        summary: &'static str,
        work: Work,
    ) -> Self
    where
        In: Input,
        Out: Output,
        Work: Fn(Call, In) -> Done + Copy + Send + Sync + 'static,
        Done: Future<Output = Result<Out, Refusal>> + Send,
    {
        let handler: Handler = Arc::new(move |broker, request, body_limit| {
            Box::pin(async move {
                let (mut parts, body) = request.into_parts();
                let from = parts.extensions.get().map_or(Ipv4Addr::UNSPECIFIED.into(), |Peer(address)| *address);
                let (caller, permission) = admit(&broker, access, &parts, from).await?;
                let id = path_parameter(&mut parts).await?;
                let input = In::read(&parts.uri, body, body_limit).await?;
                let caller = broker.refresh(caller)?;
                if let Access::Needs(permissions) = access {
                    caller.require_any(permissions)?;
                }
                let call = Call { broker: broker.clone(), caller: caller.clone(), from, id, headers: parts.headers };
                let response = work(call, input).await?.into_response();
                broker.note_use(&caller, permission).await;
                Ok(response)
            })
        });
        let describe = |operation: &mut Operation<'_>| {
            In::describe(operation);
            Out::describe(operation);
        };
        let name = std::any::type_name::<Work>().rsplit("::").next().unwrap_or_default();
        let body_limit = if matches!(access, Access::Open) { limits::OPEN_BODY_BYTES } else { limits::BODY_BYTES };
        Self { method, path, access, name, summary, idempotent: false, describe, body_limit, handler }
    }

    /// Documents that the handler honours `Idempotency-Key`.
    pub fn idempotent(self) -> Self {
        Self { idempotent: true, ..self }
    }

    pub fn with_body_limit(self, body_limit: usize) -> Self {
        Self { body_limit, ..self }
    }

    pub fn into_handler(self) -> MethodRouter<Arc<Broker>> {
        let Self { method, handler, body_limit, .. } = self;
        let handle = move |State(broker): State<Arc<Broker>>, request| async move {
            handler(broker.clone(), request, body_limit).await.inspect(|_| broker.count_call(None)).unwrap_or_else(
                |refusal| {
                    broker.count_call(Some(refusal.code));
                    problem(refusal)
                },
            )
        };
        MethodFilter::try_from(method).map(|filter| on(filter, handle)).unwrap_or_default()
    }
}

/// The caller, and the permission that lets it in.
async fn admit(
    broker: &Broker,
    access: Access,
    Parts { method, headers, .. }: &Parts,
    from: IpAddr,
) -> Answer<(Caller, Option<Permission>)> {
    if matches!(access, Access::Open) {
        return Ok((Caller::nobody(), None));
    }
    let header = headers.get(AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
    let token = header.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer")).map(|(_, token)| token.trim());
    let caller = if let Some(token) = token {
        broker.authenticate(token, from).await?
    } else if let Some(cookie) = console::cookie(broker, headers) {
        console::require_own_page(method, headers)?;
        broker.authenticate_cookie(cookie).await?
    } else {
        return Err(
            Code::Unauthenticated.because("this route needs a credential; send it as `Authorization: Bearer …`")
        );
    };
    let permission =
        if let Access::Needs(permissions) = access { Some(caller.require_any(permissions)?) } else { None };
    Ok((caller, permission))
}

async fn path_parameter(parts: &mut Parts) -> Result<String, Refusal> {
    let parameters = RawPathParams::from_request_parts(parts, &()).await;
    let parameters =
        parameters.map_err(|_| Code::NotFound.because("the path is not UTF-8, so it names nothing here"))?;
    Ok(parameters.iter().next().map(|(_, value)| value.into()).unwrap_or_default())
}
