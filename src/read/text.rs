//! Bytes into text, whatever program saved them.

use std::borrow::Cow;

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use super::meter::Meter;
use super::table::TableOptions;
use crate::error::{Result, Warning, refuse};

/// The text, and a warning if its encoding was guessed.
pub fn decode<'a>(bytes: &'a [u8], options: &TableOptions, meter: Meter) -> Result<(Cow<'a, str>, Option<Warning>)> {
    let (marked, bytes) = match Encoding::for_bom(bytes) {
        Some((encoding, mark)) => (Some(encoding), &bytes[mark..]),
        // Without a mark, UTF-16 shows in the zero half of its first ASCII characters.
        None => match bytes {
            _ if options.encoding.is_some() => (options.encoding, bytes),
            [1..=255, 0, 1..=255, 0, ..] | [1..=255, 0] => (Some(UTF_16LE), bytes),
            [0, 1..=255, 0, 1..=255, ..] | [0, 1..=255] => (Some(UTF_16BE), bytes),
            _ => (None, bytes),
        },
    };
    // Many clients declare UTF-8 for any text.
    let declared = options.charset.filter(|&charset| charset != UTF_8);
    let mut warning = None;
    let text = match (marked.or(declared), std::str::from_utf8(bytes)) {
        // Text in a legacy code page is hardly ever valid UTF-8 by chance.
        (encoding, Ok(text))
            if encoding.is_none_or(|encoding| encoding == UTF_8 || marked.is_none() && encoding.is_single_byte()) =>
        {
            Cow::Borrowed(text)
        }
        (None, Err(error)) if is_mostly_utf8(bytes) => {
            refuse!(
                UnreadableBody,
                "the text is UTF-8 but for the byte at offset {}; save all of it in one encoding",
                error.valid_up_to()
            )
        }
        (known, _) => {
            meter.control.reserve(3 * bytes.len())?;
            let encoding = known.unwrap_or_else(|| guess(bytes));
            let Some(text) = encoding.decode_without_bom_handling_and_without_replacement(bytes) else {
                refuse!(UnreadableBody, "the text is not valid in {}; `encoding` says which it is in", encoding.name());
            };
            let message = format!(
                "the text is not UTF-8, and was read as {}; if its letters look wrong, set `encoding`",
                encoding.name()
            );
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
    Ok((text, warning))
}

/// In a code page, few letters happen to be valid UTF-8.
fn is_mostly_utf8(bytes: &[u8]) -> bool {
    let count = |[valid, invalid]: [usize; 2], chunk: std::str::Utf8Chunk| {
        [
            valid + chunk.valid().chars().filter(|character| !character.is_ascii()).count(),
            invalid + chunk.invalid().len(),
        ]
    };
    let [valid, invalid] = bytes.utf8_chunks().fold([0, 0], count);
    valid > 0 && valid >= invalid
}

/// A few accents do not tell one Latin code page from another, so those get the commonest.
fn guess(bytes: &[u8]) -> &'static Encoding {
    let cells = bytes.split(|byte| b"\n\r,;\t".contains(byte)).filter(|cell| !cell.is_ascii());
    let sample: Vec<u8> =
        cells.take(4096).flat_map(|cell| cell[..cell.len().min(1024)].iter().chain(b"\n")).copied().collect();
    let adjacent = sample.windows(2).filter(|pair| pair[0] > 127 && pair[1] > 127).count();
    if 3 * adjacent < sample.iter().filter(|&&byte| byte > 127).count()
        || !sample.windows(3).any(|run| run.iter().all(|&byte| byte > 127))
    {
        return WINDOWS_1252;
    }
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(&sample, true);
    detector.guess(None, Utf8Detection::Deny)
}
