//! Secrets that the config names by file.

use std::path::Path;

use anyhow::Result;

use crate::files;
use crate::protocol::limits;

pub fn read_secret(folder: &Path, file: &Path) -> Result<String> {
    Ok(
        files::read_text(&files::resolve(folder, file)?, 4 * limits::KIB)?
            .trim()
            .into(),
    )
}
