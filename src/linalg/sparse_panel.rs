//! Sparse rows packed for their products with other sparse rows: an inverted index, which lists the rows of each column.

use foldhash::HashMap;

use super::frame::Frame;
use super::matrix::Matrix;
use super::panel::STRIP;
use super::subset::Subset;
use crate::prelude::*;
use crate::util::simd::{self, vectorized};

/// A column is stored in full if at least one of this many rows has it, as frequent words are. SIMD then adds it faster than
/// its entries could be scattered. Speed only.
const FULL_COLUMN_RATIO: usize = 16;
/// An upper bound on the memory for each non-zero while a panel is built, and afterwards in its hash table and postings.
const BYTES_PER_ENTRY: usize = 48;
const BYTES_PER_COLUMN: usize = 40;

pub struct SparsePanel {
    /// Where each column that occurs is kept.
    columns: HashMap<u32, PackedColumn>,
    /// The full columns, each of `stride` values.
    full: Buffer<f32>,
    /// The `(row, value)` pairs of the other columns.
    postings: Buffer<(u32, f32)>,
    /// The number of rows, rounded up to whole strips.
    stride: usize,
    _columns_memory: Lease,
}

#[derive(Clone, Copy)]
enum PackedColumn {
    Full { index: u32 },
    Postings { start: u32, end: u32 },
}

impl SparsePanel {
    /// Packs the coordinates of the `points` in a `frame`.
    pub fn new(points: Subset, frame: &Frame, control: &Control) -> Result<Self> {
        let matrix = points.matrix;
        let entry_count: usize = points.rows.iter().map(|&row| matrix.span(row).len()).sum();
        if entry_count > u32::MAX as usize {
            refuse!(TooLarge, "{} sparse rows have {entry_count} non-zeros, which is too many", points.len());
        }
        let _building_memory = control.lease(BYTES_PER_ENTRY * entry_count)?;
        let (used_columns, by_row) = compacted(points, frame);
        let by_column = by_row.to_csc();

        let stride = points.len().next_multiple_of(STRIP);
        let _columns_memory = control.lease(BYTES_PER_COLUMN * used_columns.len())?;
        let mut columns = HashMap::with_capacity_and_hasher(used_columns.len(), Default::default());
        let mut full = Buffer::new(control);
        let mut postings = Buffer::new(control);
        for (column, entries) in used_columns.into_iter().zip(by_column.outer_iterator()) {
            let packed = if entries.nnz() * FULL_COLUMN_RATIO >= stride.max(FULL_COLUMN_RATIO * 4) {
                let start = full.len();
                full.resize(start + stride, 0.0)?;
                for (row, &value) in entries.iter() {
                    full[start + row] = value;
                }
                PackedColumn::Full { index: (start / stride) as u32 }
            } else {
                let start = postings.len() as u32;
                postings.extend(entries.iter().map(|(row, &value)| (row as u32, value)))?;
                PackedColumn::Postings { start, end: postings.len() as u32 }
            };
            columns.insert(column, packed);
        }
        full.shrink_to_fit();
        postings.shrink_to_fit();
        Ok(Self { columns, full, postings, stride, _columns_memory })
    }

    /// Replaces `products` by the dot product of a row with each packed one, padded with zeros to whole strips.
    pub fn multiply(&self, entries: &[(u32, f32)], products: &mut Vec<f32>) {
        products.clear();
        products.resize(self.stride, 0.0);
        let products = &mut products[..];
        vectorized!(simd::best(), {
            for &(column, weight) in entries {
                match self.columns.get(&column) {
                    Some(&PackedColumn::Full { index }) => {
                        let values = &self.full[index as usize * self.stride..][..self.stride];
                        for (product, value) in products.iter_mut().zip(values) {
                            *product += weight * value;
                        }
                    }
                    Some(&PackedColumn::Postings { start, end }) => {
                        for &(row, value) in &self.postings[start as usize..end as usize] {
                            products[row as usize] += weight * value;
                        }
                    }
                    None => {}
                }
            }
        });
    }
}

/// A sparse row in a frame.
pub struct FramedEntries {
    pub entries: Vec<(u32, f32)>,
    pub norm2: f32,
}

impl HeapSize for FramedEntries {
    fn heap_bytes(&self) -> usize {
        self.entries.heap_bytes()
    }
}

impl FramedEntries {
    pub fn new(matrix: &Matrix, row: u32, frame: &Frame) -> Self {
        let entries: Vec<_> = frame.entries(matrix, row).collect();
        let norm2 = entries.iter().map(|&(_, value)| f64::from(value).powi(2)).sum::<f64>() as f32;
        Self { entries, norm2 }
    }

    /// ‖x‖², reduced so that ‖x‖² + ‖y‖² − 2 x·y is a lower bound on the squared distance despite rounding.
    pub fn discounted_norm2(&self) -> f32 {
        self.norm2 * (1.0 - (self.entries.len() + 8) as f32 * f32::EPSILON)
    }
}

/// Returns the columns in which any of the `points` has an entry, in ascending order, and the points in a `frame` with only
/// those columns.
pub fn compacted(points: Subset, frame: &Frame) -> (Vec<u32>, sprs::CsMatI<f32, u32, usize>) {
    let mut starts = vec![0];
    let mut indices = Vec::new();
    let mut values = Vec::new();
    for &row in points.rows {
        for (column, value) in frame.entries(points.matrix, row) {
            indices.push(column);
            values.push(value);
        }
        starts.push(indices.len());
    }
    let mut used_columns = indices.clone();
    used_columns.sort_unstable();
    used_columns.dedup();
    let numbers: HashMap<u32, u32> = used_columns.iter().copied().zip(0..).collect();
    for index in &mut indices {
        *index = numbers[index];
    }
    let matrix = sprs::CsMatI::new((points.len(), used_columns.len()), starts, indices, values);
    (used_columns, matrix)
}
