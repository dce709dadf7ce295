//! Reading and writing people's files: bounded, whole, and with errors that name the file.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::path::Path;

use crate::policy::{AUTHORIZATION, PolicyFiles, names};
use crate::protocol::yaml::FileError;
use crate::protocol::{limits, text};

/// A path, fit to stand in a message.
pub fn show(path: &Path) -> String {
    text::escape(&path.display().to_string())
}

pub fn failed(path: &Path, error: &io::Error) -> FileError {
    let message = match error.kind() {
        ErrorKind::NotFound => "there is no such file or folder; check the path".into(),
        ErrorKind::PermissionDenied => "permission denied; check its owner and mode".into(),
        ErrorKind::IsADirectory => "this is a folder; name a file".into(),
        ErrorKind::AlreadyExists => {
            "it exists already, and is left as it is; move it away, or choose another place".into()
        }
        _ => error.to_string(),
    };
    FileError::new(&show(path), message)
}

/// Reads a file, and refuses one of more than `most` bytes without reading the rest.
pub fn read(path: &Path, most: usize) -> Result<Vec<u8>, FileError> {
    let mut content = Vec::new();
    let outcome = File::open(path).and_then(|file| file.take(most as u64 + 1).read_to_end(&mut content));
    if outcome.map_err(|error| failed(path, &error))? > most {
        return Err(FileError::new(&show(path), format!("the file is larger than {}, its limit", limits::size(most))));
    }
    Ok(content)
}

/// Reads a text file in any of its ordinary encodings.
pub fn read_text(path: &Path, most: usize) -> Result<String, FileError> {
    text::decode(&read(path, most)?).map_err(|message| FileError::new(&show(path), message))
}

/// Differs whenever a file may have changed: its inode, its size and the time of its last change.
pub type Stamp = (u64, u64, i64, i64);

pub fn stamp(path: &Path) -> Option<Stamp> {
    use std::os::unix::fs::MetadataExt;
    fs::metadata(path).ok().map(|file| (file.ino(), file.size(), file.ctime(), file.ctime_nsec()))
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Public,
    /// Mode 0600.
    Private,
}

/// Writes a new file, whole or not at all. It never overwrites one.
pub fn create(path: &Path, content: impl AsRef<[u8]>, access: Access) -> Result<(), FileError> {
    write(path, content.as_ref(), access, false).map_err(|error| failed(path, &error))
}

/// Puts new content in a file's place, in one step.
pub fn replace(path: &Path, content: impl AsRef<[u8]>, access: Access) -> Result<(), FileError> {
    write(path, content.as_ref(), access, true).map_err(|error| failed(path, &error))
}

fn write(path: &Path, content: &[u8], access: Access, overwrite: bool) -> io::Result<()> {
    use std::os::unix::fs::PermissionsExt;
    let folder = path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let mode = if access == Access::Private { 0o600 } else { 0o644 };
    let mut file = tempfile::Builder::new().permissions(fs::Permissions::from_mode(mode)).tempfile_in(folder)?;
    file.write_all(content)?;
    file.as_file().sync_all()?;
    if overwrite { file.persist(path) } else { file.persist_noclobber(path) }?;
    File::open(folder)?.sync_all()
}

/// Makes a folder, and its parents, for the owner alone.
pub fn create_private_folder(path: &Path) -> Result<(), FileError> {
    use std::os::unix::fs::DirBuilderExt;
    fs::DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(|error| failed(path, &error))
}

/// Reads a policy folder, or one file as a policy's `authorization.yaml`. Other files in a folder are passed over.
pub fn read_policy(path: &Path) -> Result<PolicyFiles, FileError> {
    let mut files = PolicyFiles::default();
    if !path.is_dir() {
        files.insert(AUTHORIZATION, read(path, limits::POLICY_FILE_BYTES)?)?;
        return Ok(files);
    }
    for entry in fs::read_dir(path).map_err(|error| failed(path, &error))? {
        let entry = entry.map_err(|error| failed(path, &error))?;
        let name = entry.file_name().to_string_lossy().into_owned();
        if names::ALL.iter().any(|known| known.eq_ignore_ascii_case(&name)) {
            files.insert(&name, read(&entry.path(), limits::POLICY_FILE_BYTES)?)?;
        }
    }
    Ok(files)
}
