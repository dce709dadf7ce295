//! The OpenAPI 3.1 document, made from the table of routes.

use axum::http::StatusCode;
use schemars::generate::SchemaSettings;
use schemars::{JsonSchema, SchemaGenerator};
use serde_json::{Map, Value, json};

use super::output::{JSON, PROBLEM};
use super::route::{Access, Route};
use crate::protocol::limits;
use crate::protocol::wire::Problem;

/// One route's description, as its input and output types fill it in.
pub struct Operation<'a> {
    schemas: &'a mut SchemaGenerator,
    parameters: Vec<Value>,
    body: Option<Value>,
    responses: Map<String, Value>,
}

impl Operation<'_> {
    pub fn body<T: JsonSchema>(&mut self) {
        self.body =
            Some(json!({ "required": true, "content": { JSON: { "schema": self.schemas.subschema_for::<T>() } } }));
    }

    pub fn query<T: JsonSchema>(&mut self) {
        let object = T::json_schema(self.schemas);
        let required =
            |name: &str| object.get("required").and_then(Value::as_array).is_some_and(|all| all.contains(&name.into()));
        for (name, schema) in object.get("properties").and_then(Value::as_object).into_iter().flatten() {
            let description = schema.get("description").and_then(Value::as_str).unwrap_or_default();
            self.parameters.push(json!({
                "name": name, "in": "query", "required": required(name), "description": description, "schema": without_null(schema),
            }));
        }
    }

    pub fn answer<T: JsonSchema>(&mut self, status: StatusCode, content_type: &str) {
        let empty = || json!({ "description": status.canonical_reason(), "content": {} });
        let content = self.responses.entry(status.as_str()).or_insert_with(empty).get_mut("content");
        if let Some(content) = content.and_then(Value::as_object_mut) {
            content.insert(content_type.into(), json!({ "schema": self.schemas.subschema_for::<T>() }));
        }
    }
}

/// A query can leave a value out, but cannot spell null.
fn without_null(schema: &Value) -> Value {
    let mut schema = schema.pointer("/anyOf/0").unwrap_or(schema).clone();
    if let Some(kind) = schema.get_mut("type")
        && let Some(first) = kind.get(0)
    {
        *kind = first.clone();
    }
    schema
}

fn describe(route: &Route, schemas: &mut SchemaGenerator) -> Value {
    let problem =
        json!({ "description": "A problem", "content": { PROBLEM: { "schema": schemas.subschema_for::<Problem>() } } });
    let responses = ["4XX", "503"].into_iter().map(|status| (status.into(), problem.clone())).collect();
    let mut operation = Operation { schemas, parameters: Vec::new(), body: None, responses };
    for name in route.path.split('/').filter_map(|part| part.strip_prefix('{')?.strip_suffix('}')) {
        operation
            .parameters
            .push(json!({ "name": name, "in": "path", "required": true, "schema": { "type": "string" } }));
    }
    if route.idempotent {
        let schema = json!({ "type": "string", "minLength": 1, "maxLength": limits::IDEMPOTENCY_KEY_BYTES });
        let description = "A retry by the same caller with the same key gets the same request or receipt.";
        operation
            .parameters
            .push(json!({ "name": "Idempotency-Key", "in": "header", "description": description, "schema": schema }));
    }
    (route.describe)(&mut operation);
    let (security, permissions) = match route.access {
        Access::Open => (json!([]), &[][..]),
        Access::AnyCaller => (json!([{ "bearer": [] }]), &[][..]),
        Access::Needs(permissions) => (json!([{ "bearer": [] }]), permissions),
    };
    let mut described = json!({
        "operationId": route.name,
        "summary": route.summary,
        "security": security,
        "x-permissions": permissions,
        "parameters": operation.parameters,
        "responses": operation.responses,
    });
    if let Some((members, body)) = described.as_object_mut().zip(operation.body) {
        members.insert("requestBody".into(), body);
    }
    described
}

pub fn document(routes: &[Route]) -> Value {
    let settings =
        SchemaSettings::draft2020_12().with(|settings| settings.definitions_path = "/components/schemas".into());
    let mut schemas = settings.into_generator();
    let mut paths = std::collections::BTreeMap::<&str, Map<String, Value>>::new();
    for route in routes {
        paths
            .entry(route.path)
            .or_default()
            .insert(route.method.as_str().to_lowercase(), describe(route, &mut schemas));
    }
    json!({
        "openapi": "3.1.0",
        "info": { "title": "countersign", "version": env!("CARGO_PKG_VERSION"), "description": env!("CARGO_PKG_DESCRIPTION") },
        "paths": paths,
        "components": {
            "schemas": schemas.take_definitions(true),
            "securitySchemes": { "bearer": { "type": "http", "scheme": "bearer" } },
        },
    })
}
