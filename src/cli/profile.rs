//! What `login` saves.

use std::path::PathBuf;

use anyhow::{Context, Result, anyhow};
use serde::{Deserialize, Serialize};

use crate::client::BrokerUrl;
use crate::files::{self, Access};
use crate::keys::KeySource;
use crate::protocol::{json, limits};

const FILE: &str = "profile.json";

#[derive(Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Profile {
    pub url: Option<BrokerUrl>,
    pub key: Option<KeySource>,
    pub cert: Option<PathBuf>,
    pub tenant: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub machine_key: Option<PathBuf>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ca_file: Option<PathBuf>,
}

/// The user's folder for the profile and for sessions.
pub fn folder() -> Option<PathBuf> {
    let absolute = |name| {
        std::env::var_os(name)
            .map(PathBuf::from)
            .filter(|path| path.is_absolute())
    };
    Some(
        absolute("XDG_CONFIG_HOME")
            .or_else(|| Some(absolute("HOME")?.join(".config")))?
            .join("countersign"),
    )
}

impl Profile {
    pub fn load() -> Result<Self> {
        let Some(path) = folder()
            .map(|folder| folder.join(FILE))
            .filter(|path| path.exists())
        else {
            return Ok(Self::default());
        };
        json::parse(files::read_text(&path, limits::OPEN_BODY_BYTES)?.as_bytes()).map_err(|why| {
            anyhow!(
                "{}: {why}; write it anew with `countersign login --url URL`",
                files::show(&path)
            )
        })
    }

    pub fn save(&self) -> Result<PathBuf> {
        let folder =
            folder().context("there is no place for a profile; set HOME or XDG_CONFIG_HOME")?;
        files::create_private_folder(&folder)?;
        let path = folder.join(FILE);
        files::replace(
            &path,
            serde_json::to_string_pretty(self)? + "\n",
            Access::Private,
        )?;
        Ok(path)
    }
}
