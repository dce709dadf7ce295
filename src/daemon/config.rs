//! `countersign.yaml`.

use std::path::{Path, PathBuf};

use serde::Deserialize;

use crate::files;
use crate::protocol::yaml::{self, FileError};
use crate::protocol::{limits, text};

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    pub tenant: String,
    #[serde(default = "default_listen")]
    pub listen: String,
    #[serde(default = "default_policy")]
    pub policy: PathBuf,
    #[serde(default = "default_data")]
    pub data: PathBuf,
}

fn default_listen() -> String {
    "127.0.0.1:8750".into()
}

fn default_policy() -> PathBuf {
    "policies".into()
}

fn default_data() -> PathBuf {
    "data".into()
}

impl Config {
    /// Reads the file, and makes its paths relative to it.
    pub fn read(path: &Path) -> Result<Self, FileError> {
        let name = files::show(path);
        let mut config: Self = yaml::parse(&name, &files::read(path, limits::MIB)?)?;
        config.tenant = text::name(&config.tenant).map_err(|why| FileError::new(&name, format!("`tenant`: {why}")))?;
        let folder = std::path::absolute(path).map_err(|error| files::failed(path, &error))?.with_file_name("");
        for relative in [&mut config.policy, &mut config.data] {
            *relative = folder.join(&relative);
        }
        Ok(config)
    }
}
