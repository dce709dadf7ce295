//! `countersign audit export`.

use std::io::{self, BufRead, BufReader, IsTerminal, Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use tempfile::NamedTempFile;

use super::filters::Filters;
use super::proofs::{brokers_key, present_checkpoint};
use crate::cli::connection::Connection;
use crate::cli::{output, usage};
use crate::files;
use crate::protocol::wire::{ExportFormat, ExportQuery};
use crate::protocol::{limits, text};

const WRITE_BYTES: usize = 64 * 1024;
const CUT_OFF: &str = "the export was cut off; run it again";

#[derive(clap::Args)]
pub struct Args {
    /// `jsonl`, which can be verified, or `csv` for a spreadsheet
    #[arg(long, default_value = "jsonl")]
    format: ExportFormat,
    /// A new file, which appears only once it is whole [default: standard output]
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    /// Also save the checkpoint that the export ends at, in this new file, for `audit verify`
    #[arg(long, value_name = "FILE")]
    checkpoint: Option<PathBuf>,
    #[command(flatten)]
    filters: Filters,
    #[command(flatten)]
    connection: Connection,
}

pub fn run(args: Args) -> Result<()> {
    let is_filtered = args.filters != Filters::default();
    let is_csv = args.format == ExportFormat::Csv;
    if args.checkpoint.is_some() && (is_filtered || is_csv) {
        return Err(usage(
            "only the whole log as JSON Lines can be verified; drop --checkpoint, or the filters \
             and CSV",
        ));
    } else if args.out.is_some() && args.out == args.checkpoint {
        return Err(usage(
            "--out and --checkpoint name one file; give each its own",
        ));
    }
    let client = args.connection.client()?;
    let mut out = args
        .out
        .as_deref()
        .filter(|path| *path != Path::new("-"))
        .map(Draft::new)
        .transpose()?;
    let checkpoint_file = args.checkpoint.as_deref().map(Draft::new).transpose()?;

    let filtered = ExportQuery::filtered_as(args.filters.query(&client)?);
    let (note, checkpoint) = present_checkpoint(&client, &brokers_key(&client)?)?;
    let format = Some(args.format);
    let size = Some(checkpoint.size);
    let export = client.export(&ExportQuery {
        format,
        size,
        ..filtered
    })?;
    let lines = match &mut out {
        Some(file) => copy(export, |lines| file.write(lines).map(|()| true))?,
        None => copy(export, |lines| {
            print(lines).map(|()| !output::reader_left())
        })?,
    };
    if output::reader_left() && checkpoint_file.is_none() {
        return Ok(());
    }
    // Behind a proxy, an answer that was cut off can look like one that ended.
    let entries = lines.checked_sub(is_csv.into()).context(CUT_OFF)?;
    ensure!(
        is_filtered || entries == checkpoint.size,
        "{CUT_OFF} (it has {entries} of {} entries)",
        checkpoint.size
    );

    if let Some(file) = out {
        output::note(format_args!(
            "Saved {entries} entries in {}.",
            files::show(file.finish()?)
        ));
    }
    if let Some(mut file) = checkpoint_file {
        file.write(note.as_bytes())?;
        file.finish()?;
    }
    Ok(())
}

/// Passes on whole lines for as long as `write` wants more, and counts them.
fn copy(export: impl Read, mut write: impl FnMut(&[u8]) -> Result<bool>) -> Result<u64> {
    let mut export = BufReader::with_capacity(WRITE_BYTES, export);
    let mut lines = Vec::new();
    let mut count = 0;
    while export
        .by_ref()
        .take(limits::LOG_LINE_BYTES as u64)
        .read_until(b'\n', &mut lines)
        .context(CUT_OFF)?
        > 0
    {
        ensure!(lines.ends_with(b"\n"), CUT_OFF);
        count += 1;
        if lines.len() >= WRITE_BYTES && !write(&std::mem::take(&mut lines))? {
            return Ok(count);
        }
    }
    write(&lines).map(|_| count)
}

fn print(lines: &[u8]) -> Result<()> {
    if !io::stdout().is_terminal() {
        return output::write(lines);
    }
    let lines = String::from_utf8_lossy(lines);
    lines
        .trim_start_matches('\u{feff}')
        .lines()
        .try_for_each(|line| output::print(text::escape(line)))
}

/// A file that gets its name only when it is finished. It never replaces another, which may be
/// somebody's evidence.
struct Draft<'a> {
    file: NamedTempFile,
    path: &'a Path,
}

impl<'a> Draft<'a> {
    fn new(path: &'a Path) -> Result<Self> {
        let folder = path
            .parent()
            .filter(|folder| *folder != Path::new(""))
            .unwrap_or(Path::new("."));
        let file = match path.symlink_metadata() {
            Ok(_) => Err(io::ErrorKind::AlreadyExists.into()),
            Err(_) => tempfile::Builder::new()
                .prefix("countersign-")
                .suffix(".partial")
                .tempfile_in(folder),
        };
        Ok(Self {
            file: file.map_err(|error| files::failed(path, &error))?,
            path,
        })
    }

    fn write(&mut self, bytes: &[u8]) -> Result<()> {
        Ok(self
            .file
            .write_all(bytes)
            .map_err(|error| files::failed(self.path, &error))?)
    }

    fn finish(self) -> Result<&'a Path> {
        let saved = self
            .file
            .as_file()
            .sync_all()
            .and_then(|()| Ok(self.file.persist_noclobber(self.path)?));
        Ok(saved
            .map(|_| self.path)
            .map_err(|error| files::failed(self.path, &error))?)
    }
}
