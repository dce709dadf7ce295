//! The flags that choose entries.

use anyhow::{Context, Result};

use crate::cli::usage;
use crate::client::Client;
use crate::protocol::wire::{AuditQuery, Category};
use crate::protocol::{Timestamp, text};

const ID_LENGTH: usize = 16;

#[derive(clap::Args, Default, PartialEq)]
#[command(next_help_heading = "Filters")]
pub struct Filters {
    /// Only this request: its id or, if you may read requests, the start of it
    #[arg(long, value_name = "ID")]
    request: Option<String>,
    /// Only this operation
    #[arg(long)]
    operation: Option<String>,
    /// Only this admin or operator
    #[arg(long, value_name = "NAME")]
    admin: Option<String>,
    /// Only request, policy, auth, revocation or store entries
    #[arg(long)]
    category: Option<Category>,
    /// From this time on, such as 2027-01-31 or 2027-01-31T09:00:00Z
    #[arg(long, value_name = "TIME")]
    since: Option<Timestamp>,
    /// Before this time. A date alone is the start of that day, in UTC
    #[arg(long, value_name = "TIME")]
    until: Option<Timestamp>,
}

impl Filters {
    pub fn query(self, client: &Client) -> Result<AuditQuery> {
        let Self {
            request,
            operation,
            admin,
            category,
            since,
            until,
        } = self;
        let request = request.map(|given| whole_id(client, &given)).transpose()?;
        let query = AuditQuery {
            category,
            request,
            operation,
            admin,
            since,
            until,
            ..AuditQuery::default()
        };
        query.check_filters("--").map_err(usage)?;
        Ok(query)
    }
}

/// A whole id is not looked up, since an auditor may not read requests.
fn whole_id(client: &Client, given: &str) -> Result<String> {
    let id = given.trim().to_ascii_lowercase();
    if id.len() == ID_LENGTH {
        return Ok(id);
    }
    let advice = || {
        format!(
            "cannot complete {}; give all {ID_LENGTH} characters of the id",
            text::quote(given)
        )
    };
    Ok(client.find(&id).with_context(advice)?.id)
}
