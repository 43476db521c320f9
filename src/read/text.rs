//! Bytes into text, whatever program saved them.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use super::meter::Meter;
use crate::error::{Result, refuse};

/// Files that people send by mistake, and what to do instead.
const FOREIGN: [(&[u8], &str); 7] = [
    (b"PK\x03\x04", "a zip archive, such as .xlsx or .npz; save the sheet as CSV, or the array with numpy.save"),
    (b"\xD0\xCF\x11\xE0", "an .xls workbook; save the sheet as CSV"),
    (b"PAR1\x15", "a Parquet file; send CSV or .npy"),
    (b"\x89HDF", "an HDF5 file; send CSV or .npy"),
    (b"\x80\x04\x95", "a Python pickle; send CSV or .npy"),
    (b"\xFF\xFE\0\0", "UTF-32 text; save it as UTF-8"),
    (b"\0\0\xFE\xFF", "UTF-32 text; save it as UTF-8"),
];

pub fn decode<'a>(bytes: &'a [u8], meter: Meter) -> Result<Cow<'a, str>> {
    if let Some((_, advice)) = FOREIGN.iter().find(|(magic, _)| bytes.starts_with(magic)) {
        refuse!(UnsupportedMediaType, "this is {advice}");
    }
    let (marked, bytes) = match Encoding::for_bom(bytes) {
        Some((encoding, mark)) => (Some(encoding), &bytes[mark..]),
        // Without a mark, UTF-16 shows in the zero half of its first ASCII characters.
        None => match bytes {
            [1..=255, 0, 1..=255, 0, ..] | [1..=255, 0] => (Some(UTF_16LE), bytes),
            [0, 1..=255, 0, 1..=255, ..] | [0, 1..=255] => (Some(UTF_16BE), bytes),
            _ => (None, bytes),
        },
    };
    let text = match (marked, std::str::from_utf8(bytes)) {
        (None, Ok(text)) => Cow::Borrowed(text),
        (Some(encoding), Ok(text)) if encoding == UTF_8 => Cow::Borrowed(text),
        // Text in a legacy code page is hardly ever valid UTF-8 by chance.
        (None, Err(error))
            if bytes.utf8_chunks().any(|chunk| {
                chunk.valid().chars().filter(|character| !character.is_ascii()).count() > chunk.invalid().len()
            }) =>
        {
            refuse!(
                UnreadableBody,
                "the text is UTF-8 but for the byte at offset {}; save all of it in one encoding",
                error.valid_up_to()
            )
        }
        (marked, _) => {
            meter.control.reserve(3 * bytes.len())?;
            let encoding = marked.unwrap_or(WINDOWS_1252);
            let Some(text) = encoding.decode_without_bom_handling_and_without_replacement(bytes) else {
                refuse!(UnreadableBody, "the text is marked as {} but is not valid in it", encoding.name());
            };
            text
        }
    };
    if let Some(at) = memchr::memchr(0, text.as_bytes()) {
        refuse!(
            UnreadableBody,
            "there is a zero byte at offset {at}, so this is not JSON or a table, and it does not begin as a .npy file does"
        );
    }
    Ok(text)
}
