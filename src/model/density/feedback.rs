//! Spreads the caller's verdicts on some rows to the rows like them, within one class.
//!
//! A walk from each judged node finds those rows. The verdict then *pulls* on each of them, more strongly the likelier a
//! walker gets from one to the other, and in a table the more of their cells agree. A row ends up at the weighted mean of
//! its own level and those of the verdicts. A *level* is 0 at the middle of the ranking, and 1 where outliers begin.

use std::collections::BTreeMap;

use super::class::ClassModel;
use super::outlyingness::Outlyingness;
use super::standing::{Placing, SortedScores, Standing};
use crate::graph::{Kernel, KnnLinks, TwoWayEdges};
use crate::linalg::Subset;
use crate::pagerank::ForwardPush;
use crate::prelude::*;
use crate::util::lazy::Lazy;
use crate::util::sampling::{evenly_spaced, quantile};

/// The chance that a walker stops at each step.
const ALPHA: f64 = 0.2;
/// The residual that a walk leaves at a node. With over [`MANY_VERDICTS`], each walk is shorter in proportion.
const WALK_ERROR: f32 = 2e-5;
const MANY_VERDICTS: f32 = 50.0;
/// A smaller reach pulls only through the cells that agree.
const MIN_REACH: f32 = 1e-3;
/// Scaled cells this far apart agree by 1 / e.
const AGREEMENT_WIDTH: f64 = 1.5;
/// Cells count as agreeing only beyond what this share of all rows reaches.
const CHANCE_QUANTILE: f64 = 0.9;
/// The most that one verdict pulls outwards, summed over all rows. Else one among many like rows would flag them all.
const MAX_OUTWARD_PULL: f32 = 20.0;
/// The weight of a row's own level, beside a pull of 1.
const OWN_WEIGHT: f64 = 0.3;
/// The levels that the two verdicts pull towards.
const OUTLIER_LEVEL: f64 = 2.5;
const INLIER_LEVEL: f64 = -0.5;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    Inlier,
    Outlier,
}

impl HeapSize for Verdict {
    fn heap_bytes(&self) -> usize {
        0
    }
}

/// The sum of what the verdicts do to one point.
#[derive(Clone, Copy, Default)]
struct Pull {
    outward: f32,
    inward: f32,
    /// Each inward pull, times the level that its judged node had.
    inlier_levels: f32,
}

impl Pull {
    fn add(&mut self, other: Self, weight: f32) {
        self.outward += weight * other.outward;
        self.inward += weight * other.inward;
        self.inlier_levels += weight * other.inlier_levels;
    }

    /// Takes and gives the logarithm of a remoteness.
    fn moved(self, log: f64, scale: &Outlyingness) -> f64 {
        let level = scale.level(log);
        let [outward, inward, inlier_levels] = [self.outward, self.inward, self.inlier_levels].map(f64::from);
        // That one row is fine says little about another that lies much farther out, and excuses no more than it had itself.
        let inlier_level = if inward > 0.0 { inlier_levels / inward } else { 0.0 };
        let inward = inward / (1.0 + (level - inlier_level).max(0.0)).powi(2);
        let excused = scale.log_of_level(inlier_level.max(1.0)) - scale.log_of_level(0.0);
        let sum = OWN_WEIGHT * level + outward * level.max(OUTLIER_LEVEL) + inward * INLIER_LEVEL;
        scale.log_of_level((sum / (OWN_WEIGHT + outward + inward)).max(ordinary(level))).max(log - excused)
    }
}

/// The lowest level that feedback can give. A row that is fine does not become the median, and such rows keep their order.
fn ordinary(level: f64) -> f64 {
    level.min(level / 100.0)
}

/// A class after feedback.
pub struct JudgedClass {
    /// By node, as is `pulls`.
    pub placings: Buffer<Placing>,
    pulls: Buffer<Pull>,
    scores: Lazy<SortedScores>,
}

/// What a class's feedback works on.
#[derive(Clone, Copy)]
pub struct Unjudged<'a> {
    pub model: &'a ClassModel,
    pub standing: &'a Standing,
    pub kernel: Kernel,
    /// The scaled points of the nodes, if they are a table's.
    pub cells: Option<Subset<'a>>,
}

impl JudgedClass {
    /// `verdicts` are by node.
    pub fn new(class: Unjudged, verdicts: &BTreeMap<u32, Verdict>, control: &Control) -> Result<Self> {
        let Standing { placings, scale, .. } = class.standing;
        let level_of = |node: u32| scale.level(placings[node as usize].log);
        let mut pulls = Buffer::filled(Pull::default(), placings.len(), control)?;
        for ((&judged, &verdict), (likenesses, divisor)) in verdicts.iter().zip(likenesses(class, verdicts, control)?) {
            let pull = match verdict {
                Verdict::Outlier => Pull { outward: 1.0, ..Pull::default() },
                Verdict::Inlier => Pull { inward: 1.0, inlier_levels: level_of(judged) as f32, ..Pull::default() },
            };
            likenesses.iter().for_each(|&(node, likeness)| pulls[node as usize].add(pull, likeness / divisor));
        }
        let moved = |(&placing, &pull): (&Placing, &Pull)| moved(class.standing, placing, pull);
        let mut placings = placings.par_iter().zip(&*pulls).with_min_len(4096).map(moved).par_collect_in(control)?;
        for (&node, verdict) in verdicts {
            let level = match verdict {
                Verdict::Outlier => level_of(node).max(OUTLIER_LEVEL),
                Verdict::Inlier => ordinary(level_of(node)),
            };
            let own = class.standing.placings[node as usize];
            placings[node as usize] =
                if level == level_of(node) { own } else { class.standing.at_log(scale.log_of_level(level)) };
        }
        Ok(Self { placings, pulls, scores: Lazy::default() })
    }

