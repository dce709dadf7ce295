//! `countersign auth role` and `auth permissions`.

use anyhow::Result;

use super::Common;
use crate::access::{Permission, PermissionInfo, Role, RoleDefinition};
use crate::cli::output;
use crate::protocol::text;

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the built-in roles and your own
    List(Common),
    /// Make a role, or replace one of your own. Whoever has it is affected at once
    Set {
        /// The role's name
        name: String,
        /// All that it may do; see `countersign auth permissions`
        #[arg(value_name = "PERMISSION", required = true, value_delimiter = ',', value_parser = permission)]
        permissions: Vec<Permission>,
        /// What it is for
        #[arg(long, value_name = "TEXT")]
        description: Option<String>,
        #[command(flatten)]
        common: Common,
    },
    /// Delete a role that nobody has
    Delete {
        /// The role's name
        name: String,
        #[command(flatten)]
        common: Common,
    },
}

fn permission(word: &str) -> Result<Permission, String> {
    text::fold(word).parse().map_err(|_| {
        let hint = text::suggest(word, Permission::ALL.iter().map(|known| known.as_str()));
        format!("`countersign auth permissions` lists no such permission{hint}")
    })
}

pub fn run(command: Command) -> Result<()> {
    match command {
        Command::List(common) => common.print(&common.connection.client()?.roles()?, |list| {
            table(&list.roles)
        }),
        Command::Set {
            name,
            permissions,
            description,
            common,
        } => {
            let permissions = permissions.into_iter().collect();
            let description = description.unwrap_or_default();
            let role = common.connection.client()?.set_role(
                &name,
                &RoleDefinition {
                    permissions,
                    description,
                },
            )?;
            common.print(&role, |role| table(std::slice::from_ref(role)))
        }
        Command::Delete { name, common } => {
            let role = common.connection.client()?.delete_role(&name)?;
            common.print(&role, |role| {
                format!("The role {} is deleted.", text::quote(&role.name))
            })
        }
    }
}

fn table(roles: &[Role]) -> String {
    let lines = |role: &Role| {
        let origin = if role.built_in {
            "(built in)"
        } else {
            "(your own)"
        };
        let permissions: Vec<&str> = role
            .permissions
            .iter()
            .map(|permission| permission.as_str())
            .collect();
        let heading = format!("{} {origin}", role.description).trim().to_owned();
        std::iter::once(heading)
            .chain(
                permissions
                    .chunks(5)
                    .map(|some| format!("  {}", some.join(" "))),
            )
            .collect()
    };
    output::sections(
        "",
        roles.iter().map(|role| (role.name.as_str(), lines(role))),
    )
}

pub fn permissions(common: &Common) -> Result<()> {
    let row = |info: &PermissionInfo| {
        [
            info.name.to_string(),
            if info.by_operation { "yes" } else { "no" }.into(),
            info.description.clone(),
        ]
    };
    common.print(&common.connection.client()?.permissions()?, |list| {
        let heading = ["PERMISSION", "BY OPERATION", "LETS A CALLER"].map(String::from);
        output::table(
            "",
            std::iter::once(heading).chain(list.permissions.iter().map(row)),
        )
    })
}
