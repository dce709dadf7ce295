//! Tells the tests whether the public test data lies beside the checkout, so that without it they
//! show as ignored.

fn main() {
    const DATA: &str = "../shared/data";
    println!("cargo::rustc-check-cfg=cfg(shared_data)");
    println!("cargo::rerun-if-changed=build.rs");
    if std::path::Path::new(DATA).is_dir() {
        println!("cargo::rerun-if-changed={DATA}");
        println!("cargo::rustc-cfg=shared_data");
    }
}
