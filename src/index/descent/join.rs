//! The local join of NN-descent (Dong, Charikar and Li, 2011).
//!
//! For each point, its neighbours and reverse neighbours are compared with each other, as one dense block of rows and
//! columns. As in the paper's incremental search, a pair is skipped if both of its links are old, that is, took part in
//! an earlier round. A link is stored as `point << 1 | OLD`, with the [`OLD`] bit clear while it is new.

use super::candidates::{CodeGraph, OLD, OfferMode, Workspace};
use crate::linalg::panel::STRIP;
use crate::prelude::*;
use crate::util::simd;

/// The link in an empty slot of a list.
const UNUSED: u32 = u32::MAX;

/// Runs one round on the first `width` links of each list. Points are visited in `order`.
pub fn local_join(
    CodeGraph { codes, lists }: &CodeGraph,
    width: usize,
    order: &[u32],
    control: &Control,
) -> Result<()> {
    let links = lists.take_links(width, control)?;
    let reverse = ReverseLinks::new(&links, width, control)?;
    let max_columns = width.next_multiple_of(STRIP) + STRIP;
    let batch = |points: &[u32]| {
        let mut work = Workspace::new(codes, &[], control)?;
        let mut block = JoinBlock::default();
        let mut next = JoinBlock::default();
        let gather = |point: u32, block: &mut JoinBlock| {
            block.gather(point, &links[point as usize * width..][..width], reverse.get(point), max_columns);
            block.columns.iter().for_each(|&column| codes.prefetch(column));
        };
        gather(points[0], &mut next);
        for index in 0..points.len() {
            // The next block is gathered one step early, so that its codes are prefetched in time.
            std::mem::swap(&mut block, &mut next);
            if let Some(&point) = points.get(index + 1) {
                gather(point, &mut next);
            }
            let JoinBlock { columns, new_column_count, new_rows, old_rows, .. } = &block;
            work.panel.refill(simd::best(), codes, columns)?;
            for (rows, columns) in [(new_rows, &columns[..]), (old_rows, &columns[..*new_column_count])] {
                lists.offer(rows, rows, columns, OfferMode::ToRows, &mut work);
            }
        }
        control.advance(points.len())
    };
    order.par_chunks(256).par_try_for_each(batch)
}

/// The neighbours and reverse neighbours of one point. Each is a row, whose list is improved. Only a limited number are
/// also columns, which are offered to the rows, so that the cost of a hub is not quadratic.
#[derive(Default)]
struct JoinBlock {
    /// The `new_column_count` new columns, followed by the old ones.
    columns: Vec<u32>,
    new_column_count: usize,
    new_rows: Vec<u32>,
    old_rows: Vec<u32>,
    old_columns: Vec<u32>,
}

impl JoinBlock {
    /// Fills the block from the `forward` and `reverse` links of `centre`. A mutual neighbour is taken once.
    fn gather(&mut self, centre: u32, forward: &[u32], reverse: &[u32], max_columns: usize) {
        let Self { columns, new_column_count, new_rows, old_rows, old_columns } = self;
        for list in [&mut *columns, new_rows, old_rows, old_columns] {
            list.clear();
        }
        simd::vectorized!(simd::best(), {
            let is_mutual = |link: u32| forward.iter().fold(false, |found, other| found | (other >> 1 == link >> 1));
            let all =
                forward.iter().filter(|&&link| link != UNUSED).chain(reverse.iter().filter(|&&link| !is_mutual(link)));
            for (index, &link) in all.enumerate() {
                let (rows, columns) =
                    if link & OLD == 0 { (&mut *new_rows, &mut *columns) } else { (&mut *old_rows, &mut *old_columns) };
                rows.push(link >> 1);
                if index < max_columns {
                    columns.push(link >> 1);
                }
            }
        });
        *new_column_count = columns.len();
        if !new_rows.is_empty() {
            // The centre is also a row, so that it is offered its reverse neighbours.
            old_rows.push(centre);
            columns.append(old_columns);
        }
    }
}

/// The reverse links of every point, sorted by source.
struct ReverseLinks {
    /// The number of target points in each part. The parts are built in parallel.
    part_len: usize,
    parts: Vec<Lists>,
}

impl ReverseLinks {
    fn new(links: &[u32], width: usize, control: &Control) -> Result<Self> {
        let count = links.len() / width;
        let part_len = count.div_ceil(rayon::current_num_threads().min(16));
        let part = |part: usize| {
            let first = (part * part_len) as u32;
            let incoming = links.chunks_exact(width).zip(0u32..).flat_map(move |(links, source)| {
                let to_part = links.iter().map(move |link| ((link >> 1).wrapping_sub(first), source << 1 | link & OLD));
                to_part.filter(move |&(target, _)| (target as usize) < part_len)
            });
            Lists::grouped(part_len, incoming, control)
        };
        let parts = (0..count.div_ceil(part_len)).into_par_iter().map(part).par_try_collect()?;
        Ok(Self { part_len, parts })
    }

    fn get(&self, point: u32) -> &[u32] {
        self.parts[point as usize / self.part_len].get(point as usize % self.part_len)
    }
}
