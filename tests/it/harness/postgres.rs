//! A PostgreSQL server of a test's own, in a temporary folder and on a Unix socket there.
//! The store's unit tests include this file too, so it uses nothing else of the harness.

use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

/// PostgreSQL refuses to run as root.
const NOBODY: u32 = 65534;

/// Stopped when dropped.
pub struct Postgres {
    folder: TempDir,
}

impl Postgres {
    pub const PASSWORD: &str = "password-of-the-test-database";

    pub fn start() -> Self {
        // A socket's path must be short, and within the reach of the server's user.
        let server = Self {
            folder: tempfile::tempdir_in("/tmp").unwrap(),
        };
        let folder = server.folder.path();
        std::fs::write(folder.join("password"), Self::PASSWORD).unwrap();
        if rustix::process::geteuid().is_root() {
            for path in [folder, &folder.join("password")] {
                std::os::unix::fs::chown(path, Some(NOBODY), Some(NOBODY)).unwrap();
            }
        }
        let flags = [
            "--username=countersign",
            "--pwfile=password",
            "--auth=scram-sha-256",
            "--no-locale",
            "--no-sync",
        ];
        output(server.program("initdb").args(flags).arg("--encoding=UTF8")).unwrap();
        let settings = format!(
            "listen_addresses = ''\nunix_socket_directories = '{}'\n",
            folder.display()
        );
        std::fs::write(folder.join("data/postgresql.auto.conf"), settings).unwrap();
        server.resume();
        server
    }

    /// Makes an empty database, and gives its URL.
    pub fn database(&self, name: &str) -> String {
        self.sql("postgres", &format!("CREATE DATABASE {name}"))
            .unwrap();
        self.url(name)
    }

    pub fn url(&self, database: &str) -> String {
        let socket = self.folder.path().display().to_string().replace('/', "%2F");
        format!(
            "postgres://countersign:{}@{socket}:5432/{database}",
            Self::PASSWORD
        )
    }

    /// The rows, one to a line, or the server's complaint.
    pub fn sql(&self, database: &str, statements: &str) -> Result<String, String> {
        output(self.program("psql").args([
            "-XAtq",
            "--dbname",
            &self.url(database),
            "--command",
            statements,
        ]))
    }

    /// Stops it as a crash would: it must recover from its write-ahead log.
    pub fn crash(&self) {
        self.stop().unwrap();
    }

    /// Starts it, and waits until it takes connections.
    pub fn resume(&self) {
        output(
            self.program("pg_ctl")
                .args(["start", "--wait", "--log=log"]),
        )
        .unwrap();
    }

    fn stop(&self) -> Result<String, String> {
        output(
            self.program("pg_ctl")
                .args(["stop", "--wait", "--mode=immediate"]),
        )
    }

    fn program(&self, name: &str) -> Command {
        let mut command = Command::new(find(name));
        command
            .env_clear()
            .envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
        command
            .env("LC_ALL", "C")
            .env("PGDATA", self.folder.path().join("data"))
            .current_dir(self.folder.path());
        if rustix::process::geteuid().is_root() {
            command.uid(NOBODY).gid(NOBODY);
        }
        command
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.stop().ok();
    }
}

/// Debian keeps the server's programs off the PATH.
fn find(name: &str) -> PathBuf {
    let versions = std::fs::read_dir("/usr/lib/postgresql")
        .into_iter()
        .flatten()
        .flatten();
    let folder = versions
        .map(|version| version.path().join("bin"))
        .filter(|bin| bin.join("initdb").exists())
        .max();
    folder.unwrap_or_default().join(name)
}

fn output(command: &mut Command) -> Result<String, String> {
    let output = command
        .output()
        .map_err(|error| format!("{:?}: {error}", command.get_program()))?;
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).trim().to_owned();
    if output.status.success() {
        Ok(text(&output.stdout))
    } else {
        Err(text(&output.stderr))
    }
}
