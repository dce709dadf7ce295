//! A private pcscd with two virtual readers, and the wire between a reader and a simulated card.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::os::linux::net::TcpStreamExt;
use std::os::unix::fs::MetadataExt;
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex, MutexGuard};

use super::applet::Applet;
use crate::harness::{OWN_PCSCD, run, wait_for, wait_until};

const FIRST_PORT: u16 = 35963;
/// A YubiKey 5's, by which OpenSC knows what the card can do.
const ANSWER_TO_RESET: &[u8] =
    b"\x3b\xfd\x13\0\0\x81\x31\xfe\x15\x80\x73\xc0\x21\xc0\x57YubiKey\x40";

/// Runs the calling test again under `wrapper`, and `body` only there.
pub fn within(wrapper: &mut Command, body: impl FnOnce()) {
    if std::env::var_os(OWN_PCSCD).is_some() {
        return body();
    }
    let test = std::thread::current().name().unwrap().to_owned();
    wrapper.arg(std::env::current_exe().unwrap()).args([
        &test,
        "--exact",
        "--include-ignored",
        "--nocapture",
    ]);
    let ran = run(wrapper.env(OWN_PCSCD, "1").stdin(Stdio::null()));
    assert!(
        ran.code == Some(0) && ran.stdout.contains(" 1 passed"),
        "{}\n{}",
        ran.stdout,
        ran.stderr
    );
}

/// The reader driver listens on every interface, so a test gets a network of its own. With its own
/// /run it cannot reach this computer's pcscd, or a real key in it.
pub fn isolated(body: impl FnOnce()) {
    let mut unshare = Command::new("unshare");
    if std::fs::metadata("/proc/self").unwrap().uid() != 0 {
        unshare.arg("--map-root-user");
    }
    let prepare =
        r#"ip link set lo up && mount -t tmpfs tmpfs /run && mkdir /run/pcscd && exec "$@""#;
    within(
        unshare
            .args(["--net", "--mount", "sh", "-c", prepare, "sh"])
            .env_remove("PCSCLITE_CSOCK_NAME"),
        body,
    );
}

pub struct Pcscd {
    process: Child,
    context: pcsc::Context,
}

impl Pcscd {
    pub fn start() -> Self {
        assert!(
            std::env::var_os(OWN_PCSCD).is_some(),
            "pcscd may run only inside `isolated`"
        );
        let driver = "/usr/lib/pcsc/drivers/serial/libifdvpcd.so";
        let reader = format!(
            "FRIENDLYNAME \"Yubico YubiKey CCID Simulated\"\nDEVICENAME \
             /dev/null:{FIRST_PORT}\nLIBPATH {driver}\n"
        );
        std::fs::create_dir("/run/readers").unwrap();
        std::fs::write("/run/readers/vpcd", reader).unwrap();
        let mut command = Command::new("/usr/sbin/pcscd");
        let process = command
            .args(["--foreground", "--config", "/run/readers"])
            .stdout(Stdio::null())
            .spawn()
            .unwrap();
        let pcscd = Self {
            process,
            context: wait_for("pcscd", || {
                pcsc::Context::establish(pcsc::Scope::System).ok()
            }),
        };
        wait_until("both readers", || {
            pcscd
                .context
                .list_readers_owned()
                .is_ok_and(|readers| readers.len() == 2)
        });
        pcscd
    }

    pub fn connect(&self, reader: u16, mode: pcsc::ShareMode) -> Result<pcsc::Card, pcsc::Error> {
        let readers = self.context.list_readers_owned()?;
        self.context
            .connect(&readers[usize::from(reader)], mode, pcsc::Protocols::T1)
    }

    /// Puts a card into reader 0 or 1.
    pub fn insert(&self, reader: u16, applet: Applet) -> Card {
        let wire = wait_for("the reader", || {
            TcpStream::connect(("127.0.0.1", FIRST_PORT + reader)).ok()
        });
        wire.set_nodelay(true).unwrap();
        let card = Card {
            applet: Arc::new(Mutex::new(applet)),
            wire: wire.try_clone().unwrap(),
        };
        let applet = card.applet.clone();
        std::thread::spawn(move || serve(wire, &applet));
        wait_until("the card", || {
            self.connect(reader, pcsc::ShareMode::Shared).is_ok()
        });
        card
    }
}

impl Drop for Pcscd {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

pub struct Card {
    applet: Arc<Mutex<Applet>>,
    wire: TcpStream,
}

impl Card {
    pub fn state(&self) -> MutexGuard<'_, Applet> {
        self.applet.lock().unwrap()
    }
}

impl Drop for Card {
    fn drop(&mut self) {
        let _ = self.wire.shutdown(Shutdown::Both);
    }
}

/// Each message has a two-byte length. One of a single byte is about power; any other is an APDU.
fn serve(mut wire: TcpStream, applet: &Mutex<Applet>) -> std::io::Result<()> {
    loop {
        let mut length = [0; 2];
        wire.read_exact(&mut length)?;
        // The driver holds the rest back until the length is acknowledged.
        wire.set_quickack(true)?;
        let mut message = vec![0; u16::from_be_bytes(length).into()];
        wire.read_exact(&mut message)?;
        let reply = match message[..] {
            [4] => ANSWER_TO_RESET.to_vec(),
            [_] => {
                applet.lock().unwrap().reset();
                continue;
            }
            _ => applet.lock().unwrap().exchange(&message),
        };
        wire.write_all(
            &[
                &u16::try_from(reply.len()).unwrap().to_be_bytes()[..],
                &reply,
            ]
            .concat(),
        )?;
    }
}
