//! The depth that new points would have in a stored cloud, under uniform weighting.
//!
//! A new point's score is the right-hand side of the PageRank equation there: its class's teleport
//! share, plus what the stored points that have it within reach would send it.

use rayon::prelude::*;

use super::input::GraphOptions;
use super::models::{Linker, Links, Model, Solves};
use super::order::{Entry, Scored};
use super::scores::{self, Scores};
use super::start::Start;
use crate::cloud::{Cloud, Labels, Matrix, Space, Subset};
use crate::control::{Control, Step};
use crate::error::Result;
use crate::lists::Lists;
use crate::memory::Lease;
use crate::pagerank::SolverOptions;

/// What is worked out once per dataset.
pub struct Scorer {
    /// One for each class, or a single one without labels.
    fits: Vec<Fit>,
    /// The rows on each site of the cloud, and those that each node of the graph stands for.
    rows_of_site: Lists,
    rows_of_node: Lists,
    linker: Box<dyn Linker>,
    _memory: Lease,
}

struct Fit {
    /// What each node sends along a unit of weight.
    rates: Vec<f64>,
    /// In the order of their rows, and deepest first.
    members: Vec<Entry>,
    ranked: Vec<Entry>,
}

impl Scorer {
    pub fn fit(cloud: &Cloud, model: &dyn Model, options: &GraphOptions, control: &Control) -> Result<Self> {
        let (starts, nodes) = (Start::defaults(cloud.labels.class_count()), model.walk().graph.sites.len());
        let _memory = control.lease(8 * nodes * starts.len() + (2 * size_of::<Entry>() + 40) * cloud.len())?;
        control.begin(Step::Index, 1)?;
        let linker = model.linker(options, &control.quiet())?;
        let fit = |scores: &Scores| {
            let members: Vec<Entry> = scores.start.shares(cloud).iter().map(|share| scores.entry(share.0)).collect();
            let mut ranked = members.clone();
            ranked.par_sort_unstable_by(Entry::compare_depth);
            Ok(Fit { rates: (scores.inflows.rates)(), members, ranked })
        };
        let solves = Solves { cloud, starts: &starts, members_only: true, options: SolverOptions::default() };
        let (fits, _) = scores::for_each(model, &solves, control, fit)?;
        Ok(Self {
            fits,
            rows_of_site: model.sites().0.rows_by_site(),
            rows_of_node: model.rows_of_nodes(),
            linker,
            _memory,
        })
    }

    /// `points` are scaled as the stored ones are.
    pub fn score(
        &self,
        cloud: &Cloud,
        points: &Matrix,
        classes: &[Option<usize>],
        control: &Control,
    ) -> Result<Vec<Scored>> {
        control.begin(Step::Solve, points.rows())?;
        control.reserve(points.rows() * (2 * size_of::<Scored>() + 4))?;
        let (space, rows): (_, Vec<u32>) = (cloud.points()?, (0..points.rows() as u32).collect());
        let batch = |rows: &[u32]| {
            let links = self.linker.links(Subset { matrix: points, rows }, control)?;
            let place =
                |(&row, links)| self.place(space, &cloud.labels, &points.row(row), classes[row as usize], &links);
            control.advance(rows.len()).map(|()| rows.iter().zip(links).map(place).collect::<Vec<_>>())
        };
        let size = rows.len().div_ceil(rayon::current_num_threads()).min(512);
        Ok(rows.par_chunks(size).map(batch).collect::<Result<Vec<_>>>()?.into_iter().flatten().collect())
    }

    fn place(&self, space: &Space, labels: &Labels, point: &[f64], class: Option<usize>, links: &Links) -> Scored {
        let compare =
            |&row: &u32| space.matrix.row(row).as_slice().partial_cmp(point).unwrap_or(std::cmp::Ordering::Less);
        let equal_rows = space.sites.rows.binary_search_by(compare).map_or(&[][..], |site| self.rows_of_site.get(site));
        let class = class
            .or_else(|| equal_rows.iter().find_map(|&row| labels.class_of(row)))
            .or_else(|| self.best_class(labels, links));

        let fit = &self.fits[class.unwrap_or(0)];
        let equal = equal_rows.iter().find_map(|row| fit.members.binary_search_by_key(row, |entry| entry.row).ok());
        let entry = equal.map_or_else(
            || {
                let SolverOptions { alpha, tolerance } = SolverOptions::default();
                let inflow: f64 = links.incoming.iter().map(|&(node, weight)| weight * fit.rates[node as usize]).sum();
                Entry::new(
                    0,
                    alpha * (1.0 / fit.members.len() as f64) + (1.0 - alpha) * inflow,
                    links.kth_distance2,
                    alpha * tolerance,
                )
            },
            |at| fit.members[at],
        );
        let deeper = fit.ranked.partition_point(|member| member.compare_depth(&entry).is_lt());
        Scored {
            class,
            score: entry.score,
            depth: (fit.ranked.len() - deeper) as f64 / fit.ranked.len() as f64,
            outlyingness: None,
        }
    }

    /// The label with most weight on the point's edges, both ways. Among unlabelled points, the
    /// class whose walkers are most present there.
    fn best_class(&self, labels: &Labels, links: &Links) -> Option<usize> {
        let mut votes = vec![(0.0, 0.0); labels.class_count()];
        let edges = || links.outgoing.iter().chain(&links.incoming);
        for &(node, weight) in edges() {
            let classes = self.rows_of_node.get(node as usize).iter().filter_map(|&row| labels.class_of(row));
            classes.for_each(|class| votes[class].0 += weight);
        }
        if votes.iter().all(|vote| vote.0 == 0.0) {
            for (vote, fit) in votes.iter_mut().zip(&self.fits) {
                vote.1 = edges().map(|&(node, weight)| weight * fit.rates[node as usize]).sum();
            }
        }
        (0..votes.len())
            .rev()
            .max_by(|&a, &b| votes[a].0.total_cmp(&votes[b].0).then(votes[a].1.total_cmp(&votes[b].1)))
    }
}
