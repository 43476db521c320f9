//! Groups rows into classes by their labels, and handles labels that differ only in spelling.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use foldhash::{HashMap, HashSet};
use unicode_normalization::{UnicodeNormalization, is_nfc};

use super::names::{Name, lease_name_table, normalize_name};
use crate::prelude::*;
use crate::util::control::LONG_TEXT_BYTES;

/// The maximum number of labels that the error for an unknown label lists.
const MAX_LISTED_LABELS: usize = 10;
/// The maximum number of groups, and of labels in each, that the `similar_labels` warning lists.
const MAX_LISTED_SIMILAR: usize = 5;
/// Longer labels are not checked for similarity, because the check copies each label several times.
const MAX_COMPARED_BYTES: usize = 1024;

/// The classes of a cloud, numbered in the order of their labels.
#[derive(Default)]
pub struct Labels {
    names: Buffer<Name>,
    /// The rows of each class. If no row has a label, this is `None` and `class_of_row` is empty.
    members: Option<Lists>,
    class_of_row: Buffer<Option<u32>>,
}

impl PartialEq for Labels {
    fn eq(&self, other: &Self) -> bool {
        *self.names == *other.names && *self.class_of_row == *other.class_of_row
    }
}

impl Labels {
    pub fn new<'a>(labels: impl Iterator<Item = Option<&'a Name>> + Clone, control: &Control) -> Result<Self> {
        let distinct = labels.clone().flatten().collect::<HashSet<_>>();
        if distinct.is_empty() {
            return Ok(Self::default());
        }
        let _memory = lease_name_table(2 * distinct.len(), control)?;
        control.check_copy_fits(distinct.iter().map(|name| name.heap_bytes()).sum())?;
        let mut names = distinct.into_iter().cloned().collect_deep_in(control)?;
        names.sort_unstable();
        let classes: HashMap<&Name, u32> = names.iter().zip(0..).collect();
        let class_of_row = labels.map(|label| Some(classes[label?])).collect_in(control)?;
        Self::of_classes(names, class_of_row, control)
    }

    /// `names` must be sorted, and each of their classes must have a row.
    pub fn of_classes(names: Buffer<Name>, class_of_row: Buffer<Option<u32>>, control: &Control) -> Result<Self> {
        if names.is_empty() {
            return Ok(Self::default());
        }
        let labelled = class_of_row.iter().zip(0..).filter_map(|(&class, row)| Some((class?, row)));
        Ok(Self { members: Some(Lists::grouped(names.len(), labelled, control)?), names, class_of_row })
    }

    /// Labels groups of rows 0, 1, … in decreasing order of size. Groups of equal size keep their order.
    pub fn by_size(group_of_row: impl Iterator<Item = u32> + Clone, control: &Control) -> Result<Self> {
        let count = group_of_row.clone().max().map_or(0, |last| last as usize + 1);
        let mut sizes = vec![0usize; count];
        for group in group_of_row.clone() {
            sizes[group as usize] += 1;
        }
        let mut groups: Vec<usize> = (0..count).collect();
        groups.sort_by_key(|&group| Reverse(sizes[group]));
        let mut names = vec![Name::Integer(0); count];
        for (group, number) in groups.into_iter().zip(0..) {
            names[group] = Name::Integer(number);
        }
        Self::new(group_of_row.map(|group| Some(&names[group as usize])), control)
    }

    pub fn class_count(&self) -> usize {
        self.names.len()
    }

    pub fn names(&self) -> &[Name] {
        &self.names
    }

    pub fn name(&self, class: usize) -> &Name {
        &self.names[class]
    }

    pub fn members(&self, class: usize) -> &[u32] {
        self.members.as_ref().map_or(&[], |members| members.get(class))
    }

    pub fn class_of(&self, row: u32) -> Option<usize> {
        self.class_of_row.get(row as usize).copied().flatten().map(|class| class as usize)
    }

    /// Returns a row's class and its index among that class's members. If there are no labels, every row is in class 0.
    pub fn membership(&self, row: u32) -> Option<(usize, usize)> {
        if self.class_count() == 0 {
            return Some((0, row as usize));
        }
        let class = self.class_of(row)?;
        Some((class, self.members(class).binary_search(&row).ok()?))
    }

    pub fn of_row(&self, row: u32) -> Option<&Name> {
        self.class_of(row).map(|class| self.name(class))
    }

    /// The class with this label, in any spelling that [`find_label`] tries.
    pub fn class_named(&self, label: &Name) -> Option<usize> {
        find_label(label, |label| self.names.binary_search(label).ok())
    }

    /// Like [`Self::class_named`], but an unknown label is an error.
    pub fn find(&self, label: &Name) -> Result<usize> {
        let Some(class) = self.class_named(label) else {
            let first = self.names.iter().take(MAX_LISTED_LABELS).map(Name::quoted).collect::<Vec<_>>().join(", ");
            let label = label.quoted();
            refuse!(InvalidData, "no point has the label {label}; the {} labels begin [{first}]", self.names.len());
        };
        Ok(class)
    }
}

