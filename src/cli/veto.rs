//! `countersign cancel`, for a key that the broker no longer lets in.

use anyhow::{Error, Result, ensure};

use super::output;
use crate::client::{Client, refusal_code};
use crate::protocol::text;
use crate::request::RequestView;

/// Cancels a recovery by the key's pin alone. For any other request it fails with `refused`, which
/// is why the request could not be read.
pub fn cancel(client: &Client, id: &str, yes: bool, refused: Error) -> Result<RequestView> {
    let is_shut_out =
        refusal_code(&refused).is_some_and(|code| matches!(code.status(), 401 | 403 | 429));
    if !is_shut_out {
        return Err(refused);
    }
    let Ok(challenge) = client.recovery_challenge(&id.trim().to_ascii_lowercase()) else {
        return Err(refused.context(
            "without signing in, a key can cancel only a live recovery, named by its whole id",
        ));
    };
    output::warn(format!("{refused:#}"));
    output::note(format_args!(
        "\nRequest {} at {} is a {}, asked at {}. It would change who is on the roster.\nWhat it \
         changes cannot be shown without signing in, but a pinned key can still cancel it.\n",
        challenge.request,
        text::quote(&challenge.tenant),
        challenge.operation,
        challenge.issued_at
    ));
    let question = format!(
        "Cancel this {}, with {}?",
        challenge.operation,
        client.key()?.name()
    );
    ensure!(yes || output::confirm(&question)?, "nothing was signed");
    client.cancel_recovery(&challenge)
}
