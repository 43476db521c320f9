//! A request as it was received, before its body is parsed.

use bytes::Bytes;
use encoding_rs::Encoding;

use super::media_type::parse_media_type;
use super::multipart::split_multipart;
use super::params::Params;
use super::table_options::encoding_named;
use crate::prelude::*;
use crate::read::format::{BINARY, Format};
use crate::read::{Compression, decompress_if_compressed};

/// How the request's content is divided into files.
#[derive(Clone, PartialEq)]
pub enum Packaging {
    File {
        format: Format,
        charset: Option<&'static Encoding>,
    },
    Multipart {
        boundary: String,
    },
    /// A folder of Parquet files. The request's content is the first file.
    ParquetParts {
        other_files: Vec<Bytes>,
    },
}

impl Packaging {
    pub const UNKNOWN: Self = Self::File { format: Format::Unknown, charset: None };

    pub fn of_content_type(content_type: &str) -> Result<Self> {
        let parsed = parse_media_type(content_type);
        if let Some(multipart) = &parsed
            && multipart.matches("multipart", "form-data")
        {
            return match multipart.get_parameter("boundary") {
                None | Some("") => refuse!(UnreadableBody, "the multipart content type names no boundary"),
                Some(boundary) => Ok(Self::Multipart { boundary: boundary.into() }),
            };
        }
        let media_type = match parsed {
            Some(parsed) => format!("{}/{}", parsed.type_, parsed.subtype),
            // This is empty if the request has no `Content-Type`, and otherwise is only quoted in the error below.
            None => content_type.trim().to_ascii_lowercase(),
        };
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

/// Returns the encoding that the `charset` parameter names. An unknown one, such as `binary`, is ignored.
fn charset_of(content_type: &str) -> Option<&'static Encoding> {
    encoding_named(parse_media_type(content_type)?.get_parameter("charset")?)
}

#[derive(Clone, PartialEq)]
pub struct RawRequest {
    /// The parameters from the query string or the command-line flags.
    pub params: Params,
    pub packaging: Packaging,
    /// The compression that `Content-Encoding` declares. Undeclared compression is detected by its magic bytes.
    pub compression: Option<Compression>,
    pub content: Bytes,
}

impl RawRequest {
    /// Takes the body and decompresses it. For a multipart body, this returns the `points` part and adds the other
    /// parts to the parameters.
    pub fn main_file(&mut self, control: &Control) -> Result<MainFile> {
        let mut content = std::mem::take(&mut self.content);
        if let Some(compression) = self.compression {
            content = compression.expand(&content, control)?;
        }
        let content = decompress_if_compressed(content, control)?;
        let file = |content| MainFile {
            content,
            format: Format::Unknown,
            charset: None,
            additional_parts: Vec::new(),
            is_part: false,
        };
        match &self.packaging {
            &Packaging::File { format, charset } => Ok(MainFile { format, charset, ..file(content) }),
            Packaging::ParquetParts { other_files } => {
                Ok(MainFile { additional_parts: other_files.clone(), ..file(content) })
            }
            Packaging::Multipart { boundary } => {
                let parts = split_multipart(&content, boundary)?.into_iter();
                let (points, others): (Vec<_>, Vec<_>) = parts.partition(|part| part.name == "points");
                for part in others {
                    self.params.add_untyped(&part.name, part.content)?;
                }
                match &points[..] {
                    // An empty body is an error, so a body without points is represented by a blank one.
                    [] => Ok(file(Bytes::from_static(b" "))),
                    // Clients guess a part's media type from its file name, so the format is detected from the content.
                    [part] => {
                        let content = decompress_if_compressed(part.content.clone(), control)?;
                        Ok(MainFile { charset: charset_of(&part.content_type), is_part: true, ..file(content) })
                    }
                    _ => refuse!(InvalidOption, "`points` is given twice"),
                }
            }
        }
    }
}

/// The file that holds a request's points, or a JSON object with all of its fields.
pub struct MainFile {
    pub content: Bytes,
    pub format: Format,
    pub charset: Option<&'static Encoding>,
    /// The remaining files of a Parquet folder.
    pub additional_parts: Vec<Bytes>,
    /// Whether it was sent as the part `points`.
    pub is_part: bool,
}
