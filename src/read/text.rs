//! Bytes into text, whatever program saved them.

use std::borrow::Cow;
use std::ops::Deref;
use std::string::FromUtf8Error;

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use crate::prelude::*;
use crate::table::TableOptions;

/// A file's text: its own bytes if those are UTF-8, and otherwise a leased copy.
pub struct Text<'a> {
    text: Cow<'a, str>,
    _memory: Lease,
}

impl<'a> Text<'a> {
    pub fn borrowed(text: &'a str) -> Self {
        Self { text: text.into(), _memory: Lease::default() }
    }

    pub fn owned(bytes: Buffer<u8>) -> Result<Self, FromUtf8Error> {
        let (bytes, _memory) = bytes.into_parts();
        Ok(Self { text: String::from_utf8(bytes)?.into(), _memory })
    }
}

impl Deref for Text<'_> {
    type Target = str;

    fn deref(&self) -> &str {
        &self.text
    }
}

/// The text, and a warning if its encoding was guessed.
pub fn decode<'a>(bytes: &'a [u8], options: &TableOptions, control: &Control) -> Result<(Text<'a>, Option<Warning>)> {
    let (marked, bytes) = match (Encoding::for_bom(bytes), bytes) {
        (Some((encoding, mark)), _) => (Some(encoding), &bytes[mark..]),
        _ if options.dialect.encoding.is_some() => (options.dialect.encoding, bytes),
        // Without a byte order mark, UTF-16 shows in the zero half of its first ASCII characters.
        (_, [1..=255, 0, 1..=255, 0, ..] | [1..=255, 0]) => (Some(UTF_16LE), bytes),
        (_, [0, 1..=255, 0, 1..=255, ..] | [0, 1..=255]) => (Some(UTF_16BE), bytes),
        _ => (None, bytes),
    };
    // Many clients declare UTF-8 for any text.
    let declared = options.charset.filter(|&charset| charset != UTF_8);
    let mut warning = None;
    let mut memory = control.empty_lease();
    // Text in a legacy code page is hardly ever valid UTF-8 by chance.
    let allows_utf8 = |encoding: &'static Encoding| encoding == UTF_8 || marked.is_none() && encoding.is_single_byte();
    let text = match (marked.or(declared), std::str::from_utf8(bytes)) {
        (encoding, Ok(text)) if encoding.is_none_or(allows_utf8) => Cow::Borrowed(text),
        (None, Err(error)) if is_mostly_utf8(bytes) => {
            let at = error.valid_up_to();
            refuse!(UnreadableBody, "the text is UTF-8 but for the byte at offset {at}; save all of it in one encoding")
        }
        (known, _) => {
            memory.grow(3 * bytes.len())?;
            let encoding = known.unwrap_or_else(|| guess(bytes));
            let name = encoding.name();
            let Some(text) = encoding.decode_without_bom_handling_and_without_replacement(bytes) else {
                refuse!(UnreadableBody, "the text is not valid in {name}; `encoding` says which it is in");
            };
            let message =
                format!("the text is not UTF-8, and was read as {name}; if its letters look wrong, set `encoding`");
            warning = known.is_none().then(|| Warning::new("encoding_guessed", message));
            text
        }
    };
    if let Some(at) = memchr::memchr(0, text.as_bytes()) {
        refuse!(
            UnreadableBody,
            "there is a zero byte at offset {at}, so this is not text, and it does not begin as .npy, Parquet or any other format that is read does"
        );
    }
    Ok((Text { text, _memory: memory }, warning))
}

/// In a code page, few letters happen to be valid UTF-8.
fn is_mostly_utf8(bytes: &[u8]) -> bool {
    let mut valid = 0;
    let mut invalid = 0;
    for chunk in bytes.utf8_chunks() {
        valid += chunk.valid().chars().filter(|character| !character.is_ascii()).count();
        invalid += chunk.invalid().len();
    }
    valid > 0 && valid >= invalid
}

/// A few accents do not tell one Latin code page from another, so those get the commonest.
fn guess(bytes: &[u8]) -> &'static Encoding {
    let cells = bytes.split(|byte| b"\n\r,;\t".contains(byte)).filter(|cell| !cell.is_ascii());
    let sample: Vec<u8> =
        cells.take(4096).flat_map(|cell| cell[..cell.len().min(1024)].iter().chain(b"\n")).copied().collect();
    let non_ascii = sample.iter().filter(|byte| !byte.is_ascii()).count();
    let runs = |length| sample.windows(length).filter(|run| run.iter().all(|byte| !byte.is_ascii())).count();
    // In Latin scripts, non-ASCII bytes are seldom adjacent.
    if 3 * runs(2) < non_ascii || runs(3) == 0 {
        return WINDOWS_1252;
    }
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(&sample, true);
    detector.guess(None, Utf8Detection::Deny)
}
