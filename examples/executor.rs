//! An executor that takes nobody's word: it checks the admins' own signatures, and acts on each
//! approval once.
//!
//! In the broker's config:
//!
//! ```yaml
//! actions:
//!   remote_wipe: {command: [./executor, acme-corp, executor-policy, used-receipts, log.vkey]}
//! ```
//!
//! `countersign audit key > log.vkey` saves the log's key. Keep that file and the executor's copy
//! of the policy where whoever runs the broker cannot write.

use std::error::Error;
use std::io::Read;
use std::process::ExitCode;

use countersign::Verifier;

fn wipe() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [tenant, policy_folder, used_folder, log_key_file] = arguments.as_slice() else {
        return Err(
            "usage: executor TENANT POLICY_FOLDER USED_FOLDER LOG_KEY_FILE < RECEIPT".into(),
        );
    };
    let mut receipt = Vec::new();
    std::io::stdin().read_to_end(&mut receipt)?;

    // Without the log's key, the signatures of a cancelled request would pass too.
    let log_key = std::fs::read_to_string(log_key_file)?;
    let verifier = Verifier::open(tenant, policy_folder)?.with_log_key(&log_key)?;
    let release = verifier.verify(&receipt)?;
    if release.operation() != "remote_wipe" {
        return Err(format!(
            "this executor only wipes, and the receipt is for {}",
            release.operation()
        )
        .into());
    }
    let device = release
        .params()
        .get("device")
        .and_then(|device| device.as_str())
        .ok_or("it names no device")?;
    release.spend(used_folder)?;

    // A real one would call the device manager here.
    println!(
        "wiping {device:?}, as signed by {}",
        release.signers().collect::<Vec<_>>().join(" and ")
    );
    Ok(())
}

fn main() -> ExitCode {
    wipe()
        .inspect_err(|error| eprintln!("{error}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}
