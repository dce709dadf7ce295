//! Who is calling, and what they may do. No permission here stands in for a signature.

use crate::protocol::wire::{CallerKind, Me};
use crate::protocol::{Code, Refusal, Timestamp, text, word_enum};
use crate::request::Actor;
use crate::trust::Identity;

word_enum! {
    Permission {
        RequestCreate = "request.create",
        RequestRead = "request.read",
        RequestRelay = "request.relay",
        RequestClaim = "request.claim",
        RequestClaimOwn = "request.claim_own",
        RequestSettle = "request.settle",
        PolicyRead = "policy.read",
        PolicyPropose = "policy.propose",
        PolicyReload = "policy.reload",
        AuditRead = "audit.read",
        AuditExport = "audit.export",
        MetricsRead = "metrics.read",
    }
}

impl Permission {
    pub const TO_CLAIM: &[Self] = &[Self::RequestClaim, Self::RequestClaimOwn];
}

/// What an admin or operator may do after signing in by key.
const SESSION: &[Permission] = &[
    Permission::RequestCreate,
    Permission::RequestRead,
    Permission::RequestRelay,
    Permission::RequestClaimOwn,
    Permission::RequestSettle,
    Permission::PolicyRead,
    Permission::PolicyPropose,
    Permission::AuditRead,
    Permission::AuditExport,
];

#[derive(Clone, Debug)]
pub struct Caller {
    pub actor: Actor,
    kind: CallerKind,
    roles: Vec<String>,
    permissions: &'static [Permission],
    expires_at: Option<Timestamp>,
}

impl Caller {
    /// The caller of a route that needs no credential.
    pub fn nobody() -> Self {
        let actor = Actor { id: String::new(), name: String::new() };
        Self { actor, kind: CallerKind::Credential, roles: Vec::new(), permissions: &[], expires_at: None }
    }

    pub fn with_every_permission(actor: Actor) -> Self {
        Self { actor, roles: vec!["admin".into()], permissions: Permission::ALL, ..Self::nobody() }
    }

    /// All of a person's sessions are one caller, so that what one of them asked for, the next can claim.
    pub fn person(identity: Identity, expires_at: Timestamp) -> Self {
        let kind = if identity.is_operator() { CallerKind::Operator } else { CallerKind::Admin };
        let actor = Actor { id: format!("{kind}:{}", identity.person), name: identity.name };
        Self { actor, kind, roles: identity.roles, permissions: SESSION, expires_at: Some(expires_at) }
    }

    pub fn holds(&self, permission: Permission) -> bool {
        self.permissions.contains(&permission)
    }

    pub fn require_any(&self, permissions: &[Permission]) -> Result<(), Refusal> {
        if permissions.iter().any(|permission| self.holds(*permission)) {
            return Ok(());
        }
        let names: Vec<String> = permissions.iter().map(|permission| format!("`{permission}`")).collect();
        let (name, needed) = (&self.actor.name, text::list(&names, "or"));
        Err(Code::Forbidden.because(format!("{name} lacks the permission {needed}; use a credential that has it")))
    }

    pub fn describe(&self, tenant: &str) -> Me {
        Me {
            tenant: tenant.into(),
            id: self.actor.id.clone(),
            name: self.actor.name.clone(),
            kind: self.kind,
            roles: self.roles.clone(),
            permissions: self.permissions.iter().map(ToString::to_string).collect(),
            expires_at: self.expires_at,
        }
    }
}
