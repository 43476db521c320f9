//! The response to solving the PageRank equation.

use std::io;

use serde::Serialize;
use utoipa::ToSchema;

use super::common::{GraphAnswer, InputAnswer, SolverAnswer, Timings};
use super::encoding::Answer;
use super::table::AnswerTable;
use crate::model::SolvedEquation;
use crate::pagerank::SolverOptions;
use crate::prelude::*;
use crate::table::Reading;

/// The solution. Each array has one entry per point, in input order.
#[derive(Serialize, ToSchema)]
pub struct SolveAnswer<'a> {
    /// The PageRank vector r.
    pagerank: &'a [f64],
    /// The sum of each point's outgoing edge weights.
    degree: &'a [f64],
    /// The normalized PageRank u = n · radiusᵈ · r / degree.
    normalized: &'a [f64],
    /// How the input was read. Present if the points were sent as a table.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    input: Option<InputAnswer<'a>>,
    graph: GraphAnswer<'a>,
    solver: SolverAnswer,
    timings_ms: Timings,
    warnings: Vec<&'a Warning>,
}

impl<'a> SolveAnswer<'a> {
    pub fn new(
        solved: &'a SolvedEquation,
        settings: SolverOptions,
        reading: Option<&'a Reading>,
        control: &Control,
    ) -> Self {
        Self {
            pagerank: &solved.pagerank,
            degree: &solved.degree,
            normalized: &solved.normalized,
            input: reading.map(Into::into),
            graph: (&solved.summary).into(),
            solver: SolverAnswer::new(solved.report, settings),
            timings_ms: Timings::of(control),
            warnings: solved.warnings.iter().collect(),
        }
    }
}

impl Answer for SolveAnswer<'_> {
    fn with_table(&self, consume: impl FnOnce(&AnswerTable) -> io::Result<()>) -> io::Result<()> {
        let mut table = AnswerTable::new(self.pagerank.len());
        for (name, values) in [("pagerank", self.pagerank), ("degree", self.degree), ("normalized", self.normalized)] {
            table.add_numbers(name, |row| Some(values[row]));
        }
        consume(&table)
    }

    fn warnings(&self, _: bool) -> Vec<&Warning> {
        self.warnings.clone()
    }
}
