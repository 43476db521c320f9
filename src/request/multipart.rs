//! Splits a `multipart/form-data` body in place. Streaming parsers copy each part, which for a
//! large array is the whole upload once more.

use bytes::Bytes;
use memchr::memmem;

use crate::error::{Code, Result, refuse};

const MOST_PARTS: usize = 64;

pub struct Part {
    pub name: String,
    pub content_type: String,
    pub content: Bytes,
}

/// The value of `key` in a header such as `form-data; name="points"`.
pub fn header_parameter<'a>(header: &'a str, key: &str) -> Option<&'a str> {
    let mut quoted = false;
    let pieces = header.split(|character| {
        quoted ^= character == '"';
        character == ';' && !quoted
    });
    pieces
        .filter_map(|piece| piece.split_once('='))
        .find(|pair| pair.0.trim().eq_ignore_ascii_case(key))
        .map(|pair| pair.1.trim().trim_matches('"'))
}

pub fn split(body: &Bytes, boundary: &str) -> Result<Vec<Part>> {
    let broken = |what: &str| Code::UnreadableBody.because(format!("the multipart body {what}"));
    let marker = format!("\r\n--{boundary}");
    let finder = memmem::Finder::new(&marker);
    // A marker counts only if its line ends there, after any padding, or the body does.
    let unpadded = |at: usize| at + body[at..].iter().take_while(|byte| b" \t".contains(byte)).count();
    let ends_line = |at: usize| body[at..].starts_with(b"--") || body[unpadded(at)..].starts_with(b"\r\n");
    let next_marker =
        |from: usize| finder.find_iter(&body[from..]).map(|at| from + at).find(|at| ends_line(at + marker.len()));
    let mut at = if body.starts_with(&marker.as_bytes()[2..]) {
        marker.len() - 2
    } else {
        next_marker(0).ok_or_else(|| broken("does not contain its boundary"))? + marker.len()
    };
    let mut parts = Vec::new();
    while !body[at..].starts_with(b"--") {
        if parts.len() == MOST_PARTS {
            refuse!(TooLarge, "a multipart body may have at most {MOST_PARTS} parts");
        }
        let end = next_marker(at).ok_or_else(|| broken("ends before its closing boundary"))?;
        let mut headers = [httparse::EMPTY_HEADER; 16];
        let part = body[unpadded(at)..end].strip_prefix(b"\r\n").unwrap_or_default();
        let Ok(httparse::Status::Complete((length, headers))) = httparse::parse_headers(part, &mut headers) else {
            return Err(broken("has a part with malformed headers"));
        };
        let [disposition, content_type] = ["content-disposition", "content-type"].map(|name| {
            let header = headers.iter().find(|header| header.name.eq_ignore_ascii_case(name));
            header.map(|header| String::from_utf8_lossy(header.value).into_owned()).unwrap_or_default()
        });
        let name = header_parameter(&disposition, "name").ok_or_else(|| broken("has a part without a name"))?;
        parts.push(Part { name: name.into(), content_type, content: body.slice_ref(&part[length..]) });
        at = end + marker.len();
    }
    Ok(parts)
}
