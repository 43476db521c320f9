//! Content negotiation (RFC 9110).

use axum::http::{HeaderMap, HeaderName};

/// The offer with the highest q-value in the header `name`. Each offer takes the q-value of the most specific entry
/// that covers it. Ties go to the more specific entry, then to the earlier entry, then to the earlier offer.
pub fn preferred(headers: &HeaderMap, name: HeaderName, offers: &[&'static str]) -> Option<&'static str> {
    let values = headers.get_all(name).into_iter().filter_map(|value| value.to_str().ok());
    let entries = values.flat_map(|value| value.split(','));
    let entries: Vec<String> = entries.map(|entry| entry.replace([' ', '\t'], "").to_ascii_lowercase()).collect();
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
        covering.max_by_key(|&(_, specificity, order)| (specificity, order)).filter(|&(weight, ..)| weight > 0)
    };
    let acceptable = offers.iter().rev().filter_map(|&offer| Some((merit(offer)?, offer)));
    acceptable.max_by_key(|&(merit, _)| merit).map(|(_, offer)| offer)
}
