//! Solves the paper's PageRank equation on a geometric graph, in the paper's normalisation.
//!
//! For n points in d dimensions, the radius h and the source v:
//!
//! ```text
//! r         = (1 − α) Pᵀ r + α v
//! degree(x) = Σ_y weight(x → y) / ∫Φ
//! u(x)      = n hᵈ r(x) / degree(x)
//! ```

use std::sync::Arc;

use super::cloud::{Cloud, Context, PointSet};
use super::options::{GraphOptions, Summary, Weighting};
use super::uniform::UniformModel;
use crate::graph::{Graph, Kernel, log_kernel_integral};
use crate::index::Geometry;
use crate::pagerank::{self, Convergence, Solution, SolverOptions};
use crate::prelude::*;
use crate::table::{Features, Labels};

/// The inputs of the equation. `source` and the initial state have one number for each point.
pub struct Equation {
    pub features: Features,
    pub geometry: Geometry,
    pub kernel: Kernel,
    pub settings: SolverOptions,
    pub source: Buffer<f64>,
    /// The initial state u and a number of steps. If this is `None`, the steady state is computed.
    pub time: Option<(Buffer<f64>, usize)>,
}

/// The solution at each point: r as `pagerank`, its `degree`, and u as `normalized`.
pub struct SolvedEquation {
    pub pagerank: Buffer<f64>,
    pub degree: Buffer<f64>,
    pub normalized: Buffer<f64>,
    pub summary: Summary,
    pub report: Convergence,
    pub warnings: Vec<Warning>,
}

pub fn solve_equation(equation: Equation, control: &Control) -> Result<SolvedEquation> {
    let Equation { features, geometry, kernel, settings, source, time } = equation;
    let count = features.matrix.rows();
    let dimensions = features.matrix.columns();
    let radius = geometry.radius;
    let options = GraphOptions { kernel, geometry: Some(Arc::new(geometry)), ..GraphOptions::default() };
    control.begin(Step::Prepare, 1)?;
    let points = Some(PointSet::fit(features, &Labels::default(), &options, Some(Weighting::Uniform), control)?);
    let cloud = Cloud::unlabelled(count, points);
    let model = UniformModel::fit(Context { cloud: &cloud, options: &options, control }, None)?;
    let graph = model.graph();
    let node_of = |row: usize| graph.nodes.of_row[row] as usize;
    if let Some(row) = (0..count).find(|&row| graph.transitions.degrees[node_of(row)] == 0.0) {
        refuse!(
            InvalidData,
            "row {row} has no point within `radius` {radius} of where its `drift` leads; every point needs an outgoing edge"
        );
    }

    // These are logarithms, because hᵈ and ∫Φ leave the range of `f64` long before the result does.
    let log_integral = log_kernel_integral(kernel, dimensions);
    let log_volume = (count as f64).ln() + dimensions as f64 * radius.ln();
    let weights = (0..count).map(|row| graph.transitions.degrees[node_of(row)]);
    let degree = weights.clone().map(|weight| weight * (-log_integral).exp()).collect_in(control)?;
    let to_normalized = weights.map(|weight| (log_volume + log_integral).exp() / weight).collect_in(control)?;
    let with_source = |inflows: &[f64]| {
        let inflow = |node: usize| inflows[node] / f64::from(graph.nodes.copies[node]);
        (0..count).map(|row| settings.alpha * source[row] + inflow(node_of(row))).collect_in(control)
    };
    let (pagerank, report) = match time {
        None => {
            let (inflows, report) = steady_inflows(graph, &source, settings, control)?;
            (with_source(&inflows)?, report)
        }
        Some((mut state, steps)) => {
            for (u, factor) in state.iter_mut().zip(&to_normalized) {
                *u /= factor;
            }
            if steps > 0 {
                let initial = graph.nodes.sum_by_node(&state, control)?;
                let source = graph.nodes.sum_by_node(&source, control)?;
                let inflows = pagerank::evolve(&graph.transitions, &initial, &source, settings.alpha, steps, control)?;
                state = with_source(&inflows)?;
            }
            (state, Convergence { iterations: steps, error_bound: 0.0 })
        }
    };
    let normalized = pagerank.iter().zip(&to_normalized).map(|(r, factor)| r * factor).collect_in(control)?;
    if !pagerank.iter().chain(&degree).chain(&normalized).all(|value| value.is_finite()) {
        refuse!(
            InvalidData,
            "the answer overflows with `radius` {radius} in {dimensions} dimensions; rescale the points or `source`"
        );
    }
    let warnings = report.warning(settings).into_iter().collect();
    Ok(SolvedEquation { pagerank, degree, normalized, summary: model.summary().clone(), report, warnings })
}

/// Returns each node's inflow in the steady state. The equation is linear, so the positive and negative parts of the
/// source are solved as two teleport distributions and then combined.
fn steady_inflows(
    graph: &Graph,
    source: &[f64],
    settings: SolverOptions,
    control: &Control,
) -> Result<(Buffer<f64>, Convergence)> {
    let largest = source.iter().fold(f64::MIN_POSITIVE, |largest, value| largest.max(value.abs()));
    let part = |sign: f64| {
        let shares = graph.nodes.of_row.iter().zip(source).map(move |(&node, value)| (node, sign * value / largest));
        shares.filter(|&(_, share)| share > 0.0)
    };
    let total = |sign: f64| part(sign).map(|(_, share)| share).sum::<f64>();
    let totals: Vec<f64> = [total(1.0), -total(-1.0)].into_iter().filter(|&total| total != 0.0).collect();
    let teleport = |solve: usize| {
        let total = totals[solve];
        part(total.signum()).map(|(node, share)| (node, share / total.abs())).collect_in(control)
    };
    let combine = |_, solutions: &[Solution]| {
        let terms = |node| solutions.iter().zip(&totals).map(move |(solution, total)| solution.inflow(node) * total);
        (0..graph.nodes.len() as u32).map(|node| terms(node).sum::<f64>() * largest).collect_in(control)
    };
    let (mut blocks, report) = pagerank::solve(&graph.transitions, totals.len(), teleport, settings, control, combine)?;
    let inflows = match blocks.pop() {
        Some(inflows) => inflows,
        None => Buffer::filled(0.0, graph.nodes.len(), control)?,
    };
    Ok((inflows, report))
}
