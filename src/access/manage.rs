//! Making and changing roles and credentials. Nobody hands out, takes over or takes away more than
//! they hold.

use std::collections::HashMap;
use std::net::IpAddr;

use super::caller::has_admin_role;
use super::directory::Account;
use super::editor::Editor;
use super::machine::{Enrolled, Enrolment};
use super::{
    AccessControl, Caller, Credential, CredentialKind, Grant, Limits, NewCredential, Permission,
    Rights, Role, RoleDefinition, ScopeDown, Usage,
};
use crate::broker::{Failure, Transaction};
use crate::evidence::{Entry, LogEvent};
use crate::protocol::wire::IssuedCredential;
use crate::protocol::{Code, Refusal, Span, limits, text};
use crate::request::Actor;

fn invalid(detail: impl Into<String>) -> Refusal {
    Code::InvalidParams.because(detail)
}

/// With `versions`, a change is made only to a credential that is still at one of them, so that it
/// undoes no other.
fn require_version(credential: &Credential, versions: Option<&[String]>) -> Result<(), Refusal> {
    if versions.is_some_and(|versions| !versions.contains(&credential.version())) {
        let detail = format!(
            "{} has changed since you read it; read it again, and repeat your change",
            credential.name
        );
        return Err(Code::PreconditionFailed.because(detail));
    }
    Ok(())
}

impl Editor<'_> {
    /// Checks grants, and gives them as they are kept. An operation in `kept` may have left the
    /// policy.
    fn admit_grants(
        &self,
        caller: &Caller,
        mut grants: Vec<Grant>,
        kept: &[Grant],
    ) -> Result<Vec<Grant>, Refusal> {
        if grants.len() > limits::GRANTS {
            return Err(invalid(format!(
                "a credential has at most {} grants; put the permissions in one role",
                limits::GRANTS
            )));
        }
        let is_kept = |name: &&String| {
            kept.iter()
                .flat_map(|grant| &grant.operations)
                .any(|named| named.contains(*name))
        };
        for grant in &mut grants {
            grant.role = self.directory.roles.get(&grant.role)?.name.clone();
            if grant
                .operations
                .as_ref()
                .is_some_and(|named| named.is_empty())
            {
                return Err(invalid(
                    "`operations` is empty; name some, or leave it out to grant all",
                ));
            }
            for operation in grant
                .operations
                .iter()
                .flatten()
                .filter(|name| !is_kept(name) && *name != crate::policy::CHANGE_POLICY)
            {
                self.tx.authority.policy().rule(operation)?;
            }
        }
        grants.sort();
        grants.dedup();
        caller.require_at_least(&self.directory.roles.rights(&grants))?;
        caller.require_admin_role_for(&grants)?;
        Ok(grants)
    }

    /// An active credential that the caller may change.
    fn managed(&self, caller: &Caller, reference: &str) -> Result<Account, Refusal> {
        let account = self.directory.find(reference, self.tx.now)?;
        caller.require_at_least(&self.directory.roles.rights(&account.credential.grants))?;
        caller.require_admin_role_for(&account.credential.grants)?;
        if !account.credential.is_active(self.tx.now) {
            return Err(Code::WrongState.because(format!(
                "{} is revoked or expired; make a new credential",
                account.credential.name
            )));
        }
        Ok(account.clone())
    }

    /// A role of the tenant's own that the caller may change.
    fn managed_role(&self, caller: &Caller, name: &str) -> Result<Option<Role>, Refusal> {
        let Some(role) = self.directory.roles.0.get(name) else {
            return Ok(None);
        };
        if role.built_in {
            return Err(Code::WrongState.because(format!(
                "`{name}` is built in and cannot be changed; make a role of your own"
            )));
        }
        caller.require_at_least(&Rights::global(&role.permissions))?;
        Ok(Some(role.clone()))
    }

    /// Whether a change lets a credential do anything that it could not do before, or do it more
    /// often.
    fn widens(&self, before: &Credential, after: &Credential) -> bool {
        let roles = &self.directory.roles;
        let gains_permission = roles
            .rights(&before.grants)
            .lack_of(&roles.rights(&after.grants))
            .is_some();
        let gains_admin_role = has_admin_role(&after.grants) && !has_admin_role(&before.grants);
        gains_permission || gains_admin_role || after.limits.is_looser_than(before.limits)
    }

    async fn scope_down(&mut self, credential: &Credential) -> Result<ScopeDown, Failure> {
        let usage: Usage = self
            .tx
            .ledger
            .record(&credential.id)
            .await?
            .unwrap_or_default();
        Ok(usage.scope_down(credential, &self.directory.roles, self.tx.now))
    }
}

