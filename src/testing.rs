//! What the unit tests share.

pub fn shared_data(path: &str) -> Vec<u8> {
    std::fs::read(format!("{}/../shared/data/{path}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}
