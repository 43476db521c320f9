//! Chooses among the forms of an answer, as RFC 9110 has it.

use axum::http::{HeaderMap, HeaderName};

/// The one of `offers` that the header weighs highest, each by the most specific entry that covers it. Of
/// equals, the one that is named more specifically, and then earlier.
pub fn preferred(headers: &HeaderMap, name: HeaderName, offers: &[&'static str]) -> Option<&'static str> {
    let values = headers.get_all(name).into_iter().filter_map(|value| value.to_str().ok());
    let entries: Vec<String> = values
        .flat_map(|value| value.split(','))
        .map(|entry| entry.replace([' ', '\t'], "").to_ascii_lowercase())
        .collect();
    let merit = |offer: &str| {
        let covering = entries.iter().enumerate().filter_map(|(at, entry)| {
            let mut pieces = entry.split(';');
            let specificity = match pieces.next()? {
                range if range == offer => 2,
                "*/*" if offer.contains('/') => 0,
                range => range.strip_suffix("/*").filter(|kind| offer.split('/').next() == Some(kind)).map(|_| 1)?,
            };
            let weight = pieces.find_map(|piece| piece.strip_prefix("q=")?.parse().ok()).unwrap_or(1.0f32);
            Some(((weight.clamp(0.0, 1.0) * 1000.0) as u32, specificity, std::cmp::Reverse(at)))
        });
        covering.max_by_key(|merit| (merit.1, merit.2)).filter(|merit| merit.0 > 0)
    };
    offers
        .iter()
        .rev()
        .filter_map(|&offer| Some((merit(offer)?, offer)))
        .max_by_key(|found| found.0)
        .map(|found| found.1)
}
