//! The paper's PageRank equation on a geometric graph, in the paper's own units.

use std::sync::Arc;

use super::dataset::Dataset;
use super::input::{GraphOptions, Input};
use super::summary::Summary;
use crate::cloud::Matrix;
use crate::control::Control;
use crate::error::{Result, Warning, refuse};
use crate::graph::{Graph, Kernel, log_kernel_integral};
use crate::index::Geometry;
use crate::memory::Lease;
use crate::pagerank::{self, Convergence, SolverOptions, Teleport};

/// `source` and `initial` have one number for each point.
pub struct Equation {
    pub points: Matrix,
    pub geometry: Geometry,
    pub kernel: Kernel,
    pub settings: SolverOptions,
    pub source: Vec<f64>,
    /// The surfer's first state u and a number of steps, instead of the steady state.
    pub time: Option<(Vec<f64>, usize)>,
}

pub struct SolvedEquation {
    pub pagerank: Vec<f64>,
    pub degree: Vec<f64>,
    pub normalized: Vec<f64>,
    pub summary: Summary,
    pub report: Convergence,
    pub warnings: Vec<Warning>,
    _memory: Lease,
}

pub fn solve_equation(equation: Equation, control: &Control) -> Result<SolvedEquation> {
    let Equation { points, geometry, kernel, settings, source, time } = equation;
    let (count, dimensions, radius) = (points.rows(), points.columns(), geometry.radius);
    let options = GraphOptions { kernel, geometry: Some(Arc::new(geometry)), ..GraphOptions::default() };
    let dataset = Dataset::new(Input::unnamed(points, options), control)?;
    // The source, the state and the three answers, by row and by site.
    let _memory = control.lease(112 * count)?;
    let model = dataset.paper(control)?;
    let (graph, summary) = (&*model.walk().graph, model.summary().clone());
    let site_of = |row: usize| graph.sites.of_row[row] as usize;
    if let Some(row) = (0..count).find(|&row| graph.transitions.degrees[site_of(row)] == 0.0) {
        refuse!(
            InvalidData,
            "row {row} has no point within `radius` {radius} of where its `drift` leads; every point needs an outgoing edge"
        );
    }

    // In logarithms, because the powers and the volumes overflow long before their ratio does.
    let log_integral = log_kernel_integral(kernel, dimensions);
    let log_volume = (count as f64).ln() + dimensions as f64 * radius.ln();
    let weights = (0..count).map(|row| graph.transitions.degrees[site_of(row)]);
    let degree: Vec<f64> = weights.clone().map(|weight| weight * (-log_integral).exp()).collect();
    let to_normalized: Vec<f64> = weights.map(|weight| (log_volume + log_integral).exp() / weight).collect();

    let with_source = |inflows: Vec<f64>| -> Vec<f64> {
        (0..count)
            .map(|row| {
                settings.alpha * source[row] + inflows[site_of(row)] / f64::from(graph.sites.copies[site_of(row)])
            })
            .collect()
    };
    let (pagerank, report) = match time {
        None => {
            steady_inflows(graph, &source, settings, control).map(|(inflows, report)| (with_source(inflows), report))?
        }
        Some((initial, steps)) => {
            let mut state: Vec<f64> = initial.iter().zip(&to_normalized).map(|(u, factor)| u / factor).collect();
            if steps > 0 {
                state = with_source(pagerank::evolve(
                    &graph.transitions,
                    &by_site(graph, &state),
                    &by_site(graph, &source),
                    settings.alpha,
                    steps,
                    control,
                )?);
            }
            (state, Convergence { iterations: steps, error_bound: 0.0 })
        }
    };
    let normalized: Vec<f64> = pagerank.iter().zip(&to_normalized).map(|(r, factor)| r * factor).collect();
    if !pagerank.iter().chain(&degree).chain(&normalized).all(|value| value.is_finite()) {
        refuse!(
            InvalidData,
            "the answer overflows with `radius` {radius} in {dimensions} dimensions; rescale the points or `source`"
        );
    }
    Ok(SolvedEquation {
        pagerank,
        degree,
        normalized,
        summary,
        report,
        warnings: report.warning(settings).into_iter().collect(),
        _memory,
    })
}

fn by_site(graph: &Graph, values: &[f64]) -> Vec<f64> {
    let mut sums = vec![0.0; graph.sites.len()];
    graph.sites.of_row.iter().zip(values).for_each(|(&site, value)| sums[site as usize] += value);
    sums
}

/// The positive and the negative part of the source are two ordinary teleports.
fn steady_inflows(
    graph: &Graph,
    source: &[f64],
    settings: SolverOptions,
    control: &Control,
) -> Result<(Vec<f64>, Convergence)> {
    let largest = source.iter().fold(f64::MIN_POSITIVE, |largest, value| largest.max(value.abs()));
    let part = |sign: f64| {
        let shares = graph.sites.of_row.iter().zip(source).map(|(&site, value)| (site, sign * value / largest));
        let mut shares: Teleport = shares.filter(|share| share.1 > 0.0).collect();
        let total: f64 = shares.iter().map(|share| share.1).sum();
        shares.iter_mut().for_each(|share| share.1 /= total);
        (total > 0.0).then_some((sign * total, shares))
    };
    let parts: Vec<(f64, Teleport)> = [1.0, -1.0].into_iter().filter_map(part).collect();
    let (mut blocks, report) = pagerank::solve(
        &graph.transitions,
        &Default::default(),
        parts.len(),
        |part| parts[part].1.clone(),
        settings,
        control,
        |_, solutions| {
            let inflow = |site| {
                solutions.iter().zip(&parts).map(|(solution, part)| solution.inflow(site) * part.0).sum::<f64>()
                    * largest
            };
            Ok((0..graph.sites.len() as u32).map(inflow).collect())
        },
    )?;
    Ok((blocks.pop().unwrap_or_else(|| vec![0.0; graph.sites.len()]), report))
}
