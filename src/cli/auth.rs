//! `countersign auth`.

use anyhow::Result;

use super::connection::{self, BOOTSTRAP_VARIABLE, Connection, TOKEN_VARIABLE};
use super::{output, usage};
use crate::client::{BrokerUrl, Caller, Client};
use crate::protocol::text;
use crate::protocol::wire::{Bootstrap, Me};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Trade the daemon's COUNTERSIGN_BOOTSTRAP_TOKEN, set here too, for the first credential
    Bootstrap {
        /// The name under which the credential appears in the log
        #[arg(long, default_value = "bootstrap")]
        name: String,
        /// Print the credential as JSON, and not its value alone
        #[arg(long)]
        json: bool,
        /// The broker [env: COUNTERSIGN_URL]
        #[arg(long)]
        url: Option<BrokerUrl>,
    },
    /// Show who the broker takes you for, and what you may do
    Me {
        /// Print JSON
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        connection: Connection,
    },
}

pub fn run(command: Command) -> Result<()> {
    match command {
        Command::Bootstrap { name, json, url } => bootstrap(name, json, url),
        Command::Me { json, connection } => print_me(&connection.client()?.me()?, json),
    }
}

fn bootstrap(actor_name: String, json: bool, url: Option<BrokerUrl>) -> Result<()> {
    let token = connection::variable(BOOTSTRAP_VARIABLE)?
        .ok_or_else(|| usage(format!("set {BOOTSTRAP_VARIABLE} to the value that the daemon was started with")))?;
    let url = connection::broker_url(&Connection { url, key: None, cert: None, tenant: None }.settings()?)?;
    let credential = Client::new(url, Caller::default())?.bootstrap(&Bootstrap { token, actor_name })?;
    output::note(format_args!("This credential is shown only once. Callers give it as {TOKEN_VARIABLE}."));
    if json { output::print_json(&credential) } else { output::print(text::escape(&credential.key_value)) }
}

pub fn print_me(me: &Me, json: bool) -> Result<()> {
    if json {
        return output::print_json(me);
    }
    let rows = [
        ("Name", format!("{} ({})", me.name, me.kind)),
        ("Tenant", me.tenant.clone()),
        ("Roles", me.roles.join(", ")),
        ("May", me.permissions.join(", ")),
        ("Until", me.expires_at.map(|end| end.whole_seconds().to_string()).unwrap_or_default()),
    ];
    let filled = rows.into_iter().filter(|(_, value)| !value.is_empty());
    output::print(output::table("", filled.map(|(label, value)| [label.into(), value])))
}
