//! `countersign show`, and how a request looks before anyone signs it.

use anyhow::Result;

use super::connection::Connection;
use super::output;
use super::policy::words::Step;
use crate::client::Review;
use crate::clock;
use crate::protocol::{Decision, json, text};
use crate::request::{RequestView, SignatureView, State};

#[derive(clap::Args)]
pub struct Args {
    /// The request: its id, the start of its id, or its URL
    id: String,
    /// Print the request as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    connection: Connection,
}

pub fn run(args: &Args) -> Result<()> {
    let (client, request) = args.connection.find(&args.id)?;
    let review = client.review(request)?;
    if args.json { output::print_json(review.request()) } else { output::print(describe(&review)) }
}

/// Everything that a signature would agree to, with nothing cut short.
pub fn describe(review: &Review) -> String {
    let (request, terms, authority) = (review.request(), review.terms(), review.authority());
    let mut sections = Vec::new();
    let mut add = |label: &'static str, values: Vec<String>| sections.push((label, values));
    let or = |values: Vec<String>, none: &str| if values.is_empty() { vec![none.into()] } else { values };
    let rule = authority.policy().operations.get(&request.action.operation).filter(|rule| !rule.description.is_empty());
    let about = rule.map(|rule| format!(": {}", rule.description)).unwrap_or_default();
    add("Request", vec![format!("{} at {}", request.id, request.challenge.tenant)]);
    add("Operation", vec![format!("{} ({}){about}", request.action.operation, terms.sensitivity)]);
    add("Parameters", or(parameters(request), "none"));
    if let Some(to) = review.successor() {
        let step = Step { from: authority, to };
        add("Changes", step.lines());
        add("Caution", step.cautions());
    }
    let reason = Some(&request.action.reason).filter(|reason| !reason.is_empty());
    add("Reason", or(reason.map(json::line).into_iter().collect(), "none given"));
    add("Asked by", vec![format!("{}, at {}", request.requested_by, request.challenge.issued_at)]);
    add("Needs", vec![terms.describe(authority.ranks())]);
    add("Signed by", or(request.signatures.iter().map(signer).collect(), "nobody yet"));
    add("State", vec![standing(request)]);
    if request.state == State::Collecting {
        let end = request.challenge.expires_at;
        add("Time left", vec![format!("{}, until {end}", clock::now().until(end).roughly())]);
    }
    output::sections("  ", sections)
}

/// Each parameter with its value as JSON, so that `"1"` differs from `1` and no value can pass for two.
pub fn parameters(request: &RequestView) -> Vec<String> {
    let line = |(name, value): (&String, _)| {
        let plain = !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || "_-.".contains(c));
        format!("{}={}", if plain { name.clone() } else { json::line(name) }, json::line(value))
    };
    request.action.params.iter().map(line).collect()
}

fn signer(signature: &SignatureView) -> String {
    let serial = signature.serial.map(|serial| format!(", key {serial}")).unwrap_or_default();
    let (admin, role, time) = (&signature.admin, &signature.role, signature.time.whole_seconds());
    format!("{admin} ({role}{serial}) {} at {time}", past_tense(signature.decision))
}

pub fn past_tense(decision: Decision) -> &'static str {
    match decision {
        Decision::Approve => "approved",
        Decision::Cosign => "co-signed",
        Decision::Cancel => "cancelled",
    }
}

/// The state, and what the broker says of it.
pub fn standing(request: &RequestView) -> String {
    format!("{}. {}", request.state, text::escape(&request.summary))
}
