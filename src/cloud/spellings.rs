//! Labels that are, or look like, one label spelled in several ways.

use std::collections::BTreeMap;

use foldhash::{HashMap, HashSet};
use unicode_normalization::{UnicodeNormalization, is_nfc};

use super::names::{Labels, Name};
use super::table_shape::fold;
use crate::error::{Warning, quoted};

/// Gives labels that Unicode holds to be the same text one spelling. A lone spelling stays as it came.
pub fn unify(labels: &mut [Option<Name>]) {
    let texts = || labels.iter().filter_map(|label| if let Some(Name::Text(text)) = label { Some(text) } else { None });
    if texts().all(|text| text.is_ascii() || is_nfc(text)) {
        return;
    }
    let mut spellings = HashMap::<String, Vec<Box<str>>>::default();
    texts()
        .collect::<HashSet<_>>()
        .into_iter()
        .for_each(|text| spellings.entry(text.nfc().collect()).or_default().push(text.clone()));
    let several = spellings.iter().filter(|(_, own)| own.len() > 1);
    let composed: HashMap<&str, &str> =
        several.flat_map(|(composed, own)| own.iter().map(move |text| (&text[..], &composed[..]))).collect();
    for label in labels {
        if let Some(Name::Text(text)) = label
            && let Some(&composed) = composed.get(&text[..])
        {
            *text = composed.into();
        }
    }
}

/// Warns of labels that differ only in letter case, spacing or type.
pub fn similar(labels: &Labels) -> Option<Warning> {
    let mut groups = BTreeMap::<String, Vec<String>>::new();
    for name in labels.names() {
        groups
            .entry(fold(&name.to_string().nfkc().collect::<String>()))
            .or_default()
            .push(if let Name::Text(text) = name { quoted(&text.nfc().collect::<String>()) } else { name.quoted() });
    }
    let groups: Vec<String> = groups
        .values()
        .filter(|group| group.len() > 1)
        .take(5)
        .map(|group| group[..group.len().min(5)].join(" and "))
        .collect();
    let message = format!(
        "these labels differ only in letter case, spacing or type, and are separate classes: {}",
        groups.join("; ")
    );
    (!groups.is_empty()).then(|| Warning::new("similar_labels", message))
}
