//! Solves one personalized PageRank for each class, and hands the scores over class by class, so that memory does not
//! grow with nodes × classes.
//!
//! With the edge weights W, the degrees D and a restart distribution v, the *relative score* s solves
//!
//! ```text
//! (D − (1 − α) W) s = α · vol · v,     vol = Σ_x D(x)
//! ```
//!
//! It is the PageRank over the stationary distribution D / vol, so it is 1 everywhere for a walk that has forgotten
//! where it started. The matrix is symmetric and positive definite, so successive over-relaxation (SOR) converges.

use std::array::from_fn;

use crate::prelude::*;
use crate::similarity::BaseGraph;
use crate::util::simd;

/// The number of classes that share a pass over the edges: one 256-bit vector. Speed only.
const LANES: usize = 8;
/// The maximum number of blocks of classes that are in memory at once. Speed only.
const MAX_PARALLEL_BLOCKS: usize = 8;
/// SOR makes ⌈`SWEEP_FACTOR` / √α⌉ sweeps. Each shrinks the error by about exp(−2 √(2α)), which leaves about 1%.
const SWEEP_FACTOR: f32 = 2.0;
/// The Gauss-Seidel sweeps that follow, to damp the oscillation that SOR leaves around the restart nodes.
const SMOOTHING_SWEEPS: usize = 2;
/// `(x + FLUSH_OFFSET) − FLUSH_OFFSET` is never subnormal. Subnormal numbers are slow.
const FLUSH_OFFSET: f32 = 1e-12;
/// The minimum number of nodes in a parallel task. Speed only.
const MIN_NODES_PER_TASK: usize = 4096;

/// One number for each class of a block.
type ClassLanes = [f32; LANES];

/// A part of a class's restart distribution. The weights of a class need not sum to 1, and its scores scale with them.
#[derive(Clone, Copy)]
pub struct Restart {
    pub class: u32,
    pub node: u32,
    pub weight: f32,
}

#[derive(Clone, Copy)]
pub struct ClassWalks<'a> {
    pub graph: &'a BaseGraph,
    pub class_count: usize,
    /// α.
    pub teleport_probability: f32,
    pub control: &'a Control,
}

impl ClassWalks<'_> {
    /// Returns a summary for each node, to which `add` has been applied with every class and its relative score there.
    /// The classes come in ascending order on any number of threads.
    pub fn fold<T: Clone + Default + Send>(
        self,
        mut restarts: Buffer<Restart>,
        add: impl Fn(&mut T, u32, f32) + Sync,
    ) -> Result<Buffer<T>> {
        restarts.par_sort_unstable_by_key(|restart| (restart.class, restart.node, restart.weight.to_bits()));
        let mut summaries = Buffer::filled(T::default(), self.graph.len(), self.control)?;
        let block_bytes = 2 * size_of::<ClassLanes>() * self.graph.len();
        let affordable_blocks = self.control.empty_lease().available_bytes() / 2 / block_bytes;
        let parallel_blocks = affordable_blocks.clamp(1, rayon::current_num_threads().min(MAX_PARALLEL_BLOCKS));
        for first_class in (0..self.class_count).step_by(LANES * parallel_blocks) {
            let classes = first_class..self.class_count.min(first_class + LANES * parallel_blocks);
            let solve = |first: usize| self.solve_block(first, &restarts);
            let blocks: Vec<_> = classes.clone().into_par_iter().step_by(LANES).map(solve).par_try_collect()?;
            summaries.par_iter_mut().enumerate().with_min_len(MIN_NODES_PER_TASK).par_for_each(|(node, summary)| {
                let scores = blocks.iter().flat_map(|block| block[node]);
                for (class, score) in classes.clone().zip(scores) {
                    add(summary, class as u32, score);
                }
            });
            self.control.advance(classes.len())?;
        }
        Ok(summaries)
    }

    /// The relative scores of [`LANES`] classes from `first_class` on. `restarts` is sorted by class.
    fn solve_block(self, first_class: usize, restarts: &[Restart]) -> Result<Buffer<ClassLanes>> {
        let Self { graph, teleport_probability: alpha, control, .. } = self;
        let degrees = || (0..graph.len() as u32).map(|node| f64::from(graph.degree(node)));
        let volume: f64 = degrees().sum();
        let start_of = |class: usize| restarts.partition_point(|restart| (restart.class as usize) < class);
        let mut sources = Buffer::<ClassLanes>::zeroed(graph.len(), control)?;
        let mut exact_masses = [0.0; LANES];
        for restart in &restarts[start_of(first_class)..start_of(first_class + LANES)] {
            let lane = restart.class as usize - first_class;
            sources[restart.node as usize][lane] += alpha * volume as f32 * restart.weight;
            exact_masses[lane] += volume * f64::from(restart.weight);
        }

        // The optimal factor for a Jacobi iteration whose spectral radius is 1 − α (Young, 1950).
        let relaxation = 2.0 / (1.0 + (alpha * (2.0 - alpha)).sqrt());
        let relaxed_sweeps = (SWEEP_FACTOR / alpha.sqrt()).ceil() as usize;
        let mut scores = Buffer::<ClassLanes>::zeroed(graph.len(), control)?;
        for index in 0..relaxed_sweeps + SMOOTHING_SWEEPS {
            control.check()?;
            let relaxation = if index < relaxed_sweeps { relaxation } else { 1.0 };
            simd::run_narrow(
                #[inline(always)]
                || sweep(graph, &sources, &mut scores, 1.0 - alpha, relaxation),
            );
        }

        // Σ D s is known exactly. Restoring it removes the slowest error, which would favour some classes everywhere.
        let mut masses = [0.0; LANES];
        for (lanes, degree) in scores.iter_mut().zip(degrees()) {
            *lanes = lanes.map(|score| score.max(0.0));
            masses = from_fn(|lane| masses[lane] + degree * f64::from(lanes[lane]));
        }
        let factors: ClassLanes =
            from_fn(|lane| if masses[lane] > 0.0 { (exact_masses[lane] / masses[lane]) as f32 } else { 0.0 });
        for lanes in scores.iter_mut() {
            *lanes = from_fn(|lane| lanes[lane] * factors[lane]);
        }
        Ok(scores)
    }
}

/// s(x) ← (1 − ω) s(x) + ω (source(x) + (1 − α) Σ_y W(x, y) s(y)) / D(x), for each node x in turn.
#[inline(always)]
fn sweep(graph: &BaseGraph, sources: &[ClassLanes], scores: &mut [ClassLanes], damping: f32, relaxation: f32) {
    for (node, source) in sources.iter().enumerate() {
        // Two sums take turns, so that an addition does not wait for the one before.
        let mut sums = ([0.0; LANES], [0.0; LANES]);
        for edge in graph.edges(node as u32) {
            let (mut sum, waiting) = sums;
            let other = &scores[edge.node as usize];
            for lane in 0..LANES {
                sum[lane] += edge.weight * other[lane];
            }
            sums = (waiting, sum);
        }
        let (sum, other_sum) = sums;
        // Only the node of a graph of one node has no edges.
        let step = relaxation / graph.degree(node as u32).max(f32::EPSILON);
        let score = &mut scores[node];
        for lane in 0..LANES {
            let inflow = sum[lane] + other_sum[lane];
            let updated = (1.0 - relaxation) * score[lane] + step * (source[lane] + damping * inflow);
            score[lane] = (updated + FLUSH_OFFSET) - FLUSH_OFFSET;
        }
    }
}
