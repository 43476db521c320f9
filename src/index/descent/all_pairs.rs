//! Every pair of codes, for clouds that are small or have no structure to search by.

use rayon::prelude::*;

use super::candidates::{Candidates, Offered, Pairs, Workspace};
use crate::control::Control;
use crate::error::Result;
use crate::linalg::byte_panel::CodeMatrix;
use crate::simd;

/// The bytes in a block of codes that stays in the second-level cache.
const BLOCK_BYTES: usize = 256 << 10;

pub fn block_length(codes: &CodeMatrix) -> usize {
    (BLOCK_BYTES / codes.columns() / 32 * 32).clamp(32, 512)
}

/// Every pair, multiplied once for both its ends. `order` lists the points.
pub fn compare_all(codes: &CodeMatrix, lists: &Candidates, order: &[u32], control: &Control) -> Result<()> {
    let blocks: Vec<&[u32]> = order.chunks(block_length(codes)).collect();
    // Within the blocks first, which sets limits that few of the other pairs pass.
    for offered in [Offered::ToRows, Offered::BothWays] {
        blocks.par_iter().enumerate().with_max_len(1).try_for_each_init(
            Workspace::default,
            |work, (at, &columns)| {
                let _memory = control.lease(CodeMatrix::bytes(columns.len(), codes.columns()))?;
                work.panel.refill(simd::best(), codes, columns);
                // Around the circle, each block meets the half of the others that follows it.
                let ahead = (blocks.len() - usize::from(2 * at >= blocks.len())) / 2;
                for step in if offered == Offered::ToRows { 0..=0 } else { 1..=ahead } {
                    let rows = blocks[(at + step) % blocks.len()];
                    lists.offer(Pairs { codes, rows, lists: rows, columns }, offered, work);
                    control.check()?;
                }
                control.advance(if offered == Offered::ToRows { 0 } else { columns.len() })
            },
        )?;
    }
    Ok(())
}