    /// Not for use inside a parallel loop until it has been called once.
    pub fn sorted_scores(&self, model: &ClassModel, control: &Control) -> Result<&SortedScores> {
        let scores = model.graph.nodes.of_row.iter().map(|&node| self.placings[node as usize].score);
        self.scores.get_or_build(control, || scores.collect_in(control).map(SortedScores::new))
    }

    /// Moves a new point by the pulls on its `nearest` nodes. `blend` is how far it counts as the first of those.
    pub fn place_new(&self, standing: &Standing, own: Placing, nearest: &[(f64, u32)], blend: f64) -> Placing {
        let last = nearest[nearest.len() - 1].0;
        let weight = |link: &(f64, u32)| Kernel::Gaussian.weight_within(link.0, last);
        let total: f64 = nearest.iter().map(weight).sum();
        let mut pull = Pull::default();
        nearest.iter().for_each(|link| pull.add(self.pulls[link.1 as usize], (weight(link) / total) as f32));
        let first = self.placings[nearest[0].1 as usize];
        match moved(standing, own, pull) {
            _ if blend == 1.0 => first,
            moved if moved.log == own.log => own,
            moved => standing.at_log(blend * first.log + (1.0 - blend) * moved.log),
        }
    }
}

fn moved(standing: &Standing, placing: Placing, pull: Pull) -> Placing {
    if pull.outward + pull.inward == 0.0 {
        return placing;
    }
    standing.at_log(pull.moved(placing.log, &standing.scale))
}

/// Some nodes, each with how like a judged node it is.
type Likenesses = Buffer<(u32, f32)>;

/// For each verdict: the nodes like its own, and what its pulls are divided by. A crowd of equal verdicts shares its pull,
/// or many verdicts on one clump would reach ever farther.
fn likenesses(class: Unjudged, verdicts: &BTreeMap<u32, Verdict>, control: &Control) -> Result<Vec<(Likenesses, f32)>> {
    let Unjudged { model, kernel, cells, .. } = class;
    let links = KnnLinks { neighbors: &model.neighbors, k: &|_| model.k, kernel, masses: None };
    let edges = &TwoWayEdges::new(&model.graph, links, control)?;
    let error = (WALK_ERROR * (verdicts.len() as f32 / MANY_VERDICTS).max(1.0)).min(0.01);
    let of_verdict = |push: &mut ForwardPush, judged: u32| {
        let mut likenesses = push.reach(edges, judged, ALPHA, error, control)?;
        let agreement = cells.map(|cells| Agreement::new(cells, judged));
        for (node, likeness) in likenesses.iter_mut() {
            let by_walk = (likeness.sqrt() - MIN_REACH.sqrt()).max(0.0);
            *likeness = by_walk + agreement.as_ref().map_or(0.0, |agreement| agreement.beyond_chance(*node).powi(2));
        }
        let alike = likenesses.iter().filter(|(node, _)| verdicts.get(node) == verdicts.get(&judged));
        let own_likeness = if cells.is_some() { 2.0 } else { 1.0 };
        let crowd = (alike.map(|&(_, likeness)| likeness).sum::<f32>() / own_likeness).max(1.0);
        let total: f32 = likenesses.iter().map(|&(_, likeness)| likeness).sum();
        let excess = if verdicts[&judged] == Verdict::Outlier { total / MAX_OUTWARD_PULL } else { 0.0 };
        Ok((likenesses, crowd.max(excess)))
    };
    let judged: Vec<u32> = verdicts.keys().copied().collect();
    let of_batch = |batch: &[u32]| {
        let push = &mut ForwardPush::new(edges, control)?;
        batch.iter().map(|&judged| of_verdict(push, judged)).collect::<Result<Vec<_>>>()
    };
    let batches = judged.par_chunks(judged.len().div_ceil(rayon::current_num_threads()));
    Ok(batches.map(of_batch).collect::<Result<Vec<_>>>()?.into_iter().flatten().collect())
}

/// How far other rows have the cells of one row. Unlike a distance, it forgives any difference in a few columns.
struct Agreement<'a> {
    cells: Subset<'a>,
    own: Vec<f64>,
    /// The agreement that many rows have by chance.
    chance: f32,
}

impl<'a> Agreement<'a> {
    fn new(cells: Subset<'a>, node: u32) -> Self {
        let agreement = Self { cells, own: cells.matrix.row(cells.row_of(node)), chance: 0.0 };
        let of_other = |other: usize| f64::from(agreement.beyond_chance(other as u32));
        let mut sample: Vec<f64> = evenly_spaced(cells.len(), 128).map(of_other).collect();
        Self { chance: quantile(&mut sample, CHANCE_QUANTILE).unwrap_or(0.0) as f32, ..agreement }
    }

    /// From 0 to 1.
    fn beyond_chance(&self, node: u32) -> f32 {
        let row = self.cells.row_of(node);
        let of_cell = |(column, own): (usize, &f64)| {
            ((-(self.cells.matrix.get(row, column) - own).abs() / AGREEMENT_WIDTH) as f32).exp()
        };
        let mean = self.own.iter().enumerate().map(of_cell).sum::<f32>() / self.own.len() as f32;
        (mean - self.chance).max(0.0) / (1.0 - self.chance).max(1e-6)
    }
}
