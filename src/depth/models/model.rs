//! What every kind of graph offers. The defaults serve one with a node for each site of the cloud.

use std::ops::Range;
use std::sync::Arc;

use crate::cloud::{Cloud, Sites, Subset};
use crate::control::Control;
use crate::depth::input::GraphOptions;
use crate::depth::start::Start;
use crate::depth::summary::Summary;
use crate::error::Result;
use crate::graph::Graph;
use crate::lists::Lists;
use crate::pagerank::{self, Convergence, Solution, SolverOptions, Teleport, TileCache};

/// A graph that is ready to be solved on.
pub struct Walk {
    pub graph: Arc<Graph>,
    pub tiles: TileCache,
    pub summary: Summary,
}

impl Walk {
    pub fn new(graph: impl Into<Arc<Graph>>, summary: Summary) -> Self {
        let graph = graph.into();
        Self { summary: Summary { edges: graph.edges, ..summary }, graph, tiles: TileCache::default() }
    }
}

pub struct Solves<'a> {
    pub cloud: &'a Cloud,
    pub starts: &'a [Start],
    /// Whether the scores of a class need only hold for its members.
    pub members_only: bool,
    pub options: SolverOptions,
}

/// A point's score is `restart` times its teleport share, plus what flows to it.
pub struct Inflows<'a> {
    pub restart: f64,
    /// By site.
    pub to_each_copy: &'a (dyn Fn(u32) -> f64 + Sync),
    /// What each node sends along a unit of weight. Not for [`Start::Rows`].
    pub rates: &'a (dyn Fn() -> Vec<f64> + Sync),
}

/// Gets each solve's number and its inflows, in any order.
pub type Consumer<'a> = dyn Fn(usize, &Inflows) -> Result<()> + Sync + 'a;

pub trait Model: Send + Sync {
    fn walk(&self) -> &Walk;

    /// Prepares to link new points to the graph's nodes.
    fn linker(&self, options: &GraphOptions, control: &Control) -> Result<Box<dyn Linker>>;

    fn summary(&self) -> &Summary {
        &self.walk().summary
    }

    /// The sites of the whole cloud, and what breaks their ties.
    fn sites(&self) -> (&Sites, &[f64]) {
        (&self.walk().graph.sites, &self.walk().graph.kth_distances2)
    }

    /// The rows that each node stands for.
    fn rows_of_nodes(&self) -> Lists {
        self.walk().graph.sites.rows_by_site()
    }

    fn solve(&self, solves: &Solves, control: &Control, consume: &Consumer) -> Result<Convergence> {
        let Walk { graph, tiles, .. } = self.walk();
        let teleport = |solve: usize| -> Teleport {
            let shares = solves.starts[solve].shares(solves.cloud).into_iter();
            shares.map(|(row, share)| (graph.sites.of_row[row as usize], share)).collect()
        };
        let consume_block = |block: Range<usize>, solutions: &[Solution]| {
            block.zip(solutions).try_for_each(|(solve, solution)| {
                let to_each_copy = |site: u32| solution.inflow(site) / f64::from(graph.sites.copies[site as usize]);
                let rates = || to_rates(solution.scores(&teleport(solve)), &graph.transitions.degrees, 1.0);
                consume(solve, &Inflows { restart: solution.restart, to_each_copy: &to_each_copy, rates: &rates })
            })
        };
        let count = solves.starts.len();
        Ok(pagerank::solve(&graph.transitions, tiles, count, teleport, solves.options, control, consume_block)?.1)
    }
}

/// Turns what each sender holds into what it sends along a unit of weight, times `factor`.
pub fn to_rates(mut masses: Vec<f64>, degrees: &[f64], factor: f64) -> Vec<f64> {
    for (mass, &degree) in masses.iter_mut().zip(degrees) {
        *mass = if degree > 0.0 { *mass * factor / degree } else { 0.0 };
    }
    masses
}

pub trait Linker: Send + Sync {
    fn links(&self, queries: Subset, control: &Control) -> Result<Vec<Links>>;
}

/// A new point's edges to and from nodes, with their weights.
pub struct Links {
    pub outgoing: Vec<(u32, f64)>,
    pub incoming: Vec<(u32, f64)>,
    pub kth_distance2: f64,
}
