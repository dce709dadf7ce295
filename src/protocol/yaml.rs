//! Strict YAML, for the policy and the config: errors carry their place and the nearest valid key.

use std::collections::HashSet;
use std::fmt;

use serde::de::DeserializeOwned;
use serde_json::Value;
use serde_saphyr::granit_parser::{Event, Parser, ScalarStyle, Span};
use serde_saphyr::{Error, Location, MessageFormatter, UserMessageFormatter};

use super::{limits, text};

/// What is wrong with a file, and where.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FileError {
    pub file: String,
    /// Line and column, from 1.
    pub place: Option<(u64, u64)>,
    pub message: String,
}

impl FileError {
    pub fn new(file: &str, message: impl Into<String>) -> Self {
        Self {
            file: file.into(),
            place: None,
            message: message.into(),
        }
    }

    pub fn at(file: &str, location: Location, message: impl Into<String>) -> Self {
        let place = Some((location.line(), location.column())).filter(|(line, _)| *line > 0);
        Self {
            place,
            ..Self::new(file, message)
        }
    }

    fn at_span(file: &str, span: Span, message: impl Into<String>) -> Self {
        Self {
            place: Some((span.start.line() as u64, span.start.col() as u64 + 1)),
            ..Self::new(file, message)
        }
    }
}

impl fmt::Display for FileError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.place {
            Some((line, column)) => write!(
                f,
                "{}: line {line}, column {column}: {}",
                self.file, self.message
            ),
            None => write!(f, "{}: {}", self.file, self.message),
        }
    }
}

impl std::error::Error for FileError {}

pub fn parse<T: DeserializeOwned>(file: &str, bytes: &[u8]) -> Result<T, FileError> {
    let source = text::decode(bytes).map_err(|message| FileError::new(file, message))?;
    let source = without_empty_documents(&source);
    if source.lines().all(is_blank) {
        return Err(FileError::new(
            file,
            "the file is empty, or holds only comments; restore its content",
        ));
    }
    refuse_curly_quotes(file, &source)?;
    refuse_repeated_merges(file, &source)?;
    let options = serde_saphyr::options! {
        budget: serde_saphyr::budget! {
            max_nodes: limits::YAML_NODES,
            max_events: 3 * limits::YAML_NODES,
            max_total_scalar_bytes: 2 * limits::POLICY_FILE_BYTES,
            enforce_alias_anchor_ratio: false,
        },
        alias_limits: serde_saphyr::alias_limits! { max_total_replayed_events: limits::YAML_ALIAS_EVENTS },
        reject_unsupported_tags: true,
        with_snippet: false,
    };
    serde_saphyr::from_str_with_options(&source, options).map_err(|error| {
        let message = match error
            .location()
            .and_then(|location| empty_key(&source, location))
        {
            Some(key) if concerns_a_value(error.original_error()) => {
                format!("the key {} has no value; give it one", text::quote(key))
            }
            _ => explain(error.original_error()),
        };
        match error.location() {
            Some(location) => {
                FileError::at(file, location, message + &pasting_hint(&source, location))
            }
            None => FileError::new(file, message),
        }
    })
}

fn is_blank(line: &str) -> bool {
    let line = line.trim();
    line.is_empty() || line.starts_with('#')
}

/// Drops the `---` and `...` lines that have only comments before or after them, as templates and
/// joined files leave them. Every other line keeps its number.
fn without_empty_documents(source: &str) -> String {
    let is_marker = |line: &str| {
        let rest = line.strip_prefix("---").or(line.strip_prefix("..."));
        rest.is_some_and(|rest| !rest.starts_with('#') && is_blank(rest))
    };
    let has_content = |line: &&str| !is_blank(line) && !is_marker(line);
    let lines: Vec<&str> = source.split_inclusive('\n').collect();
    let first = lines.iter().position(has_content).unwrap_or(lines.len());
    let last = lines.iter().rposition(has_content).unwrap_or(lines.len());
    let mut kept = String::with_capacity(source.len());
    for (index, line) in lines.into_iter().enumerate() {
        match is_marker(line) {
            true if index < first => kept.push('\n'),
            true if index > last => break,
            _ => kept.push_str(line),
        }
    }
    kept
}

