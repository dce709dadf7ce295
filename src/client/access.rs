//! The calls that read and change roles and credentials.

use anyhow::{Result, bail, ensure};
use reqwest::Method;
use reqwest::blocking::RequestBuilder;
use reqwest::header::{ETAG, HeaderMap, IF_MATCH};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Client, Transport, refusal_code};
use crate::access::machine::{Enrolled, Enrolment};
use crate::access::*;
use crate::protocol::wire::IssuedCredential;
use crate::protocol::{Code, text};

const ROLES: &str = "/v1/auth/roles";
const CREDENTIALS: &str = "/v1/auth/credentials";
/// A round is lost only to an edit that succeeded, so this many edits at once all get through.
const MOST_EDIT_ROUNDS: usize = 100;

impl Client {
    pub fn enrol(&self, enrolment: &Enrolment) -> Result<Enrolled> {
        self.transport
            .send(self.transport.post("/v1/auth/keys", enrolment))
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

    /// Replaces a credential's grants by what `edit` makes of them.
    pub fn edit_grants(
        &self,
        name: &str,
        edit: impl Fn(Vec<Grant>) -> Result<Vec<Grant>>,
    ) -> Result<Credential> {
        self.edit(name, "/grants", |old| {
            Ok(Grants {
                grants: edit(old.grants)?,
            })
        })
    }

    /// Replaces a credential's limits by what `edit` makes of them.
    pub fn edit_limits(&self, name: &str, edit: impl Fn(Limits) -> Limits) -> Result<Credential> {
        self.edit(name, "/limits", |old| Ok(edit(old.limits)))
    }

    /// Reads a credential and puts one part of it back. If somebody else changed it in between, the
    /// broker refuses, and the edit starts again from what they left.
    fn edit<T: Serialize>(
        &self,
        name: &str,
        part: &str,
        edit: impl Fn(Credential) -> Result<T>,
    ) -> Result<Credential> {
        let mut path = member(CREDENTIALS, name)?;
        for _ in 0..MOST_EDIT_ROUNDS {
            let answer = self.authorized(|token| {
                self.transport
                    .open(self.transport.get(&path).bearer_auth(token))
            })?;
            // Release 0.1 sends no tag, and takes no condition.
            let condition: HeaderMap = answer
                .headers()
                .get(ETAG)
                .map(|tag| (IF_MATCH, tag.clone()))
                .into_iter()
                .collect();
            let old: Credential = self.transport.json(answer)?;
            path = member(CREDENTIALS, &old.id)?;
            let new = edit(old)?;
            match self.change(|http| {
                http.put(&format!("{path}{part}"), &new)
                    .headers(condition.clone())
            }) {
                Err(error) if refusal_code(&error) == Some(Code::PreconditionFailed) => {}
                answer => return answer,
            }
        }
        bail!(
            "others keep changing {}, so your change was not made; try again",
            text::quote(name)
        )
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
    fn change<T: DeserializeOwned>(
        &self,
        call: impl Fn(&Transport) -> RequestBuilder,
    ) -> Result<T> {
        if self.options.tenant.is_some() {
            self.me()?;
        }
        self.send(call)
    }
}

fn member(collection: &str, name: &str) -> Result<String> {
    // A URL takes these for steps between folders, however they are encoded.
    ensure!(
        !["", ".", ".."].contains(&name),
        "{} cannot be used as a name; give another, or an id",
        text::quote(name)
    );
    let encode = |byte: u8| {
        if byte.is_ascii_alphanumeric() {
            char::from(byte).into()
        } else {
            format!("%{byte:02X}")
        }
    };
    Ok(format!(
        "{collection}/{}",
        name.bytes().map(encode).collect::<String>()
    ))
}
