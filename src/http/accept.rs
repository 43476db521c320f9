//! Content negotiation by the `Accept` and `Accept-Encoding` headers (RFC 9110, section 12).

use std::cmp::Reverse;

use axum::http::{HeaderMap, HeaderName, header};
use data_url::mime::Mime;

use crate::request::{parse_media_type, parse_token_with_parameters};

/// How strongly the client prefers a media type. The fields are compared in order, and the greater value wins.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Preference {
    quality: u32,
    specificity: Specificity,
    /// The index of the matching range in the header. An earlier range wins a tie.
    index: Reverse<usize>,
}

/// The three kinds of media range: `*/*`, `text/*` and `text/csv`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Specificity {
    AnyType,
    AnySubtype,
    Exact,
}

/// Returns the offered media type that the client prefers, or `None` if it accepts none. The earlier offer wins a tie.
pub fn preferred_media_type(headers: &HeaderMap, offers: &[&'static str]) -> Option<&'static str> {
    let ranges: Vec<Mime> = list_items(headers, header::ACCEPT).filter_map(parse_media_type).collect();
    let acceptable = offers.iter().filter_map(|&offer| Some((offer, preference_for(offer, &ranges)?)));
    acceptable.min_by_key(|&(_, preference)| Reverse(preference)).map(|(offer, _)| offer)
}

/// Whether the client lists gzip with a nonzero quality. A wildcard does not count.
pub fn accepts_gzip(headers: &HeaderMap) -> bool {
    let mut codings = list_items(headers, header::ACCEPT_ENCODING).filter_map(parse_token_with_parameters);
    codings.find(|coding| coding.subtype == "gzip").is_some_and(|gzip| quality(&gzip) > 0)
}

pub fn list_items(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = &str> {
    let values = headers.get_all(name).into_iter().filter_map(|value| value.to_str().ok());
    values.flat_map(|value| value.split(','))
}

/// An offer takes the quality of the most specific range that matches it. Parameters other than `q` are ignored, so
/// `text/csv; charset=utf-8` asks for CSV.
fn preference_for(offer: &str, ranges: &[Mime]) -> Option<Preference> {
    let offer = parse_media_type(offer)?;
    let matching = ranges.iter().enumerate().filter_map(|(index, range)| {
        Some(Preference { quality: quality(range), specificity: specificity(range, &offer)?, index: Reverse(index) })
    });
    let most_specific = matching.max_by_key(|preference| (preference.specificity, preference.index));
    most_specific.filter(|preference| preference.quality > 0)
}

/// Returns `None` if the range does not match the offer.
fn specificity(range: &Mime, offer: &Mime) -> Option<Specificity> {
    if range.matches(&offer.type_, &offer.subtype) {
        Some(Specificity::Exact)
    } else if range.matches(&offer.type_, "*") {
        Some(Specificity::AnySubtype)
    } else if range.matches("*", "*") {
        Some(Specificity::AnyType)
    } else {
        None
    }
}

/// The `q` parameter in thousandths. It defaults to 1.
fn quality(item: &Mime) -> u32 {
    let q: f32 = item.get_parameter("q").and_then(|q| q.parse().ok()).unwrap_or(1.0);
    (q.clamp(0.0, 1.0) * 1000.0) as u32
}