/// The events before the first error, which the real parse then reports.
fn events(source: &str) -> impl Iterator<Item = (Event<'_>, Span)> {
    let parser = Parser::new_from_str(source);
    parser.take(3 * limits::YAML_NODES).map_while(Result::ok)
}

/// The scalars of a file that are written without quotes.
pub fn unquoted_values(bytes: &[u8]) -> Vec<String> {
    let source = text::decode(bytes).unwrap_or_default();
    let unquoted = events(&source).filter_map(|(event, _)| match event {
        Event::Scalar {
            style: ScalarStyle::SingleQuoted { .. } | ScalarStyle::DoubleQuoted { .. },
            ..
        } => None,
        Event::Scalar { value, .. } => Some(value.into_owned()),
        _ => None,
    });
    unquoted.collect()
}

/// With two `<<` in one mapping, some parsers let the first win and others the last, so a reviewer
/// and the broker could read different rules.
fn refuse_repeated_merges(file: &str, source: &str) -> Result<(), FileError> {
    /// A mapping or a sequence that has begun.
    struct Open {
        is_mapping: bool,
        nodes: usize,
        has_merge: bool,
    }
    if !source.contains("<<") {
        return Ok(());
    }
    let mut open: Vec<Open> = Vec::new();
    let mut merge_anchors = HashSet::new();
    for (event, span) in events(source) {
        let is_merge = match &event {
            Event::Scalar {
                value, anchor_id, ..
            } if value == "<<" => {
                merge_anchors.insert(*anchor_id);
                true
            }
            Event::Alias { anchor_id, .. } => merge_anchors.contains(anchor_id),
            Event::Scalar { .. } | Event::MappingStart { .. } | Event::SequenceStart { .. } => {
                false
            }
            Event::MappingEnd { .. } | Event::SequenceEnd { .. } => {
                open.pop();
                continue;
            }
            _ => continue,
        };
        if let Some(parent) = open.last_mut() {
            let is_key = parent.is_mapping && parent.nodes % 2 == 0;
            parent.nodes += 1;
            if is_key && is_merge && std::mem::replace(&mut parent.has_merge, true) {
                let message = "the key `<<` is repeated; keep one, as in `<<: [*a, *b]`, where the first wins";
                return Err(FileError::at_span(file, span, message));
            }
        }
        let is_mapping = matches!(event, Event::MappingStart { .. });
        if is_mapping || matches!(event, Event::SequenceStart { .. }) {
            open.push(Open {
                is_mapping,
                nodes: 0,
                has_merge: false,
            });
        }
    }
    Ok(())
}

/// YAML takes curly quotes for part of the text, so `admin: “John Doe”` would name somebody else.
fn refuse_curly_quotes(file: &str, source: &str) -> Result<(), FileError> {
    const CURLY: [char; 8] = ['“', '”', '„', '‘', '’', '‚', '«', '»'];
    if !source.contains(CURLY) {
        return Ok(());
    }
    for (event, span) in events(source) {
        if let Event::Scalar {
            value,
            style: ScalarStyle::Plain { .. },
            ..
        } = event
            && value.starts_with(CURLY)
            && value.ends_with(CURLY)
        {
            let message = format!(
                "{} is in curly quotes; use straight ones",
                text::quote(&value)
            );
            return Err(FileError::at_span(file, span, message));
        }
    }
    Ok(())
}

/// Names what copying from a page or a chat has left on the line of an error.
fn pasting_hint(source: &str, location: Location) -> String {
    let line = source
        .lines()
        .nth((location.line() as usize).saturating_sub(1))
        .unwrap_or_default();
    match line
        .chars()
        .find(|&c| !c.is_ascii() && (c.is_whitespace() || text::is_hidden(c)))
    {
        _ if line.trim_start().starts_with("```") => {
            "; this line is a Markdown code fence, so remove it".into()
        }
        Some(c) => {
            format!(
                "; this line holds a no-break space or invisible character (U+{:04X}), so retype \
                 it",
                u32::from(c)
            )
        }
        None if line.trim_start_matches(' ').starts_with('\t') => "; indent with spaces".into(),
        None if line.contains(':')
            && !line.contains(": ")
            && !line.trim_end().ends_with(':')
            && !line.contains("://") =>
        {
            "; a key needs a space after its `:`".into()
        }
        None => String::new(),
    }
}

