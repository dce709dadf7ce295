//! The product as people install it, away from the checkout.

use std::path::Path;
use std::process::Command;

use crate::harness::*;

const CHECKOUT: &str = env!("CARGO_MANIFEST_DIR");

#[test]
#[ignore = "needs git and tar, and is slow: it builds the product twice"]
fn the_crate_and_a_git_url_each_install_a_binary_that_runs_the_demo() {
    // Kept between runs, so that the dependencies are built once.
    let target = Path::new(env!("CARGO_TARGET_TMPDIR")).join("installed");
    let cargo = |args: &[&str]| {
        let mut cargo = Command::new(env!("CARGO"));
        cargo
            .args(args)
            .arg("--locked")
            .arg("--target-dir")
            .arg(&target)
            .current_dir(CHECKOUT);
        cargo
    };
    let outside = Tenant::new();
    let install_and_run = |root: &str, source: &[&str]| {
        run(cargo(&["install", "--debug"])
            .args(source)
            .arg("--root")
            .arg(outside.path(root)))
        .exits(0);
        let binary = outside.path(root).join("bin/countersign");
        let demo = run(outside.command(binary.to_str().unwrap()).arg("demo")).exits(0);
        assert!(demo.stdout.contains("holds"), "{}", demo.stdout);
    };

    run(&mut cargo(&[
        "package",
        "--offline",
        "--no-verify",
        "--allow-dirty",
    ]))
    .exits(0);
    let name = concat!("countersign-", env!("CARGO_PKG_VERSION"));
    let packed = target.join(format!("package/{name}.crate"));
    assert!(
        packed.metadata().unwrap().len() < 1 << 20,
        "the crate has grown past 1 MiB"
    );
    run(outside.command("tar").arg("-xzf").arg(packed)).exits(0);
    install_and_run(
        "from-crate",
        &["--offline", "--path", outside.path(name).to_str().unwrap()],
    );

    // This is the last commit, without uncommitted changes. Offline, cargo refuses even a local
    // URL.
    let head = run(Command::new("git")
        .args(["rev-parse", "HEAD"])
        .current_dir(CHECKOUT))
    .exits(0)
    .stdout;
    install_and_run(
        "from-git",
        &[
            "--git",
            &format!("file://{CHECKOUT}"),
            "--rev",
            head.trim(),
            "countersign",
        ],
    );
}
