//! One round of NN-descent (Dong, Charikar and Li, 2011): the points linked to one point are compared with each
//! other, as a dense block. Two links that were both there in the round before are not followed again.

use super::candidates::{CodeGraph, OLD, Offered, Workspace};
use crate::linalg::panel::STRIP;
use crate::prelude::*;
use crate::util::simd;

const UNUSED: u32 = u32::MAX;

/// Follows the first `width` links of each list.
pub fn join(CodeGraph { codes, lists }: &CodeGraph, width: usize, order: &[u32], control: &Control) -> Result<()> {
    let links = lists.take_links(width, control)?;
    let backward = Backward::new(&links, width, control)?;
    let most_columns = width.next_multiple_of(STRIP) + STRIP;
    let batch = |points: &[u32]| {
        let mut work = Workspace::new(codes, &[], control)?;
        let mut block = JoinBlock::default();
        let mut next = JoinBlock::default();
        let gather = |point: u32, block: &mut JoinBlock| {
            block.gather(point, &links[point as usize * width..][..width], backward.get(point), most_columns);
            block.columns.iter().for_each(|&column| codes.prefetch(column));
        };
        gather(points[0], &mut next);
        for at in 0..points.len() {
            std::mem::swap(&mut block, &mut next);
            points.get(at + 1).iter().for_each(|&&point| gather(point, &mut next));
            let JoinBlock { columns, new_columns, new_rows, old_rows, .. } = &block;
            work.panel.refill(simd::best(), codes, columns)?;
            for (rows, columns) in [(new_rows, &columns[..]), (old_rows, &columns[..*new_columns])] {
                lists.offer(rows, rows, columns, Offered::ToRows, &mut work);
            }
        }
        control.advance(points.len())
    };
    order.par_chunks(256).try_for_each(batch)
}

/// The points linked to one point, either way. All are rows, whose lists are improved. To keep hubs
/// affordable, only some are also columns.
#[derive(Default)]
struct JoinBlock {
    /// The `new_columns` new ones come first.
    columns: Vec<u32>,
    new_columns: usize,
    new_rows: Vec<u32>,
    old_rows: Vec<u32>,
    old_columns: Vec<u32>,
}

impl JoinBlock {
    fn gather(&mut self, centre: u32, forward: &[u32], backward: &[u32], most_columns: usize) {
        let Self { columns, new_columns, new_rows, old_rows, old_columns } = self;
        [&mut *columns, new_rows, old_rows, old_columns].into_iter().for_each(Vec::clear);
        simd::vectorized!(simd::best(), {
            let is_mutual = |link: u32| forward.iter().fold(false, |found, other| found | (other >> 1 == link >> 1));
            let all =
                forward.iter().filter(|&&link| link != UNUSED).chain(backward.iter().filter(|&&link| !is_mutual(link)));
            for (at, &link) in all.enumerate() {
                let (rows, columns) =
                    if link & OLD == 0 { (&mut *new_rows, &mut *columns) } else { (&mut *old_rows, &mut *old_columns) };
                rows.push(link >> 1);
                if at < most_columns {
                    columns.push(link >> 1);
                }
            }
        });
        *new_columns = columns.len();
        if !new_rows.is_empty() {
            // The centre is a row too, so that it is offered the points that link to it.
            old_rows.push(centre);
            columns.append(old_columns);
        }
    }
}

/// The links that lead to each point, in the order of their sources.
struct Backward {
    /// Each thread takes a range of this many points.
    part_length: usize,
    parts: Vec<Lists>,
}

impl Backward {
    fn new(links: &[u32], length: usize, control: &Control) -> Result<Self> {
        let count = links.len() / length;
        let part_length = count.div_ceil(rayon::current_num_threads().min(16));
        let part = |part: usize| {
            let first = (part * part_length) as u32;
            let own = links.chunks_exact(length).zip(0u32..).flat_map(move |(links, source)| {
                let to_part = links.iter().map(move |link| ((link >> 1).wrapping_sub(first), source << 1 | link & OLD));
                to_part.filter(move |link| (link.0 as usize) < part_length)
            });
            Lists::grouped(part_length, own, control)
        };
        let parts = (0..count.div_ceil(part_length)).into_par_iter().map(part).collect::<Result<_>>()?;
        Ok(Self { part_length, parts })
    }

    fn get(&self, point: u32) -> &[u32] {
        self.parts[point as usize / self.part_length].get(point as usize % self.part_length)
    }
}
