//! Parses media types, and other header values that have the same `value; name=value` syntax.

use data_url::mime::Mime;

/// The maximum length of a header value that is parsed; the rest is ignored. The library's time is quadratic in the
/// number of parameters.
const MAX_PARSED_BYTES: usize = 4096;

/// Parses a value such as `text/csv; charset=utf-8`. Malformed parameters are skipped, as browsers skip them.
pub fn parse_media_type(text: &str) -> Option<Mime> {
    text[..text.floor_char_boundary(MAX_PARSED_BYTES)].parse().ok()
}

/// Parses a value that starts with a single token, such as `gzip; q=0.5` or `form-data; name="points"`. The token
/// becomes the subtype of the result.
pub fn parse_token_with_parameters(text: &str) -> Option<Mime> {
    parse_media_type(&format!("token/{}", text.trim_start()))
}
