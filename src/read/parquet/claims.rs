//! What a file's footer and page headers claim, read before the library allocates on their word.
//! Both are in Thrift's compact protocol.

use crate::prelude::*;
use crate::read::parsing::damaged;

const DEEPEST: usize = 32;
/// The path to a column's metadata in the footer, and the last of its fields before the statistics and indices.
const COLUMN_METADATA: [i64; 3] = [4, 1, 3];
const LAST_NEEDED_FIELD: i64 = 11;
const DELTA_BYTE_ARRAY: i64 = 7;

pub fn broken(cause: impl std::fmt::Display) -> Error {
    damaged("Parquet", cause)
}

struct Thrift<'a, F> {
    rest: &'a [u8],
    /// The ids of the fields that lead here.
    path: Vec<i64>,
    /// Is called with the path of each integer and its value, and of each string and its length.
    found: F,
    structs: usize,
    /// For each column of a footer: the length of the rest at the header of its first field beyond [`LAST_NEEDED_FIELD`].
    needless_fields: Vec<usize>,
}

impl<'a, F: FnMut(&[i64], i64)> Thrift<'a, F> {
    /// Walks one struct.
    fn walk(content: &'a [u8], found: F) -> Option<Self> {
        let mut thrift = Self { rest: content, path: Vec::new(), found, structs: 0, needless_fields: Vec::new() };
        thrift.value(12, 0).map(|()| thrift)
    }

    fn skip(&mut self, bytes: usize) -> Option<&'a [u8]> {
        self.rest.split_off(..bytes)
    }

    fn unsigned(&mut self) -> Option<u64> {
        let length = self.rest.iter().take(10).position(|&byte| byte < 128)? + 1;
        Some(self.skip(length)?.iter().rev().fold(0, |value, byte| value << 7 | u64::from(byte & 127)))
    }

    fn signed(&mut self) -> Option<i64> {
        self.unsigned().map(|value| (value >> 1) as i64 ^ -((value & 1) as i64))
    }

    fn value(&mut self, kind: u8, depth: usize) -> Option<()> {
        // The compact protocol's types: booleans and bytes, integers, doubles, strings, lists and sets, and structs.
        match kind {
            _ if depth > DEEPEST => return None,
            1..=3 => drop(self.skip(1)?),
            4..=6 => {
                let value = self.signed()?;
                (self.found)(&self.path, value);
            }
            7 => drop(self.skip(8)?),
            8 => {
                let length = self.unsigned()?;
                self.skip(length as usize)?;
                (self.found)(&self.path, length as i64);
            }
            9 | 10 => {
                let head = self.skip(1)?[0];
                let count = if head >> 4 == 15 { self.unsigned()? } else { (head >> 4).into() };
                (0..count).try_for_each(|_| self.value(head & 15, depth + 1))?;
            }
            12 => {
                let mut id = 0i64;
                self.structs += 1;
                while let head @ 1.. = self.skip(1)?[0] {
                    let previous = id;
                    id = if head >> 4 == 0 { self.signed()? } else { id.checked_add((head >> 4).into())? };
                    if self.path == COLUMN_METADATA && head >> 4 > 0 && (previous..id).contains(&LAST_NEEDED_FIELD) {
                        self.needless_fields.push(self.rest.len() + 1);
                    }
                    self.path.push(id);
                    // A boolean field has its value in its header.
                    if !matches!(head & 15, 1 | 2) {
                        self.value(head & 15, depth + 1)?;
                    }
                    self.path.pop();
                }
            }
            _ => return None,
        }
        Some(())
    }
}

pub fn footer(content: &[u8]) -> Result<&[u8]> {
    let split = content.strip_suffix(b"PAR1").and_then(<[u8]>::split_last_chunk);
    let footer = split
        .and_then(|(before, length)| before.get(before.len().checked_sub(u32::from_le_bytes(*length) as usize)?..));
    footer.ok_or_else(|| broken("it does not end in a footer"))
}

/// The `footer` with each column's statistics renumbered, so that the library skips them. Some writers give one of those
/// fields another type than it has in the standard.
pub fn without_statistics(footer: &[u8]) -> Vec<u8> {
    let mut changed = footer.to_vec();
    for rest in Thrift::walk(footer, |_, _| {}).map_or(Vec::new(), |thrift| thrift.needless_fields) {
        // The upper half of a field's header is the step from the last field's number.
        changed[footer.len() - rest] |= 0xF0;
    }
    changed
}

/// The memory that parsing a `footer` takes. Refuses a schema that would overflow the stack.
pub fn footer_bytes(footer: &[u8]) -> Result<usize> {
    // The children that each open group of the schema still waits for.
    let mut open = Vec::<i64>::new();
    let mut is_sound = true;
    // Field 2 lists the schema's elements. Of each, 4 is its name and 5 its number of children.
    let note = |path: &[i64], value: i64| match path {
        [2, 4] => {
            while open.pop_if(|left| *left == 0).is_some() {}
            open.last_mut().into_iter().for_each(|left| *left -= 1);
        }
        [2, 5] if open.len() < DEEPEST && (0..=footer.len() as i64).contains(&value) => open.push(value),
        [2, 5] => is_sound = false,
        _ => {}
    };
    let structs = Thrift::walk(footer, note).ok_or_else(|| broken("its footer is malformed"))?.structs;
    if !is_sound {
        return Err(broken("its schema is malformed, or nested too deeply"));
    }
    Ok(3 * footer.len() + 256 * structs)
}

#[derive(Default)]
pub struct PageClaims {
    pub unpacked_bytes: u64,
    pub largest_page: usize,
    pub most_values: usize,
    pub dictionary_bytes: usize,
    /// The most memory that a decoded value keeps alive, on average over its page.
    pub bytes_a_value: usize,
}

/// Sums up the page headers of one column in one row group.
pub fn pages(mut rest: &[u8]) -> Result<PageClaims> {
    let mut claims = PageClaims::default();
    while !rest.is_empty() {
        let [mut unpacked, mut packed, mut values, mut entries] = [0usize; 4];
        let mut shares_prefixes = false;
        let note = |path: &[i64], value: i64| match path {
            [5, 2] | [8, 4] => shares_prefixes = value == DELTA_BYTE_ARRAY,
            [2] => unpacked = value as usize,
            [3] => packed = value as usize,
            [5 | 8, 1] => values = value as usize,
            [7, 1] => entries = value as usize,
            _ => {}
        };
        let after = Thrift::walk(rest, note).map(|thrift| thrift.rest).and_then(|page| page.get(packed..));
        let is_sound = unpacked.max(values) <= i32::MAX as usize && entries <= unpacked.saturating_mul(8);
        rest = after.filter(|_| is_sound).ok_or_else(|| broken("a page's header is malformed"))?;
        claims.unpacked_bytes += unpacked as u64;
        claims.largest_page = claims.largest_page.max(unpacked);
        // A text that repeats the one before takes no room in its page, and may be as long as all of that.
        let bytes_a_value = if shares_prefixes { unpacked } else { unpacked.checked_div(values).unwrap_or(0) };
        claims.bytes_a_value = claims.bytes_a_value.max(bytes_a_value);
        claims.most_values = claims.most_values.max(values);
        claims.dictionary_bytes += if entries > 0 { unpacked + 32 * entries } else { 0 };
    }
    Ok(claims)
}
