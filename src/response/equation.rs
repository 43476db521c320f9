//! The answer to an equation.

use std::io::{self, Write};

use serde::Serialize;
use utoipa::ToSchema;

use super::common::{GraphAnswer, SolverAnswer, Timings, WarningAnswer, warnings};
use super::encoding::Answer;
use crate::control::Control;
use crate::depth::SolvedEquation;
use crate::pagerank::SolverOptions;

/// Each list is in the order of the points.
#[derive(Serialize, ToSchema)]
pub struct SolveAnswer<'a> {
    /// The paper's r.
    pub pagerank: &'a [f64],
    /// The sum of a point's outgoing weights.
    pub degree: &'a [f64],
    /// The paper's u: n · radiusᵈ · r / degree.
    pub normalized: &'a [f64],
    pub graph: GraphAnswer<'a>,
    pub solver: SolverAnswer,
    pub timings_ms: Timings,
    pub warnings: Vec<WarningAnswer<'a>>,
}

impl<'a> SolveAnswer<'a> {
    pub fn new(solved: &'a SolvedEquation, settings: SolverOptions, control: &Control) -> Self {
        Self {
            pagerank: &solved.pagerank,
            degree: &solved.degree,
            normalized: &solved.normalized,
            graph: (&solved.summary).into(),
            solver: SolverAnswer::new(solved.report, settings),
            timings_ms: Timings::of(control),
            warnings: warnings(&solved.warnings),
        }
    }
}

impl Answer for SolveAnswer<'_> {
    fn write_csv(&self, out: &mut impl Write) -> io::Result<()> {
        out.write_all(b"pagerank,degree,normalized\n")?;
        (0..self.pagerank.len()).try_for_each(|row| {
            writeln!(out, "{:?},{:?},{:?}", self.pagerank[row], self.degree[row], self.normalized[row])
        })
    }
}
