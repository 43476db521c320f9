//! A request as it arrived, before any of it is read.

use bytes::Bytes;
use encoding_rs::Encoding;
use memchr::memmem;

use super::params::Params;
use super::table_options::encoding_named;
use crate::prelude::*;
use crate::read::format::{BINARY, Format};
use crate::read::{Compression, expand_if_compressed};

#[derive(Clone, PartialEq)]
pub enum Packaging {
    File {
        format: Format,
        charset: Option<&'static Encoding>,
    },
    Multipart {
        boundary: String,
    },
    /// The content is the first file of a folder, and these are the others.
    ParquetParts {
        further: Vec<Bytes>,
    },
}

impl Packaging {
    pub const UNKNOWN: Self = Self::File { format: Format::Unknown, charset: None };

    pub fn of_content_type(content_type: &str) -> Result<Self> {
        let media_type = content_type.split(';').next().unwrap_or("").trim().to_ascii_lowercase();
        if media_type == "multipart/form-data" {
            let boundary = header_parameter(content_type, "boundary").filter(|boundary| !boundary.is_empty());
            let Some(boundary) = boundary else {
                refuse!(UnreadableBody, "the multipart content type names no boundary")
            };
            return Ok(Self::Multipart { boundary: boundary.into() });
        }
        let Some(format) = Format::of_media_type(&media_type) else {
            refuse!(
                UnsupportedMediaType,
                "the content type {} is not one of application/json, application/x-ndjson, text/csv, text/tab-separated-values, \
                 text/plain, {}, application/octet-stream and multipart/form-data",
                quoted(&media_type),
                BINARY.iter().map(|format| format.media_types[0]).collect::<Vec<_>>().join(", ")
            );
        };
        Ok(Self::File { format, charset: charset_of(content_type) })
    }
}

/// An unknown charset, such as `binary`, is ignored.
fn charset_of(content_type: &str) -> Option<&'static Encoding> {
    encoding_named(header_parameter(content_type, "charset")?)
}

#[derive(Clone, PartialEq)]
pub struct RawRequest {
    /// From the query string or the flags.
    pub params: Params,
    pub packaging: Packaging,
    /// From `Content-Encoding`. Undeclared compression is recognised by its first bytes.
    pub compression: Option<Compression>,
    pub content: Bytes,
}

impl RawRequest {
    /// Takes the body, after any decompression. Of a multipart body it gives `points`, and the others join the parameters.
    pub fn main_file(&mut self, control: &Control) -> Result<MainFile> {
        let content = std::mem::take(&mut self.content);
        let declared = self.compression.map(|compression| compression.expand(&content, control));
        let content = expand_if_compressed(declared.unwrap_or(Ok(content))?, control)?;
        // Clients guess a part's type from its file name, so its content is the better guide.
        let file = |content| MainFile { content, format: Format::Unknown, charset: None, further_parts: Vec::new() };
        match &self.packaging {
            &Packaging::File { format, charset } => Ok(MainFile { format, charset, ..file(content) }),
            Packaging::ParquetParts { further } => Ok(MainFile { further_parts: further.clone(), ..file(content) }),
            Packaging::Multipart { boundary } => {
                let parts = split_multipart(&content, boundary)?.into_iter();
                let (points, others): (Vec<_>, Vec<_>) = parts.partition(|part| part.name == "points");
                others.into_iter().try_for_each(|part| self.params.add_loose(&part.name, part.content))?;
                match &points[..] {
                    // Blank but not empty, since an empty body is refused.
                    [] => Ok(file(Bytes::from_static(b" "))),
                    [part] => {
                        let content = expand_if_compressed(part.content.clone(), control)?;
                        Ok(MainFile { charset: charset_of(&part.content_type), ..file(content) })
                    }
                    _ => refuse!(InvalidOption, "`points` is given twice"),
                }
            }
        }
    }
}

/// The file that holds a request's points, or all its fields.
pub struct MainFile {
    pub content: Bytes,
    pub format: Format,
    pub charset: Option<&'static Encoding>,
    pub further_parts: Vec<Bytes>,
}

const MAX_PARTS: usize = 64;

struct Part {
    name: String,
    content_type: String,
    content: Bytes,
}

/// The value of `key` in a header such as `form-data; name="points"`.
fn header_parameter<'a>(header: &'a str, key: &str) -> Option<&'a str> {
    let mut quoted = false;
    let pieces = header.split(|character| {
        quoted ^= character == '"';
        character == ';' && !quoted
    });
    let mut pairs = pieces.filter_map(|piece| piece.split_once('='));
    pairs.find(|(name, _)| name.trim().eq_ignore_ascii_case(key)).map(|(_, value)| value.trim().trim_matches('"'))
}

/// Splits a `multipart/form-data` body in place. Streaming parsers copy each part, which for a large array is the
/// whole upload once more.
fn split_multipart(body: &Bytes, boundary: &str) -> Result<Vec<Part>> {
    let broken = |what: &str| Code::UnreadableBody.because(format!("the multipart body {what}"));
    let marker = format!("\r\n--{boundary}");
    let finder = memmem::Finder::new(&marker);
    // A marker counts only if "--" follows it, or a line end after optional padding.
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
        if parts.len() == MAX_PARTS {
            refuse!(TooLarge, "a multipart body may have at most {MAX_PARTS} parts");
        }
        let end = next_marker(at).ok_or_else(|| broken("ends before its closing boundary"))?;
        let mut headers = [httparse::EMPTY_HEADER; 16];
        let part = body[unpadded(at)..end].strip_prefix(b"\r\n").unwrap_or_default();
        let Ok(httparse::Status::Complete((length, headers))) = httparse::parse_headers(part, &mut headers) else {
            return Err(broken("has a part with malformed headers"));
        };
        let header = |name| {
            let header = headers.iter().find(|header| header.name.eq_ignore_ascii_case(name));
            header.map(|header| String::from_utf8_lossy(header.value).into_owned()).unwrap_or_default()
        };
        let disposition = header("content-disposition");
        let name = header_parameter(&disposition, "name").ok_or_else(|| broken("has a part without a name"))?;
        let content = body.slice_ref(&part[length..]);
        parts.push(Part { name: name.into(), content_type: header("content-type"), content });
        at = end + marker.len();
    }
    Ok(parts)
}
