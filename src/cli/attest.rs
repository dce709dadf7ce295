//! `countersign attest`.

use std::collections::HashSet;
use std::path::PathBuf;

use anyhow::{Result, anyhow, ensure};

use super::cert::read_all;
use super::output;
use crate::trust::{Attestation, CaFile};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Verify a PIV attestation, and show what it says of the key
    Check {
        /// The slot's attestation and its device's f9 certificate, in any order, in one file or
        /// several
        #[arg(value_name = "FILE", required = true)]
        files: Vec<PathBuf>,
        /// The maker's attestation roots and intermediates; may be repeated
        #[arg(long, value_name = "FILE", required = true)]
        ca: Vec<PathBuf>,
        /// Print one JSON object for each attestation
        #[arg(long)]
        json: bool,
    },
}

pub fn run(Command::Check { files, ca, json }: &Command) -> Result<()> {
    let mut certificates = read_all(files)?;
    let mut seen = HashSet::new();
    certificates.retain(|certificate| seen.insert(certificate.fingerprint));
    let makers = CaFile::new("the --ca file", &read_all(ca)?);
    let attestations =
        Attestation::verify_all(&certificates, &makers).map_err(|why| anyhow!(why))?;
    ensure!(
        !attestations.is_empty(),
        "none of these certificates attests a key; add the slot's attestation"
    );
    if *json {
        return attestations.iter().try_for_each(output::print_json);
    }
    attestations.iter().try_for_each(show)
}

fn show(attestation: &Attestation) -> Result<()> {
    let Attestation {
        serial,
        firmware,
        slot,
        pin_policy,
        touch_policy,
        fips,
        key,
        yubico_root,
    } = attestation;
    let rows = [
        (
            "Serial",
            serial.map_or("not attested by this firmware".into(), |serial| {
                serial.to_string()
            }),
        ),
        ("Firmware", firmware.clone()),
        ("Slot", slot.clone()),
        ("PIN policy", pin_policy.to_string()),
        ("Touch policy", touch_policy.to_string()),
        ("FIPS", if *fips { "yes" } else { "no" }.into()),
        ("Key", key.to_string()),
        (
            "Root",
            if *yubico_root {
                "one of Yubico's"
            } else {
                "not one of Yubico's known roots"
            }
            .into(),
        ),
    ];
    let table = output::table("  ", rows.map(|(label, value)| [label.into(), value]));
    output::print(format_args!("The attestation holds.\n{table}"))
}
