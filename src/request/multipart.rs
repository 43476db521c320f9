//! Splits a `multipart/form-data` body into its parts without copying them. Streaming parsers copy each part, which
//! would double the memory needed for a large array.

use bytes::Bytes;
use encoding_rs::mem::{decode_latin1, encode_latin1_lossy};
use memchr::memmem;

use super::media_type::parse_token_with_parameters;
use crate::prelude::*;

const MAX_PARTS: usize = 64;
const MAX_PART_HEADERS: usize = 16;
const CRLF: &[u8] = b"\r\n";

pub struct Part {
    pub name: String,
    /// Empty if the part has no `Content-Type` header.
    pub content_type: String,
    pub content: Bytes,
}

pub fn split_multipart(body: &Bytes, boundary: &str) -> Result<Vec<Part>> {
    let delimiter = format!("\r\n--{boundary}").into_bytes();
    let finder = memmem::Finder::new(&delimiter);
    let next_delimiter = |from: usize| {
        let mut matches = finder.find_iter(&body[from..]).map(|offset| from + offset);
        matches.find(|offset| completes_delimiter(&body[offset + delimiter.len()..]))
    };
    // A delimiter at the very start of the body has no line break before it.
    let opening = &delimiter[CRLF.len()..];
    let mut offset = if body.starts_with(opening) {
        opening.len()
    } else {
        next_delimiter(0).ok_or_else(|| malformed("does not contain its boundary"))? + delimiter.len()
    };
    let mut parts = Vec::new();
    while !body[offset..].starts_with(b"--") {
        if parts.len() == MAX_PARTS {
            refuse!(TooLarge, "a multipart body may have at most {MAX_PARTS} parts");
        }
        let end = next_delimiter(offset).ok_or_else(|| malformed("ends before its closing boundary"))?;
        let part = skip_padding(&body[offset..end]).strip_prefix(CRLF).unwrap_or_default();
        parts.push(parse_part(body.slice_ref(part))?);
        offset = end + delimiter.len();
    }
    Ok(parts)
}

/// A boundary is a delimiter only if it is followed by `--`, or by optional padding and a line break.
fn completes_delimiter(rest: &[u8]) -> bool {
    rest.starts_with(b"--") || skip_padding(rest).starts_with(CRLF)
}

fn skip_padding(bytes: &[u8]) -> &[u8] {
    let padding = bytes.iter().take_while(|byte| b" \t".contains(byte)).count();
    &bytes[padding..]
}

fn parse_part(part: Bytes) -> Result<Part> {
    let mut headers = [httparse::EMPTY_HEADER; MAX_PART_HEADERS];
    let Ok(httparse::Status::Complete((content_start, headers))) = httparse::parse_headers(&part, &mut headers) else {
        return Err(malformed("has a part with malformed headers"));
    };
    let header = |name| {
        let header = headers.iter().find(|header| header.name.eq_ignore_ascii_case(name));
        header.map(|header| header.value).unwrap_or_default()
    };
    // The parser takes one character per byte, whereas clients send names in UTF-8.
    let disposition = parse_token_with_parameters(&decode_latin1(header("content-disposition")));
    let Some(name) = disposition.as_ref().and_then(|disposition| disposition.get_parameter("name")) else {
        return Err(malformed("has a part without a name"));
    };
    Ok(Part {
        name: String::from_utf8_lossy(&encode_latin1_lossy(name)).into_owned(),
        content_type: String::from_utf8_lossy(header("content-type")).into_owned(),
        content: part.slice(content_start..),
    })
}

fn malformed(problem: &str) -> Error {
    Code::UnreadableBody.because(format!("the multipart body {problem}"))
}
