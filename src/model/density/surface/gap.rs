//! The gap g(x): the longest step on the best path from a point to a surface. A clump of false returns lies as far from the
//! surface by this measure as a single one does, although its points are close to each other.
//!
//! 1. Join x with each y of N(x) that has ‖x − y‖ ≤ h(x). A connected *patch* of at least m nodes is a *surface*, and its
//!    points have g = 0. Here m = min(`MIN_SURFACE_SIZE`, ⌊n / 2⌋ + 1).
//! 2. For any other point, g(x) is the smallest ε at which its patch has m nodes, if all pairs within ε are joined too.
//!
//! This is single-linkage clustering with a minimum cluster size. Kruskal's algorithm runs only on the links that leave the
//! small patches. The shortest such link of a patch is among the m − 1 nearest neighbours of one of its nodes.

use crate::index::{Neighbors, exact_knn};
use crate::linalg::Subset;
use crate::model::options::PAPER_K;
use crate::prelude::*;

/// m: the number of nodes from which a patch is a real object and not a clump of noise. Tuned on scans.
const MIN_SURFACE_SIZE: usize = 32;

/// A disjoint-set forest over the nodes.
struct Patches {
    parents: Buffer<u32>,
    /// For each root, the number of nodes in its patch.
    sizes: Buffer<u32>,
    /// m.
    surface_size: u32,
}

impl Patches {
    fn new(count: usize, control: &Control) -> Result<Self> {
        Ok(Self {
            parents: (0..count as u32).collect_in(control)?,
            sizes: Buffer::filled(1, count, control)?,
            surface_size: MIN_SURFACE_SIZE.min(count / 2 + 1) as u32,
        })
    }

    /// Finds the root, and halves the path to it.
    fn root(&mut self, mut node: u32) -> usize {
        while self.parents[node as usize] != node {
            let grandparent = self.parents[self.parents[node as usize] as usize];
            self.parents[node as usize] = grandparent;
            node = grandparent;
        }
        node as usize
    }

    /// Merges the patches of two roots, which may be the same.
    fn join(&mut self, one: usize, other: usize) {
        if one != other {
            let (larger, smaller) = if self.sizes[one] >= self.sizes[other] { (one, other) } else { (other, one) };
            self.parents[smaller] = larger as u32;
            self.sizes[larger] += self.sizes[smaller];
        }
    }

    fn is_on_surface(&mut self, node: u32) -> bool {
        let root = self.root(node);
        self.sizes[root] >= self.surface_size
    }

    /// Appends the links from `node` to other patches, up to the first that reaches a surface. No longer one can matter.
    /// `nearest` has `(squared distance, node)` pairs, nearest first.
    fn add_exits(
        &mut self,
        node: u32,
        nearest: impl Iterator<Item = (f64, u32)>,
        exits: &mut Buffer<PatchExit>,
    ) -> Result<()> {
        let own_root = self.root(node);
        for (distance2, other) in nearest {
            if self.root(other) != own_root {
                exits.push(PatchExit { distance2, ends: [node, other] })?;
            }
            if self.is_on_surface(other) {
                break;
            }
        }
        Ok(())
    }
}

/// A link from a small patch to another patch.
struct PatchExit {
    distance2: f64,
    ends: [u32; 2],
}

/// Returns g(x) for each of the `points`, which are the nodes of a class. `references` has h(x).
pub fn gaps(points: Subset, neighbors: &Neighbors, references: &[f64], control: &Control) -> Result<Buffer<f64>> {
    let mut patches = Patches::new(points.len(), control)?;
    for (reference, node) in references.iter().zip(0..) {
        let nearest = neighbors.pairs(node as usize).take(PAPER_K);
        for (_, other) in nearest.take_while(|&(distance2, _)| distance2 <= reference * reference) {
            let (one, other) = (patches.root(node), patches.root(other));
            patches.join(one, other);
        }
        control.check()?;
    }

    let mut exits = find_exits(points, neighbors, &mut patches, control)?;
    exits.par_sort_unstable_by(|a, b| a.distance2.total_cmp(&b.distance2));
    let mut gap_by_root = Buffer::filled(0.0, points.len(), control)?;
    for PatchExit { distance2, ends } in exits.iter() {
        let [one, other] = ends.map(|node| patches.root(node));
        if patches.sizes[one].saturating_add(patches.sizes[other]) < patches.surface_size {
            patches.join(one, other);
        } else if one != other {
            // The patches stay apart, so that each root keeps the gap of its own nodes.
            for root in [one, other] {
                if patches.sizes[root] < patches.surface_size {
                    patches.sizes[root] = patches.surface_size;
                    gap_by_root[root] = distance2.sqrt();
                }
            }
        }
        control.check()?;
    }
    (0..points.len() as u32).map(|node| gap_by_root[patches.root(node)]).collect_in(control)
}

/// Lists the links that leave the small patches. A node needs a wider search only if its list reaches no surface.
fn find_exits(
    points: Subset,
    neighbors: &Neighbors,
    patches: &mut Patches,
    control: &Control,
) -> Result<Buffer<PatchExit>> {
    let mut exits = Buffer::new(control);
    let mut enclosed = Buffer::new(control);
    for node in 0..points.len() as u32 {
        if patches.is_on_surface(node) {
            continue;
        }
        if neighbors.points_of(node as usize).iter().any(|&other| patches.is_on_surface(other)) {
            patches.add_exits(node, neighbors.pairs(node as usize), &mut exits)?;
        } else {
            enclosed.push(node)?;
        }
        control.check()?;
    }
    if enclosed.is_empty() {
        return Ok(exits);
    }
    let rows = enclosed.iter().map(|&node| points.row_of(node)).collect_in(control)?;
    let wider = exact_knn(points.with_rows(&rows), points, patches.surface_size as usize - 1, &control.quiet())?;
    for (index, &node) in enclosed.iter().enumerate() {
        patches.add_exits(node, wider.pairs(index), &mut exits)?;
        control.check()?;
    }
    Ok(exits)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::linalg::{Matrix, Values};

    #[test]
    fn a_clump_and_what_lies_behind_it_share_the_longest_step_to_the_surface() {
        let control = &Control::default();
        // A surface from 0 to 99, a clump from 110 to 129, and single points at 133 and 163.
        let line = (0..100).chain(110..130).chain([133, 163]).map(f64::from).collect();
        let matrix = Matrix::new(Values::Double(Buffer::unleased(line).into()), 1).unwrap();
        let rows: Vec<u32> = (0..122).collect();
        let points = Subset { matrix: &matrix, rows: &rows };
        let neighbors = exact_knn(points, points, PAPER_K, control).unwrap();
        let found = gaps(points, &neighbors, &[1.0; 122], control).unwrap();
        assert_eq!(found[..], [vec![0.0; 100], vec![11.0; 21], vec![30.0]].concat());
    }
}