impl AccessControl {
    async fn edit_directory<T: Send + 'static>(
        &self,
        work: impl AsyncFnOnce(&mut Editor) -> Result<T, Failure> + Send + 'static,
    ) -> Result<T, Refusal> {
        let cache = self.directory.clone();
        self.broker
            .write(async move |tx: &mut Transaction| work(&mut Editor::new(tx, &cache)).await)
            .await
    }

    /// Runs `work` with the caller as it stands on the writer, so that a call in flight cannot
    /// outlive its revocation.
    async fn manage<T: Send + 'static>(
        &self,
        caller: &Caller,
        work: impl AsyncFnOnce(&mut Editor, &Caller) -> Result<T, Failure> + Send + 'static,
    ) -> Result<T, Refusal> {
        let id = caller.actor.id.clone();
        let console = caller.console();
        let manage = async move |editor: &mut Editor| {
            let credential = editor.directory.active(&id, editor.tx.now);
            let gone = || Code::Unauthenticated.because("the credential has just been revoked");
            let caller = Caller::holding(credential.ok_or_else(gone)?, &editor.directory.roles)
                .through(console);
            caller.require_any(&[Permission::AuthManage])?;
            work(editor, &caller).await
        };
        self.edit_directory(manage).await
    }

    pub fn roles(&self) -> Vec<Role> {
        self.directory().roles.0.values().cloned().collect()
    }

    pub async fn put_role(
        &self,
        caller: &Caller,
        name: &str,
        definition: RoleDefinition,
    ) -> Result<Role, Refusal> {
        let name = text::fold(name);
        let RoleDefinition {
            permissions,
            description,
        } = definition;
        if name.len() > limits::NAME_CHARS
            || !name.starts_with(char::is_alphanumeric)
            || !name
                .chars()
                .all(|c| c.is_ascii_alphanumeric() || "_-.".contains(c))
        {
            return Err(invalid("name a role with ASCII letters, digits and _ - ."));
        } else if permissions.is_empty() {
            return Err(invalid("`permissions` is empty; list at least one"));
        } else if description.len() > limits::NOTE_BYTES {
            return Err(Code::TooLarge.because(format!(
                "`description` is longer than {}; shorten it",
                limits::size(limits::NOTE_BYTES)
            )));
        }
        let put = async move |editor: &mut Editor, caller: &Caller| {
            let old = editor.managed_role(caller, &name)?;
            caller.require_at_least(&Rights::global(&permissions))?;
            if old.is_none_or(|old| !permissions.is_subset(&old.permissions)) {
                let active = editor
                    .directory
                    .accounts
                    .keys()
                    .filter_map(|id| editor.directory.active(id, editor.tx.now));
                let mut holders = active
                    .filter(|credential| credential.grants.iter().any(|grant| grant.role == name));
                holders.try_for_each(|holder| caller.require_to_outlast(holder))?;
            }
            let role = Role {
                name,
                permissions,
                description,
                built_in: false,
            };
            editor.save_role(role.clone(), &caller.actor);
            Ok(role)
        };
        self.manage(caller, put).await
    }

    pub async fn delete_role(&self, caller: &Caller, name: &str) -> Result<Role, Refusal> {
        let name = text::fold(name);
        let delete = async move |editor: &mut Editor, caller: &Caller| {
            let unknown = || {
                Code::NotFound.because(format!(
                    "there is no role {}; list them to see",
                    text::quote(&name)
                ))
            };
            let role = editor.managed_role(caller, &name)?.ok_or_else(unknown)?;
            let mut active = editor
                .directory
                .accounts
                .keys()
                .filter_map(|id| editor.directory.active(id, editor.tx.now));
            if let Some(holder) =
                active.find(|credential| credential.grants.iter().any(|grant| grant.role == name))
            {
                return Err(Code::WrongState
                    .because(format!(
                        "{} has the role `{name}`; take it away first",
                        holder.name
                    ))
                    .into());
            }
            editor.delete_role(&role, &caller.actor);
            Ok(role)
        };
        self.manage(caller, delete).await
    }

    pub async fn credentials(&self) -> Result<Vec<Credential>, Refusal> {
        let usage: HashMap<String, Usage> = self
            .broker
            .store()
            .read()
            .await?
            .records()
            .await?
            .into_iter()
            .collect();
        let with_use = |(id, account): (&String, &std::sync::Arc<Account>)| Credential {
            last_used_at: usage.get(id).and_then(|usage| usage.last_at),
            ..account.credential.clone()
        };
        let mut all: Vec<Credential> = self.directory().accounts.iter().map(with_use).collect();
        all.sort_by_key(|credential| credential.created_at);
        Ok(all)
    }

    pub async fn credential(&self, reference: &str) -> Result<Credential, Refusal> {
        let credential = self
            .directory()
            .find(reference, self.broker.now())?
            .credential
            .clone();
        let usage = self
            .broker
            .store()
            .read()
            .await?
            .record::<Usage>(&credential.id)
            .await?;
        Ok(Credential {
            last_used_at: usage.and_then(|usage| usage.last_at),
            ..credential
        })
    }

    pub async fn create_credential(
        &self,
        caller: &Caller,
        new: NewCredential,
    ) -> Result<IssuedCredential, Refusal> {
        let name = text::name(&new.name).map_err(|why| invalid(format!("`name`: {why}")))?;
        if new.grants.is_empty() || new.expires_in == Some(Span::ZERO) {
            return Err(invalid(
                "a credential needs a grant, and a life longer than 0s",
            ));
        }
        let create = async move |editor: &mut Editor, caller: &Caller| {
            let grants = editor.admit_grants(caller, new.grants, &[])?;
            if editor.directory.named(&name, editor.tx.now).is_some()
                || editor.directory.accounts.contains_key(&name)
            {
                return Err(Code::WrongState
                    .because(format!(
                        "a credential is named {} already; choose another name",
                        text::quote(&name)
                    ))
                    .into());
            }
            let mut account = Account::new(
                name,
                new.kind.unwrap_or(CredentialKind::Bearer),
                grants,
                editor.tx.now,
            );
            account.credential.limits = new.limits;
            let asked_end = new.expires_in.map(|life| editor.tx.now + life);
            account.credential.expires_at = caller.end_of_new_credential(asked_end)?;
            let issued = account.issue(Span::ZERO, editor.tx.now);
            editor.save_account(account, LogEvent::CredentialCreated, &caller.actor);
            Ok(issued)
        };
        self.manage(caller, create).await
    }

    /// A new token for a bearer credential, or a new challenge for a machine key.
    pub async fn rotate(
        &self,
        caller: &Caller,
        reference: String,
        overlap: Span,
    ) -> Result<IssuedCredential, Refusal> {
        let rotate = async move |editor: &mut Editor, caller: &Caller| {
            let mut account = editor.managed(caller, &reference)?;
            if account.credential.public_key.is_some() && !caller.has_admin_role {
                return Err(Code::Forbidden
                    .because("replacing a machine's key needs the role `admin`")
                    .into());
            }
            caller.require_to_outlast(&account.credential)?;
            let issued = account.issue(overlap, editor.tx.now);
            editor.save_account(account, LogEvent::CredentialRotated, &caller.actor);
            Ok(issued)
        };
        self.manage(caller, rotate).await
    }

    async fn edit(
        &self,
        caller: &Caller,
        reference: String,
        event: LogEvent,
        edit: impl AsyncFnOnce(&mut Editor, &Caller, &mut Credential) -> Result<(), Failure>
        + Send
        + 'static,
    ) -> Result<Credential, Refusal> {
        let change = async move |editor: &mut Editor, caller: &Caller| {
            let mut account = editor.managed(caller, &reference)?;
            let before = account.credential.clone();
            edit(editor, caller, &mut account.credential).await?;
            if editor.widens(&before, &account.credential) {
                caller.require_to_outlast(&before)?;
            }
            Ok(editor.save_account(account, event, &caller.actor).id)
        };
        self.credential(&self.manage(caller, change).await?).await
    }

    pub async fn revoke(&self, caller: &Caller, reference: String) -> Result<Credential, Refusal> {
        let revoke = async |editor: &mut Editor, _: &Caller, credential: &mut Credential| {
            credential.revoked_at = Some(editor.tx.now);
            Ok(())
        };
        self.edit(caller, reference, LogEvent::CredentialRevoked, revoke)
            .await
    }

    pub async fn set_grants(
        &self,
        caller: &Caller,
        reference: String,
        grants: Vec<Grant>,
        versions: Option<Vec<String>>,
    ) -> Result<Credential, Refusal> {
        let set = async move |editor: &mut Editor, caller: &Caller, credential: &mut Credential| {
            require_version(credential, versions.as_deref())?;
            credential.grants = editor.admit_grants(caller, grants, &credential.grants)?;
            Ok(())
        };
        self.edit(caller, reference, LogEvent::GrantsChanged, set)
            .await
    }

    pub async fn set_limits(
        &self,
        caller: &Caller,
        reference: String,
        limits: Limits,
        versions: Option<Vec<String>>,
    ) -> Result<Credential, Refusal> {
        let set = async move |_: &mut Editor, _: &Caller, credential: &mut Credential| {
            require_version(credential, versions.as_deref())?;
            credential.limits = limits;
            Ok(())
        };
        self.edit(caller, reference, LogEvent::LimitsChanged, set)
            .await
    }

    pub async fn suggest_scope(&self, reference: &str) -> Result<ScopeDown, Refusal> {
        let credential = self.credential(reference).await?;
        self.edit_directory(async move |editor| editor.scope_down(&credential).await)
            .await
    }

    pub async fn apply_scope(
        &self,
        caller: &Caller,
        reference: String,
    ) -> Result<Credential, Refusal> {
        let narrow = async |editor: &mut Editor, caller: &Caller, credential: &mut Credential| {
            let ScopeDown { grants, roles, .. } = editor.scope_down(credential).await?;
            if grants.is_empty() {
                return Err(Code::WrongState
                    .because("it has used no permission in 30 days; revoke it instead")
                    .into());
            }
            for role in roles {
                match editor.directory.roles.0.get(&role.name) {
                    None => editor.save_role(role, &caller.actor),
                    Some(known) if known.permissions == role.permissions => {}
                    Some(known) => {
                        return Err(Code::WrongState
                            .because(format!(
                                "the role `{}` was edited; delete it first",
                                known.name
                            ))
                            .into());
                    }
                }
            }
            credential.grants = grants;
            Ok(())
        };
        self.edit(caller, reference, LogEvent::GrantsChanged, narrow)
            .await
    }

    pub async fn enrol(&self, enrolment: Enrolment, from: IpAddr) -> Result<Enrolled, Refusal> {
        let stale = || {
            Code::Unauthenticated.because(
                "the challenge is unknown, used or too old; have the credential rotated for a new \
                 one",
            )
        };
        self.broker.sync_trust().await?;
        let is_known = self
            .directory()
            .by_secret(
                &enrolment.challenge,
                CredentialKind::MachineKey,
                self.broker.now(),
            )
            .is_some();
        if !is_known || !enrolment.verifies() {
            let unsigned = || {
                Code::BadSignature.because(
                    "the signature is not this Ed25519 key's over the challenge and the key",
                )
            };
            return Err(self
                .fail(
                    from,
                    Entry::new(LogEvent::AuthRefused),
                    if is_known { unsigned() } else { stale() },
                )
                .await);
        }
        let enrol = async move |editor: &mut Editor| {
            let credential = editor
                .directory
                .by_secret(
                    &enrolment.challenge,
                    CredentialKind::MachineKey,
                    editor.tx.now,
                )
                .ok_or_else(stale)?;
            let credential = Credential {
                public_key: Some(enrolment.public_key),
                ..credential.clone()
            };
            let machine = Actor {
                id: credential.id.clone(),
                name: credential.name.clone(),
            };
            editor.save_account(
                Account {
                    credential,
                    secrets: Vec::new(),
                },
                LogEvent::MachineKeyEnrolled,
                &machine,
            );
            Ok(Enrolled {
                id: machine.id,
                name: machine.name,
                tenant: editor.tx.authority.tenant().into(),
            })
        };
        self.edit_directory(enrol).await
    }
}
