//! Who is calling, and what they may do. No permission here stands in for a signature.

mod caller;
mod credential;
pub mod machine;
mod permission;
mod rights;
mod usage;

pub use caller::{Caller, Holder};
pub use credential::*;
pub use permission::{Permission, PermissionInfo};
pub use rights::{ADMIN_ROLE, Grant, Rights, Role, RoleDefinition, Roles};
pub use usage::{ScopeDown, Usage};
