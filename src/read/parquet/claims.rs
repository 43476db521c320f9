//! Reads the sizes that a Parquet file's footer and page headers declare, so that they can be checked and leased before
//! the parquet crate allocates by them. Both are encoded in Thrift's compact protocol, with the field ids of
//! `parquet.thrift`.

use crate::prelude::*;
use crate::read::parsing::{damaged, footer_before};

/// The maximum nesting depth of Thrift values and of the schema.
const MAX_DEPTH: usize = 32;
/// The field ids of `FileMetaData.row_groups`, `RowGroup.columns` and `ColumnChunk.meta_data`.
const COLUMN_METADATA: [i64; 3] = [4, 1, 3];
/// The last field of `ColumnMetaData` before its statistics and indexes.
const LAST_NEEDED_FIELD: i64 = 11;
/// The encoding in which a string shares a prefix with the previous one.
const DELTA_BYTE_ARRAY: i64 = 7;

// The type codes of the compact protocol.
const TRUE: u8 = 1;
const FALSE: u8 = 2;
const BYTE: u8 = 3;
const I16: u8 = 4;
const I32: u8 = 5;
const I64: u8 = 6;
const DOUBLE: u8 = 7;
const BINARY: u8 = 8;
const LIST: u8 = 9;
const SET: u8 = 10;
const STRUCT: u8 = 12;

pub fn damaged_parquet(cause: impl std::fmt::Display) -> Error {
    damaged("Parquet", cause)
}

/// Walks a Thrift struct without building it.
struct Thrift<'a, F> {
    rest: &'a [u8],
    /// The field ids from the root to the current value.
    path: Vec<i64>,
    /// Called with the path and value of each integer, and with the path and length of each string.
    on_value: F,
    /// The number of structs seen.
    structs: usize,
    /// For each column in a footer, the header of its first field after [`LAST_NEEDED_FIELD`], as an offset from the
    /// end.
    statistics_offsets: Vec<usize>,
}

impl<'a, F: FnMut(&[i64], i64)> Thrift<'a, F> {
    /// Walks the struct at the start of `content`. Returns `None` if it is malformed.
    fn walk(content: &'a [u8], on_value: F) -> Option<Self> {
        let mut thrift = Self { rest: content, path: Vec::new(), on_value, structs: 0, statistics_offsets: Vec::new() };
        thrift.value(STRUCT, 0)?;
        Some(thrift)
    }

