//! Waiting for an approval, through any restart of the broker.

use std::sync::Once;
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Result, bail};

use crate::cli::{output, show};
use crate::client::{Client, is_transient, refusal_code, retry_after};
use crate::clock;
use crate::evidence::Receipt;
use crate::protocol::wire::{Outcome, ResultReport};
use crate::protocol::{Code, Span, Timestamp, random_id, text};
use crate::request::{RequestView, SignatureView, State};

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
/// How long a finished command's outcome is offered to a broker that is away.
const REPORT_PATIENCE: Span = Span::minutes(5);

/// Returns only with the receipt of `asked`, claimed by this call.
pub fn until_claimed(client: &Client, asked: &RequestView) -> Result<Receipt> {
    let id = &asked.id;
    let claim_key = random_id();
    // The quorum may be reached unseen, so only the last moment for a claim ends the wait.
    let give_up =
        asked.challenge.expires_at + asked.terms.delay + asked.terms.valid_for + Span::CLOCK_SKEW;
    let mut seen = asked.clone();
    let mut pause = FIRST_PAUSE;
    loop {
        if seen.state == State::Approved {
            match patiently(give_up, || client.claim(asked, &claim_key)) {
                // It was cancelled or held back in the meantime; the next look says which.
                Err(error) if refusal_code(&error) == Some(Code::WrongState) => {}
                answer => {
                    return answer
                        .inspect(|_| output::note(format_args!("Request {id} is claimed.")));
                }
            }
        } else if !seen.state.is_live() {
            bail!(
                "request {id} was not released to this command: it is {}",
                show::standing(&seen)
            );
        }
        sleep(pause);
        pause = LONGEST_PAUSE.min(pause + FIRST_PAUSE);
        let request = patiently(give_up, || client.request(id))?;
        show_progress(&seen, &request);
        seen = request;
    }
}

fn show_progress(before: &RequestView, now: &RequestView) {
    let is_new = |new: &&SignatureView| {
        !before
            .signatures
            .iter()
            .any(|old| old.signature == new.signature)
    };
    let mut changed = before.state != now.state;
    for signature in now.signatures.iter().filter(is_new) {
        let admin = text::name_or_quoted(&signature.admin);
        let role = text::word_or_quoted(&signature.role);
        output::note(format_args!(
            "{admin} ({role}) {}.",
            show::past_tense(signature.decision)
        ));
        changed = true;
    }
    if changed && now.state.is_live() {
        output::note(format_args!(
            "Request {} is {}",
            text::escape(&now.id),
            show::standing(now)
        ));
    }
}

pub fn report(client: &Client, id: &str, report: &ResultReport) -> Result<()> {
    let reported = if report.outcome == Outcome::Applied {
        State::Applied
    } else {
        State::Failed
    };
    patiently(clock::now() + REPORT_PATIENCE, || {
        match client.report(id, report) {
            // An earlier try may have arrived although its answer did not.
            Err(error)
                if refusal_code(&error) == Some(Code::WrongState)
                    && client.request(id)?.state == reported =>
            {
                Ok(())
            }
            answer => answer.map(drop),
        }
    })
}

fn patiently<T>(give_up: Timestamp, call: impl Fn() -> Result<T>) -> Result<T> {
    let mut pause = FIRST_PAUSE;
    loop {
        match call() {
            Err(error) if is_transient(&error) && clock::now() < give_up => {
                if let Some(wait) = retry_after(&error) {
                    static TOLD: Once = Once::new();
                    TOLD.call_once(|| {
                        output::warn(format!("{error:#}. Still waiting, at a slower pace."))
                    });
                    sleep(wait);
                    continue;
                } else if pause == FIRST_PAUSE {
                    output::warn(format!("{error:#}. Still trying."));
                }
                sleep(pause);
                pause = LONGEST_PAUSE.min(pause * 2);
            }
            answer => return answer,
        }
    }
}
