//! The programs in `tests/outside`, which check our output with other people's libraries.

use std::process::Command;
use std::sync::Once;

use super::{Tenant, run};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// The script that runs the pinned Python packages. They are installed on first use.
fn venv() -> String {
    static INSTALL: Once = Once::new();
    let script = format!("{ROOT}/scripts/venv");
    INSTALL.call_once(|| drop(run(Command::new(&script).args(["python", "--version"])).exits(0)));
    script
}

/// A program from those packages, in the tenant's folder.
pub fn program(tenant: &Tenant, name: &str) -> Command {
    let mut command = tenant.command(&venv());
    command.arg(name);
    command
}

pub fn python(script: &str) -> Command {
    let mut command = Command::new(venv());
    command.args([
        "python",
        "-I",
        "-B",
        &format!("{ROOT}/tests/outside/{script}"),
    ]);
    command
}

pub fn go(program: &str) -> Command {
    let mut command = Command::new(format!("{ROOT}/scripts/go"));
    command.args(["run", &format!("{ROOT}/tests/outside/{program}")]);
    command
}
