//! The binary on a terminal, with somebody at the keyboard.

use std::io::{Read, Write};
use std::process::{Child, Stdio};

use crate::harness::{TENANT, Tenant};

pub struct Terminal {
    child: Child,
    shown: Vec<u8>,
}

impl Terminal {
    /// `arguments` are read by a shell.
    pub fn start(tenant: &Tenant, arguments: &str) -> Self {
        let mut script = tenant.command("timeout");
        script.args(["60", "script", "--quiet", "--return", "/dev/null"]);
        script.args(["--command", &format!(r#""$BINARY" {arguments}"#)]);
        script.env("BINARY", env!("CARGO_BIN_EXE_countersign"));
        script.stdin(Stdio::piped()).stdout(Stdio::piped());
        Self {
            child: script.spawn().unwrap(),
            shown: vec![],
        }
    }

    /// The first step of John Doe's enrolment.
    pub fn enroll(tenant: &Tenant) -> Self {
        let holder = format!("--name 'John Doe' --role sysadmin --organization {TENANT}");
        Self::start(tenant, &format!("enroll {holder} --out john"))
    }

    #[track_caller]
    pub fn wait_for(&mut self, words: &str) {
        let screen = self.child.stdout.as_mut().unwrap();
        let start = self.shown.len();
        while !self.shown[start..].ends_with(words.as_bytes()) {
            let mut byte = [0];
            let count = screen.read(&mut byte).unwrap();
            assert_eq!(count, 1, "{}", String::from_utf8_lossy(&self.shown));
            self.shown.extend(byte);
        }
    }

    pub fn type_line(&mut self, line: &str) {
        writeln!(self.child.stdin.as_mut().unwrap(), "{line}").unwrap();
    }

    #[track_caller]
    pub fn answer(&mut self, question: &str, line: &str) {
        self.wait_for(question);
        self.type_line(line);
    }

    /// Types a new PIN or PUK, twice.
    #[track_caller]
    pub fn choose(&mut self, secret: &str, value: &str) {
        self.answer(&format!("New {secret} for"), value);
        self.answer("again: ", value);
    }

    /// Whether the command succeeded, and all that it showed.
    pub fn finish(mut self) -> (bool, String) {
        let screen = self.child.stdout.as_mut().unwrap();
        screen.read_to_end(&mut self.shown).unwrap();
        let succeeded = self.child.wait().unwrap().success();
        (succeeded, String::from_utf8(self.shown).unwrap())
    }
}