fn concerns_a_value(error: &Error) -> bool {
    !matches!(
        error,
        Error::SerdeUnknownField { .. }
            | Error::SerdeMissingField { .. }
            | Error::DuplicateMappingKey { .. }
            | Error::ExternalMessage { .. }
            | Error::Budget { .. }
    )
}

/// The key whose value is at `location`, if that value is missing or null.
fn empty_key(source: &str, location: Location) -> Option<&str> {
    let index = |counted: u64| usize::try_from(counted).ok()?.checked_sub(1);
    let line = source.lines().nth(index(location.line())?)?;
    let at = line
        .char_indices()
        .nth(index(location.column())?)
        .map_or(line.len(), |(at, _)| at);
    let (before, after) = line.split_at(at);
    let (before, after) = match after.strip_prefix(':') {
        Some(after) => (before, after),
        None => (before.trim_end().strip_suffix(':')?, after),
    };
    let value = after.split([',', '}', '#']).next()?.trim();
    let key = before
        .trim_end()
        .rsplit([' ', '{', ','])
        .next()?
        .trim_matches(['"', '\'']);
    ["", "~", "null", "Null", "NULL"]
        .contains(&value)
        .then_some(key)
}

fn explain(error: &Error) -> String {
    match error {
        Error::SerdeUnknownField {
            field, expected, ..
        } => {
            format!(
                "unknown key {}{}",
                text::quote(field),
                text::suggest(field, expected.iter().copied())
            )
        }
        Error::SerdeMissingField { field, .. } => format!("the key `{field}` is missing; add it"),
        Error::DuplicateMappingKey { key: Some(key), .. } => {
            format!("the key {} is repeated; keep one of them", text::quote(key))
        }
        Error::NullIntoString { .. } => "this key has no value; give it one".into(),
        Error::MultipleDocuments { .. } => "there is more than one YAML document; keep one".into(),
        Error::InvalidScalar {
            ty: "boolean" | "bool",
            ..
        } => "this must be true or false, with no quotes".into(),
        Error::InvalidScalar { ty, .. } if ty.starts_with(['u', 'i']) => {
            "this must be a whole number in plain digits, with no quotes, minus sign or leading \
             zero"
                .into()
        }
        Error::Unexpected {
            expected: "sequence start",
            ..
        } => "this must be a list; write it as [a, b]".into(),
        Error::Unexpected {
            expected: "mapping start",
            ..
        } => "this must be keys with their values; write each as `key: value`, with a space".into(),
        Error::Budget { .. }
        | Error::AliasReplayLimitExceeded { .. }
        | Error::AliasReplayStackDepthExceeded { .. } => {
            "the file is too large or too deep once its aliases are expanded; write it out plainly"
                .into()
        }
        other => text::escape(&text::clip(
            &UserMessageFormatter.format_message(other),
            400,
        )),
    }
}

/// For an optional key: a key with its value missing, as in a file cut short, is an error and not
/// the default.
pub fn present<'de, D, T>(deserializer: D) -> Result<Option<T>, D::Error>
where
    D: serde::Deserializer<'de>,
    T: serde::Deserialize<'de>,
{
    let value = <Option<T> as serde::Deserialize>::deserialize(deserializer)?;
    value.map(Some).ok_or_else(|| {
        serde::de::Error::custom("this key has no value; give it one, or remove the key")
    })
}

/// A whole number, which may stand in quotes, as templates and spreadsheets write it.
#[derive(Clone, Copy)]
pub struct Number(pub u32);

impl<'de> serde::Deserialize<'de> for Number {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let number = match Value::deserialize(deserializer)? {
            Value::String(digits) => digits.trim().parse().ok(),
            other => other.as_u64().and_then(|number| number.try_into().ok()),
        };
        number.map(Self).ok_or_else(|| {
            serde::de::Error::custom(
                "this must be a whole number below 2^32, in plain digits with no leading zero",
            )
        })
    }
}
