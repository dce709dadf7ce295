//! The programs in `tests/outside`, which check our output with other people's libraries.

use std::process::Command;
use std::sync::Once;

use super::run;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// A Python script, with the pinned packages. They are installed on first use.
pub fn python(script: &str) -> Command {
    static INSTALL: Once = Once::new();
    let venv = || Command::new(format!("{ROOT}/scripts/venv"));
    INSTALL.call_once(|| drop(run(venv().args(["python", "--version"])).exits(0)));
    let mut command = venv();
    command.args(["python", "-I", "-B", &format!("{ROOT}/tests/outside/{script}")]);
    command
}

pub fn go(program: &str) -> Command {
    let mut command = Command::new(format!("{ROOT}/scripts/go"));
    command.args(["run", &format!("{ROOT}/tests/outside/{program}")]);
    command
}
