//! Decodes a file's bytes into text. `encoding_rs` does the decoding, and `chardetng` guesses legacy encodings.

use std::borrow::Cow;
use std::ops::Deref;

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use crate::prelude::*;
use crate::table::{TableOptions, count_distinct};

/// The decoded text of a file. Valid UTF-8 is borrowed, and anything else is copied into leased memory.
pub struct Text<'a> {
    text: Cow<'a, str>,
    _memory: Lease,
}

impl<'a> Text<'a> {
    pub fn borrowed(text: &'a str) -> Self {
        Self { text: text.into(), _memory: Lease::default() }
    }
}

impl Deref for Text<'_> {
    type Target = str;

    fn deref(&self) -> &str {
        &self.text
    }
}

/// Decodes `bytes`, and also returns a warning if their encoding had to be guessed.
///
/// A byte order mark takes precedence over the `encoding` option, and that over the content type's `charset`.
pub fn decode<'a>(bytes: &'a [u8], options: &TableOptions, control: &Control) -> Result<(Text<'a>, Option<Warning>)> {
    let (explicit, bytes) = match (Encoding::for_bom(bytes), bytes) {
        (Some((encoding, bom_length)), _) => (Some(encoding), &bytes[bom_length..]),
        _ if options.dialect.encoding.is_some() => (options.dialect.encoding, bytes),
        // For a CSV file saved with Python's `utf-16-le` or `utf-16-be`, which write no byte order mark. chardetng does
        // not detect UTF-16.
        (_, [1..=255, 0, 1..=255, 0, ..] | [1..=255, 0]) => (Some(UTF_16LE), bytes),
        (_, [0, 1..=255, 0, 1..=255, ..] | [0, 1..=255]) => (Some(UTF_16BE), bytes),
        _ => (None, bytes),
    };
    // For a Windows-1252 file sent by a client that declares `charset=utf-8` for all text.
    let declared = options.charset.filter(|&charset| charset != UTF_8);
    // For a UTF-8 file sent by a client that declares `charset=ISO-8859-1` for all text.
    let allows_utf8 =
        |encoding: &'static Encoding| encoding == UTF_8 || explicit.is_none() && encoding.is_single_byte();
    let mut warning = None;
    let mut memory = control.empty_lease();
    let text = match (explicit.or(declared), std::str::from_utf8(bytes)) {
        (encoding, Ok(text)) if encoding.is_none_or(allows_utf8) => Cow::Borrowed(text),
        // For a UTF-8 file with one line appended in another encoding. Any guess would garble all its other accents.
        (None, Err(error)) if is_mostly_utf8(bytes) => {
            let offset = error.valid_up_to();
            refuse!(
                UnreadableBody,
                "the text is UTF-8 but for the byte at offset {offset}; save all of it in one encoding"
            )
        }
        (known, _) => {
            // One byte decodes to at most three bytes of UTF-8.
            memory.grow(3 * bytes.len())?;
            let encoding = known.unwrap_or_else(|| guess_encoding(bytes));
            let name = encoding.name();
            let Some(text) = encoding.decode_without_bom_handling_and_without_replacement(bytes) else {
                refuse!(UnreadableBody, "the text is not valid in {name}; `encoding` says which it is in");
            };
            if known.is_none() {
                let message =
                    format!("the text is not UTF-8, and was read as {name}; if its letters look wrong, set `encoding`");
                warning = Some(Warning::new("encoding_guessed", message));
            }
            text
        }
    };
    if let Some(offset) = memchr::memchr(0, text.as_bytes()) {
        refuse!(
            UnreadableBody,
            "there is a zero byte at offset {offset}, so this is not text, and it does not begin as .npy, Parquet or any other format that is read does"
        );
    }
    Ok((Text { text, _memory: memory }, warning))
}

/// Whether `bytes` has at least as many valid multi-byte UTF-8 characters as invalid bytes. Legacy text rarely does.
fn is_mostly_utf8(bytes: &[u8]) -> bool {
    let mut valid = 0;
    let mut invalid = 0;
    for chunk in bytes.utf8_chunks() {
        valid += chunk.valid().chars().filter(|character| !character.is_ascii()).count();
        invalid += chunk.invalid().len();
    }
    valid > 0 && valid >= invalid
}

/// Asks chardetng for the encoding of a sample of the cells. It would be slow on the whole of a large file.
fn guess_encoding(bytes: &[u8]) -> &'static Encoding {
    const SAMPLE_BYTES: usize = 1 << 16;
    const MIN_DISTINCT_BYTES: usize = 3;
    // For a Windows-1252 file with prices such as `£5` or units such as `µg/m³`, whose symbols chardetng takes for
    // Polish letters: only cells with a non-ASCII word of three or more bytes are sampled.
    let is_word = |run: &[u8]| !run.is_ascii() && run.iter().all(|byte| !byte.is_ascii() || byte.is_ascii_alphabetic());
    let cells = bytes.split(|byte| b"\n\r,;\t".contains(byte));
    let cells = cells.filter(|cell| !cell.is_ascii() && cell.windows(3).any(is_word));
    let sample: Vec<u8> = cells.flat_map(|cell| cell.iter().chain(b"\n")).take(SAMPLE_BYTES).copied().collect();
    // For a Windows-1252 file whose only accent is that of `Tromsø` or `naïve`, which chardetng takes for Baltic.
    if count_distinct(sample.iter().filter(|byte| !byte.is_ascii())) < MIN_DISTINCT_BYTES {
        return WINDOWS_1252;
    }
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(&sample, false);
    detector.guess(None, Utf8Detection::Deny)
}