/// Calls `search` with a label and, until it succeeds, with the label's spellings in other types and Unicode normal
/// forms.
pub fn find_label<T>(label: &Name, search: impl Fn(&Name) -> Option<T>) -> Option<T> {
    let search_text = |text: String| search(&Name::Text(text.into()));
    match (label.look_up(&search), label) {
        (None, Name::Text(text)) if !text.is_ascii() => {
            search_text(text.nfc().collect()).or_else(|| search_text(text.nfd().collect()))
        }
        (found, _) => found,
    }
}

/// Converts canonically equivalent labels to Unicode NFC, so that they form one class. A label that occurs in only one
/// form is left unchanged.
pub fn unify_spellings(labels: &mut [Option<Name>]) {
    let texts = || labels.iter().filter_map(|label| if let Some(Name::Text(text)) = label { Some(text) } else { None });
    let texts = || texts().filter(|text| text.len() < LONG_TEXT_BYTES);
    if texts().all(|text| text.is_ascii() || is_nfc(text)) {
        return;
    }
    let mut spellings = HashMap::<String, Vec<Box<str>>>::default();
    for text in texts().collect::<HashSet<_>>() {
        spellings.entry(text.nfc().collect()).or_default().push(text.clone());
    }
    let variants = spellings.iter().filter(|(_, forms)| forms.len() > 1);
    let composed: HashMap<&str, &str> =
        variants.flat_map(|(composed, forms)| forms.iter().map(move |text| (&text[..], &composed[..]))).collect();
    for label in labels {
        if let Some(Name::Text(text)) = label
            && let Some(&composed) = composed.get(&text[..])
        {
            *text = composed.into();
        }
    }
}

/// Warns of labels that differ only in letter case, spacing or type.
pub fn similar_labels<'a>(distinct: impl IntoIterator<Item = &'a Name>) -> Option<Warning> {
    let problem = "these labels differ only in letter case, spacing or type, and are separate classes";
    Some(Warning::new("similar_labels", format!("{problem}: {}", list_similar_names(distinct)?)))
}

/// Lists the first groups of names that differ only in letter case, spacing or type.
pub fn list_similar_names<'a>(distinct: impl IntoIterator<Item = &'a Name>) -> Option<String> {
    let mut groups = BTreeMap::<String, Vec<String>>::new();
    for name in distinct.into_iter().filter(|name| name.heap_bytes() < MAX_COMPARED_BYTES) {
        let shown = if let Name::Text(text) = name { quoted(&text.nfc().collect::<String>()) } else { name.quoted() };
        groups.entry(normalize_name(&name.to_string().nfkc().collect::<String>())).or_default().push(shown);
    }
    let similar = groups.values().filter(|group| group.len() > 1).take(MAX_LISTED_SIMILAR);
    let listed: Vec<String> = similar.map(|group| group[..group.len().min(MAX_LISTED_SIMILAR)].join(" and ")).collect();
    (!listed.is_empty()).then(|| listed.join("; "))
}