    fn skip(&mut self, bytes: usize) -> Option<&'a [u8]> {
        self.rest.split_off(..bytes)
    }

    /// Reads a varint.
    fn unsigned(&mut self) -> Option<u64> {
        let length = self.rest.iter().take(10).position(|&byte| byte < 128)? + 1;
        Some(self.skip(length)?.iter().rev().fold(0, |value, byte| value << 7 | u64::from(byte & 127)))
    }

    /// Reads a zigzag-encoded varint.
    fn signed(&mut self) -> Option<i64> {
        self.unsigned().map(|value| (value >> 1) as i64 ^ -((value & 1) as i64))
    }

    fn value(&mut self, kind: u8, depth: usize) -> Option<()> {
        match kind {
            _ if depth > MAX_DEPTH => return None,
            TRUE | FALSE | BYTE => drop(self.skip(1)?),
            I16 | I32 | I64 => {
                let value = self.signed()?;
                (self.on_value)(&self.path, value);
            }
            DOUBLE => drop(self.skip(8)?),
            BINARY => {
                let length = self.unsigned()?;
                self.skip(length as usize)?;
                (self.on_value)(&self.path, length as i64);
            }
            LIST | SET => {
                // The header has the length in its high four bits, or 15 if a varint follows, and the item type in the
                // rest.
                let head = self.skip(1)?[0];
                let count = if head >> 4 == 15 { self.unsigned()? } else { (head >> 4).into() };
                for _ in 0..count {
                    self.value(head & 15, depth + 1)?;
                }
            }
            STRUCT => {
                let mut id = 0i64;
                self.structs += 1;
                while let head @ 1.. = self.skip(1)?[0] {
                    let previous = id;
                    id = if head >> 4 == 0 { self.signed()? } else { id.checked_add((head >> 4).into())? };
                    if self.path == COLUMN_METADATA && head >> 4 > 0 && (previous..id).contains(&LAST_NEEDED_FIELD) {
                        self.statistics_offsets.push(self.rest.len() + 1);
                    }
                    self.path.push(id);
                    // A boolean field has its value in its header.
                    if !matches!(head & 15, TRUE | FALSE) {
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
    footer_before(content, b"PAR1").ok_or_else(|| damaged_parquet("it does not end in a footer"))
}

/// Returns the `footer` with each column's statistics fields renumbered, so that the parquet crate skips them as
/// unknown. Some writers give one of those fields a non-standard type.
pub fn without_statistics(footer: &[u8]) -> Vec<u8> {
    let mut changed = footer.to_vec();
    for rest in Thrift::walk(footer, |_, _| {}).map_or(Vec::new(), |thrift| thrift.statistics_offsets) {
        // The high four bits of a field's header hold the difference from the previous field id.
        changed[footer.len() - rest] |= 0xF0;
    }
    changed
}

/// An upper bound on the memory for parsing a `footer`. Fails if its schema is deep enough to overflow the stack.
pub fn footer_bytes(footer: &[u8]) -> Result<usize> {
    // For each open group of the schema, the number of children still to come.
    let mut open = Vec::<i64>::new();
    let mut is_valid = true;
    // Field 2 is the list of schema elements. In each, field 4 is the name and field 5 the number of children.
    let on_field = |path: &[i64], value: i64| match path {
        [2, 4] => {
            while open.pop_if(|remaining| *remaining == 0).is_some() {}
            if let Some(remaining) = open.last_mut() {
                *remaining -= 1;
            }
        }
        [2, 5] if open.len() < MAX_DEPTH && (0..=footer.len() as i64).contains(&value) => open.push(value),
        [2, 5] => is_valid = false,
        _ => {}
    };
    let structs = Thrift::walk(footer, on_field).ok_or_else(|| damaged_parquet("its footer is malformed"))?.structs;
    if !is_valid {
        return Err(damaged_parquet("its schema is malformed, or nested too deeply"));
    }
    Ok(3 * footer.len() + 256 * structs)
}

/// The sizes that the pages of one column chunk declare.
#[derive(Default)]
pub struct PageClaims {
    pub uncompressed_bytes: u64,
    pub max_page_bytes: usize,
    pub max_page_values: usize,
    pub dictionary_bytes: usize,
    /// The maximum over the pages of the mean memory that one decoded value keeps alive.
    pub bytes_per_value: usize,
}

/// Summarises the page headers of one column in one row group.
pub fn pages(mut rest: &[u8]) -> Result<PageClaims> {
    let mut claims = PageClaims::default();
    while !rest.is_empty() {
        let [mut uncompressed, mut compressed, mut values, mut entries] = [0usize; 4];
        let mut shares_prefixes = false;
        // In `PageHeader`, fields 2 and 3 are the sizes. Fields 5 and 8 are the two kinds of data page header, and
        // field 7 is the dictionary page header. Each of those starts with its number of values.
        let on_field = |path: &[i64], value: i64| match path {
            [5, 2] | [8, 4] => shares_prefixes = value == DELTA_BYTE_ARRAY,
            [2] => uncompressed = value as usize,
            [3] => compressed = value as usize,
            [5 | 8, 1] => values = value as usize,
            [7, 1] => entries = value as usize,
            _ => {}
        };
        let after = Thrift::walk(rest, on_field).map(|thrift| thrift.rest).and_then(|page| page.get(compressed..));
        let is_valid = uncompressed.max(values) <= i32::MAX as usize && entries <= uncompressed.saturating_mul(8);
        rest = match after {
            Some(after) if is_valid => after,
            _ => return Err(damaged_parquet("a page's header is malformed")),
        };
        claims.uncompressed_bytes += uncompressed as u64;
        claims.max_page_bytes = claims.max_page_bytes.max(uncompressed);
        // With shared prefixes a repeated string takes no space, so every value may be as long as the whole page.
        let bytes_per_value =
            if shares_prefixes { uncompressed } else { uncompressed.checked_div(values).unwrap_or(0) };
        claims.bytes_per_value = claims.bytes_per_value.max(bytes_per_value);
        claims.max_page_values = claims.max_page_values.max(values);
        claims.dictionary_bytes += if entries > 0 { uncompressed + 32 * entries } else { 0 };
    }
    Ok(claims)
}
