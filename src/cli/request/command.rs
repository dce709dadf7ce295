//! The command that an approval releases.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io::{self, Seek, Write};
use std::path::Path;
use std::process::{Command, ExitStatus};
use std::{env, fs};

use anyhow::{Context, Result};
use serde_json::Value;

use crate::cli::connection::{
    BOOTSTRAP_VARIABLE, ENROLMENT_VARIABLE, KEY_VARIABLE, MACHINE_KEY_VARIABLE, TOKEN_VARIABLE,
};
use crate::cli::usage;
use crate::evidence::Receipt;
use crate::files;
use crate::keys::pin::{MANAGEMENT_KEY_VARIABLE, PIN_VARIABLE};
use crate::protocol::wire::{Outcome, ResultReport};
use crate::protocol::{Action, json, text};

const PARAM_PREFIX: &str = "COUNTERSIGN_PARAM_";

/// A command that is known to be runnable, so that nobody signs for nothing.
pub struct Guarded {
    name: String,
    command: Command,
    /// A file and not a pipe, so that a command which never reads its input cannot block.
    input: fs::File,
}

impl Guarded {
    pub fn prepare(words: &[OsString], action: &Action) -> Result<Option<Self>> {
        let Some((program, arguments)) = words.split_first() else {
            return Ok(None);
        };
        let name = files::show(Path::new(program));
        let search_path = env::var_os("PATH").unwrap_or_else(|| "/usr/bin:/bin".into());
        let path =
            files::find_executable(program, Path::new("."), &search_path).ok_or_else(|| {
                usage(format!(
                    "`{name}` is not a program that can be run, so nothing was asked; check its \
                     path and mode"
                ))
            })?;
        let mut command = Command::new(path);
        withhold_secrets(command.args(arguments));
        // An inherited parameter would pass for a signed one.
        for (inherited, _) in
            env::vars_os().filter(|(name, _)| name.to_string_lossy().starts_with(PARAM_PREFIX))
        {
            command.env_remove(inherited);
        }
        command
            .env("COUNTERSIGN_OPERATION", &action.operation)
            .envs(variables(action)?);
        let input = tempfile::tempfile()
            .context("cannot make a temporary file for the receipt; check TMPDIR")?;
        Ok(Some(Self {
            name,
            command,
            input,
        }))
    }

    pub fn run(self, id: &str, receipt: &Receipt) -> ResultReport {
        let name = self.name.clone();
        let (outcome, detail) = match self.status(id, receipt) {
            Ok(status) if status.success() => (Outcome::Applied, format!("`{name}` succeeded")),
            Ok(status) => (Outcome::Failed, format!("`{name}` ended with {status}")),
            Err(error) => (
                Outcome::Failed,
                format!("`{name}` could not start: {error}"),
            ),
        };
        ResultReport { outcome, detail }
    }

    fn status(mut self, id: &str, receipt: &Receipt) -> io::Result<ExitStatus> {
        writeln!(self.input, "{}", json::line(receipt))?;
        self.input.rewind()?;
        self.command
            .env("COUNTERSIGN_REQUEST", id)
            .stdin(self.input)
            .status()
    }
}

/// Keeps the variables that let this command line act as its user from another program.
pub fn withhold_secrets(command: &mut Command) {
    command
        .env_remove(TOKEN_VARIABLE)
        .env_remove(BOOTSTRAP_VARIABLE);
    command
        .env_remove(MACHINE_KEY_VARIABLE)
        .env_remove(ENROLMENT_VARIABLE);
    command
        .env_remove(PIN_VARIABLE)
        .env_remove(MANAGEMENT_KEY_VARIABLE);
    if env::var(KEY_VARIABLE).is_ok_and(|key| key.to_ascii_lowercase().contains("pin-value")) {
        command.env_remove(KEY_VARIABLE);
    }
}

/// Text goes as it is, and any other value as JSON.
fn variables(action: &Action) -> Result<BTreeMap<String, String>> {
    let mut variables = BTreeMap::new();
    for (name, value) in &action.params {
        let spelling = name.chars().map(|c| {
            if c.is_ascii_alphanumeric() {
                c.to_ascii_uppercase()
            } else {
                '_'
            }
        });
        let variable: String = PARAM_PREFIX.chars().chain(spelling).collect();
        let value = if let Value::String(text) = value {
            text.clone()
        } else {
            json::line(value)
        };
        if value.contains('\0') {
            return Err(usage(format!(
                "{} holds a NUL, which no command can be given",
                text::quote(name)
            )));
        } else if variables.insert(variable.clone(), value).is_some() {
            return Err(usage(format!(
                "two parameters would both be {variable}; rename one"
            )));
        }
    }
    Ok(variables)
}
