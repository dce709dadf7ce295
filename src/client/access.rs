//! The calls that read and change roles and credentials.

use anyhow::{Result, ensure};
use reqwest::Method;
use reqwest::blocking::RequestBuilder;
use serde::de::DeserializeOwned;

use super::{Client, Transport};
use crate::access::machine::{Enrolled, Enrolment};
use crate::access::*;
use crate::protocol::text;
use crate::protocol::wire::IssuedCredential;

const ROLES: &str = "/v1/auth/roles";
const CREDENTIALS: &str = "/v1/auth/credentials";

impl Client {
    pub fn enrol(&self, enrolment: &Enrolment) -> Result<Enrolled> {
        self.transport.send(self.transport.post("/v1/auth/keys", enrolment))
    }

    pub fn permissions(&self) -> Result<PermissionList> {
        self.send(|http| http.get("/v1/auth/permissions"))
    }

    pub fn roles(&self) -> Result<RoleList> {
        self.send(|http| http.get(ROLES))
    }

    pub fn set_role(&self, name: &str, definition: &RoleDefinition) -> Result<Role> {
        let path = member(ROLES, name)?;
        self.change(|http| http.put(&path, definition))
    }

    pub fn delete_role(&self, name: &str) -> Result<Role> {
        let path = member(ROLES, name)?;
        self.change(|http| http.call(Method::DELETE, &path))
    }

    pub fn credentials(&self) -> Result<CredentialList> {
        self.send(|http| http.get(CREDENTIALS))
    }

    pub fn credential(&self, name: &str) -> Result<Credential> {
        let path = member(CREDENTIALS, name)?;
        self.send(|http| http.get(&path))
    }

    pub fn create_credential(&self, new: &NewCredential) -> Result<IssuedCredential> {
        self.change(|http| http.post(CREDENTIALS, new))
    }

    pub fn rotate(&self, name: &str, rotation: &Rotation) -> Result<IssuedCredential> {
        let path = member(CREDENTIALS, name)? + "/rotate";
        self.change(|http| http.post(&path, rotation))
    }

    pub fn revoke(&self, name: &str) -> Result<Credential> {
        let path = member(CREDENTIALS, name)?;
        self.change(|http| http.call(Method::DELETE, &path))
    }

    pub fn set_grants(&self, name: &str, grants: &Grants) -> Result<Credential> {
        let path = member(CREDENTIALS, name)? + "/grants";
        self.change(|http| http.put(&path, grants))
    }

    pub fn set_limits(&self, name: &str, limits: &Limits) -> Result<Credential> {
        let path = member(CREDENTIALS, name)? + "/limits";
        self.change(|http| http.put(&path, limits))
    }

    pub fn suggest_scope(&self, name: &str) -> Result<ScopeDown> {
        let path = member(CREDENTIALS, name)? + "/scope-down";
        self.send(|http| http.get(&path))
    }

    pub fn apply_scope(&self, name: &str) -> Result<Credential> {
        let path = member(CREDENTIALS, name)? + "/scope-down";
        self.change(|http| http.post_empty(&path))
    }

    /// Changes nothing at another tenant than the one named.
    fn change<T: DeserializeOwned>(&self, call: impl Fn(&Transport) -> RequestBuilder) -> Result<T> {
        if self.options.tenant.is_some() {
            self.me()?;
        }
        self.send(call)
    }
}

fn member(collection: &str, name: &str) -> Result<String> {
    // A URL takes these for steps between folders, however they are encoded.
    ensure!(!["", ".", ".."].contains(&name), "{} cannot be used as a name; give another, or an id", text::quote(name));
    let encode = |byte: u8| if byte.is_ascii_alphanumeric() { char::from(byte).into() } else { format!("%{byte:02X}") };
    Ok(format!("{collection}/{}", name.bytes().map(encode).collect::<String>()))
}
