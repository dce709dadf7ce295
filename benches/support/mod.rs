//! What the benchmarks share: a lean load driver, and reading a process's costs from /proc.
#![allow(dead_code, reason = "each benchmark uses a part")]

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::Command;
use std::sync::LazyLock;

use serde_json::{Value, json};

use crate::harness::{Person, id, run, submission};

/// One keep-alive HTTP/1.1 connection. The clients share the machine with the server, so they must
/// cost little.
pub struct Connection(BufReader<TcpStream>);

impl Connection {
    pub fn open(url: &str) -> Self {
        let stream = TcpStream::connect(url.trim_start_matches("http://")).unwrap();
        stream.set_nodelay(true).unwrap();
        Self(BufReader::new(stream))
    }

    fn line(&mut self) -> String {
        let mut line = String::new();
        assert!(
            self.0.read_line(&mut line).unwrap() > 0,
            "the server closed the connection"
        );
        line.trim_end().to_ascii_lowercase()
    }

    fn bytes(&mut self, count: u64, body: &mut Vec<u8>) {
        self.0.by_ref().take(count).read_to_end(body).unwrap();
    }

    /// Any answer but a success ends the benchmark.
    pub fn post(&mut self, path: &str, token: &str, body: &Value) -> Value {
        let body = if body.is_null() {
            String::new()
        } else {
            body.to_string()
        };
        let length = body.len();
        let call = format!(
            "POST {path} HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer \
             {token}\r\nContent-Length: {length}\r\n\r\n{body}"
        );
        self.0.get_mut().write_all(call.as_bytes()).unwrap();
        let head: Vec<String> = std::iter::repeat_with(|| self.line())
            .take_while(|line| !line.is_empty())
            .collect();
        let mut answer = Vec::new();
        if let Some(length) = head
            .iter()
            .find_map(|line| line.strip_prefix("content-length: "))
        {
            self.bytes(length.parse().unwrap(), &mut answer);
        }
        while head.iter().any(|line| line == "transfer-encoding: chunked") {
            let size = u64::from_str_radix(&self.line(), 16).unwrap();
            self.bytes(size, &mut answer);
            self.line();
            if size == 0 {
                break;
            }
        }
        assert!(
            head[0].starts_with("http/1.1 2"),
            "{path}: {}: {}",
            head[0],
            String::from_utf8_lossy(&answer)
        );
        serde_json::from_slice(&answer).unwrap_or_default()
    }

    /// Asks, and has each of `people` sign. Gives the request's path.
    pub fn approve(&mut self, token: &str, operation: &str, people: [&Person; 2]) -> String {
        let request = self.post(
            "/v1/requests",
            token,
            &json!({"operation": operation, "params": {"name": "Ada"}}),
        );
        let path = format!("/v1/requests/{}", id(&request));
        for person in people {
            self.post(
                &format!("{path}/signatures"),
                token,
                &submission(&request, "approve", person),
            );
        }
        path
    }

    /// Ask, two signatures, claim.
    pub fn flow(&mut self, token: &str, people: [&Person; 2]) {
        let path = self.approve(token, "add_admin", people);
        assert!(self.post(&format!("{path}/claim"), token, &Value::Null)["approval"].is_object());
    }
}

fn seconds_in_stat(pid: &str, first_field: usize) -> f64 {
    static TICKS: LazyLock<f64> = LazyLock::new(|| {
        run(Command::new("getconf").arg("CLK_TCK"))
            .stdout
            .trim()
            .parse()
            .unwrap()
    });
    let stat = std::fs::read_to_string(format!("/proc/{pid}/stat")).unwrap();
    let after_name = stat.rsplit_once(')').unwrap().1.split_whitespace();
    after_name
        .skip(first_field)
        .take(2)
        .map(|field| field.parse::<f64>().unwrap())
        .sum::<f64>()
        / *TICKS
}

/// User and system time over all threads.
pub fn cpu_seconds(pid: u32) -> f64 {
    seconds_in_stat(&pid.to_string(), 11)
}

/// The same, of the children that have been waited for.
pub fn cpu_seconds_of_children() -> f64 {
    seconds_in_stat("self", 13)
}

/// `VmRSS` or `VmHWM`, in MiB. `None` once the process has ended.
pub fn memory_mib(pid: u32, field: &str) -> Option<f64> {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    Some(
        status
            .split_once(&format!("{field}:"))?
            .1
            .split_whitespace()
            .next()?
            .parse::<f64>()
            .ok()?
            / 1024.0,
    )
}
