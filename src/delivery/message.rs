//! A notice in words, with the commands to act on it.

use std::collections::BTreeMap;

use super::notice::{Notice, NoticeKind};
use crate::protocol::{Action, json, text};
use crate::request::State;

const LONGEST_VALUE: usize = 500;

pub struct Message {
    /// Holds nobody's free text.
    pub subject: String,
    facts: Vec<String>,
    commands: Vec<(&'static str, String)>,
}

/// All of them or none: if they were cut, a long decoy could stand in for the one that matters.
fn parameters(action: &Action) -> String {
    let all = text::legible(&json::line(&action.params));
    if all.chars().count() <= LONGEST_VALUE {
        all
    } else {
        "too long for a notice; the show command prints them".into()
    }
}

impl Message {
    pub fn new(Notice { kind, request }: &Notice, url: &str) -> Self {
        let news = match kind {
            NoticeKind::NeedsSignatures => "needs signatures".into(),
            NoticeKind::DelayStarted => format!(
                "is signed, and waits {} before its release",
                request.terms.delay
            ),
            NoticeKind::NeedsCosign => "needs an operator's co-sign".into(),
            NoticeKind::ReleaseSoon => "is about to be released".into(),
            NoticeKind::Released => "is released".into(),
            NoticeKind::NeedsAttention => "is held up".into(),
            NoticeKind::Ended => format!("has ended as {}", request.state),
        };
        let action = &request.action;
        let id = &request.id;
        let signers: Vec<String> = request
            .signatures
            .iter()
            .map(|signature| text::name_or_quoted(&signature.admin))
            .collect();
        let facts = [
            ("Request", Some(format!("{id} ({})", request.sensitivity))),
            (
                "Parameters",
                Some(parameters(action)).filter(|_| !action.params.is_empty()),
            ),
            (
                "Reason",
                Some(text::in_quotes(&action.reason)).filter(|_| !action.reason.is_empty()),
            ),
            ("Asked by", Some(request.requester())),
            (
                "Signed by",
                Some(signers.join(", ")).filter(|_| !signers.is_empty()),
            ),
            (
                "Release",
                request
                    .release_at
                    .filter(|_| request.state == State::Scheduled)
                    .map(|at| at.whole_seconds().to_string()),
            ),
            (
                "State",
                Some(format!("{}. {}", request.state, request.labelled_summary())),
            ),
        ];
        let fact = |(label, value): (&str, Option<String>)| {
            Some(format!(
                "{label}: {}",
                text::clip(&text::legible(&value?), LONGEST_VALUE)
            ))
        };
        let verbs = [
            ("approve", request.state == State::Collecting),
            (
                "cosign",
                request.state == State::Scheduled && request.needed.is_some(),
            ),
            ("cancel", request.cancellable),
            ("show", true),
        ];
        let command = |(verb, _)| (verb, format!("countersign {verb} {url}/v1/requests/{id}"));
        Self {
            subject: text::escape(&format!(
                "{}: {} {news}",
                request.challenge.tenant, action.operation
            )),
            facts: facts.into_iter().filter_map(fact).collect(),
            commands: verbs
                .into_iter()
                .filter(|(_, applies)| *applies)
                .map(command)
                .collect(),
        }
    }

    pub fn commands(&self) -> BTreeMap<&str, &str> {
        self.commands
            .iter()
            .map(|(verb, command)| (*verb, command.as_str()))
            .collect()
    }

    fn body(&self) -> String {
        let commands: Vec<&str> = self
            .commands
            .iter()
            .map(|(_, command)| command.as_str())
            .collect();
        format!("{}\n\n{}", self.facts.join("\n"), commands.join("\n"))
    }

    pub fn plain(&self) -> String {
        format!("{}\n\n{}\n", self.subject, self.body())
    }

    /// In a code block that nobody's text can close, so that it makes no mention, formatting or
    /// disguised link.
    pub fn for_chat(&self) -> String {
        let inert = |text: &str| {
            text.replace('&', "&amp;")
                .replace('<', "&lt;")
                .replace('>', "&gt;")
                .replace('`', "\\u0060")
        };
        format!(
            "{}\n```\n{}\n```",
            inert(&self.subject),
            inert(&self.body())
        )
    }
}
