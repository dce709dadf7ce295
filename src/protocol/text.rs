//! People's text: decoding files, comparing names, and showing it without letting it act.

use caseless::Caseless;
use unicode_normalization::UnicodeNormalization;
use unicode_properties::{GeneralCategory, UnicodeGeneralCategory};

use super::limits;

/// Decodes a text file: UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, and any line ending.
pub fn decode(bytes: &[u8]) -> Result<String, String> {
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] => utf32(bytes, u32::from_le_bytes),
        [0, 0, 0xfe, 0xff, ..] => utf32(bytes, u32::from_be_bytes),
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => utf16(bytes, u16::from_be_bytes),
        _ => String::from_utf8(bytes.to_vec()).map_err(|error| {
            let line = bytes.iter().take(error.utf8_error().valid_up_to()).filter(|&&byte| byte == b'\n').count() + 1;
            format!("line {line} is not UTF-8, and its code page cannot be guessed; save the file as UTF-8")
        }),
    }?;
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, String> {
    let (units, rest) = bytes.as_chunks();
    let text = char::decode_utf16(units.iter().copied().map(unit)).collect::<Result<String, _>>().ok();
    text.filter(|_| rest.is_empty()).ok_or_else(|| "this is broken UTF-16; save the file as UTF-8".into())
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> Result<String, String> {
    let (units, rest) = bytes.as_chunks();
    let text: Option<String> = units.iter().map(|&bytes| char::from_u32(unit(bytes))).collect();
    text.filter(|_| rest.is_empty()).ok_or_else(|| "this is broken UTF-32; save the file as UTF-8".into())
}

/// A name as it is kept and shown: composed, with single spaces, and with a word processor's punctuation undone.
pub fn tidy(name: &str) -> String {
    let as_typed = |c| match c {
        '‘' | '’' => '\'',
        '“' | '”' => '"',
        '\u{2010}'..='\u{2014}' => '-',
        other => other,
    };
    name.split_whitespace().collect::<Vec<_>>().join(" ").replace('…', "...").nfc().map(as_typed).collect()
}

/// A name as it is compared: without regard to case, normal form or spacing.
pub fn fold(name: &str) -> String {
    if name.is_ascii() {
        let mut folded = String::with_capacity(name.len());
        for word in name.split_whitespace() {
            folded.extend([if folded.is_empty() { "" } else { " " }, word]);
        }
        folded.make_ascii_lowercase();
        return folded;
    }
    tidy(&name.nfkd().default_case_fold().nfkd().default_case_fold().collect::<String>())
}

/// Tidies a name, and refuses one that is empty, very long or partly invisible.
pub fn name(text: &str) -> Result<String, String> {
    let name = tidy(text);
    // The two joiners are part of ordinary spelling in Persian and in Indic scripts.
    let invisible = |c: char| is_hidden(c) && !matches!(c, '\u{200c}' | '\u{200d}');
    if name.is_empty() {
        Err("a name must not be empty".into())
    } else if name.chars().count() > limits::NAME_CHARS {
        Err(format!("{} is longer than {} characters; shorten it", quote(&name), limits::NAME_CHARS))
    } else if name.contains(invisible) {
        Err(format!("{} holds an invisible character; type the name again", quote(&name)))
    } else {
        Ok(name)
    }
}

/// Whether a character draws nothing, moves the cursor or changes the direction of text.
pub fn is_hidden(c: char) -> bool {
    use GeneralCategory::{Control, Format, LineSeparator, ParagraphSeparator};
    if c.is_ascii() {
        return c.is_ascii_control();
    }
    let blank = matches!(c, '\u{34f}' | '\u{115f}' | '\u{1160}' | '\u{3164}' | '\u{ffa0}' | '\u{e0100}'..='\u{e01ef}');
    blank || matches!(c.general_category(), Control | Format | LineSeparator | ParagraphSeparator)
}

/// `text` on one line, with every hidden character spelt out.
pub fn escape(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for c in text.chars() {
        if is_hidden(c) {
            safe.extend(c.escape_default());
        } else {
            safe.push(c);
        }
    }
    safe
}

pub fn clip(text: &str, most_chars: usize) -> String {
    let mut chars = text.chars();
    let mut clipped: String = chars.by_ref().take(most_chars).collect();
    clipped.extend(chars.next().map(|_| '…'));
    clipped
}

/// Somebody's text, fit to stand inside a message.
pub fn quote(text: &str) -> String {
    format!("`{}`", escape(&clip(text, 80)))
}

/// "; did you mean `x`?" when a known word is close to `word`, or else the known words.
pub fn suggest<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let word = clip(word, limits::NAME_CHARS).to_lowercase();
    let known: Vec<&str> = known.into_iter().collect();
    let scored = known.iter().map(|known| (strsim::jaro_winkler(&word, &known.to_lowercase()), known));
    match scored.filter(|(score, _)| *score > 0.8).max_by(|a, b| a.0.total_cmp(&b.0)) {
        Some((_, nearest)) => format!("; did you mean `{nearest}`?"),
        None if known.is_empty() => String::new(),
        None => format!("; choose from {}", clip(&known.join(", "), 400)),
    }
}

/// "a", "a and b", "a, b and c".
pub fn list(items: &[impl AsRef<str>], conjunction: &str) -> String {
    let items: Vec<&str> = items.iter().map(AsRef::as_ref).collect();
    match items.split_last() {
        Some((last, rest)) if !rest.is_empty() => format!("{} {conjunction} {last}", rest.join(", ")),
        _ => items.concat(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_ordinary_encoding_reads_the_same() {
        let clean = "admin: Lefèvre\nrole: x\n";
        let windows = "\u{feff}admin: Lefèvre\r\nrole: x\r\n";
        let forms = [
            windows.as_bytes().to_vec(),
            windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            windows.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            clean.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            windows.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect(),
        ];
        for form in forms {
            assert_eq!(decode(&form).unwrap(), clean);
        }
        assert!(decode(b"a\nLef\xe8vre").unwrap_err().starts_with("line 2 is not UTF-8"));
    }

    #[test]
    fn names_compare_without_case_or_normal_form() {
        assert_eq!(fold("ANNE  LEFE\u{300}VRE "), fold("Anne Lefèvre"));
        assert_eq!(fold("STRASSE"), fold("Straße"));
        assert_eq!(fold("John\u{a0}Doe"), fold("john doe"));
        assert_eq!(fold("O’Brien–Roy"), fold("o'brien-roy"));
        assert_ne!(fold("Lefevre"), fold("Lefèvre"));
    }

    #[test]
    fn escaping_leaves_nothing_that_acts() {
        assert_eq!(escape("é\x1b[2J\n\u{202e}\u{200b}"), "é\\u{1b}[2J\\n\\u{202e}\\u{200b}");
    }
}
