//! The depth that new points would have in a stored cloud, which stays as it is.
//!
//! A new point's score is the right-hand side of the PageRank equation there: its class's teleport
//! share, plus what the stored points that have it within reach would send it.

use rayon::prelude::*;

use super::choose_k::PAPER_K;
use super::model::Model;
use super::order::Entry;
use super::scores::{self, Scores, Start};
use crate::cloud::{Matrix, Subset};
use crate::control::{Control, Step};
use crate::error::{Result, refuse};
use crate::lists::Lists;
use crate::neighbors::{Around, Probe};
use crate::pagerank::Settings;

pub struct Scored {
    pub class: Option<usize>,
    pub score: f64,
    pub depth: f64,
}

/// What is worked out once per dataset.
pub struct Scorer {
    /// One for each class, or a single one without labels.
    fits: Vec<Fit>,
    /// The rows on each site of the cloud, and those that each node of the graph stands for.
    rows_of_site: Lists,
    rows_of_node: Lists,
    /// Absent on a geometric graph.
    probe: Option<Probe>,
}

struct Fit {
    /// What each node sends along a unit of weight.
    rates: Vec<f64>,
    /// In the order of their rows, and deepest first.
    members: Vec<Entry>,
    ranked: Vec<Entry>,
}

/// A new point's edges to and from nodes, with their weights.
struct Links {
    outgoing: Vec<(u32, f64)>,
    incoming: Vec<(u32, f64)>,
    reach2: f64,
}

impl Model {
    fn points(&self) -> Result<&Matrix> {
        match &self.space {
            Some((matrix, _)) => Ok(matrix),
            None => refuse!(
                InvalidData,
                "this dataset was stored from `neighbors`, so it has no points to compare new ones with"
            ),
        }
    }
}

impl Scorer {
    pub fn fit(model: &Model, control: &Control) -> Result<Self> {
        let (matrix, graph) = (model.points()?, &model.graph);
        control.begin(Step::Index, 1)?;
        let probe = model
            .geometry
            .is_none()
            .then(|| Probe::new(graph.sites.within(matrix), &graph.reach2, &control.quiet()))
            .transpose()?;

        let starts = Start::defaults(&model.labels);
        let fit = |scores: &Scores| {
            let members: Vec<Entry> =
                scores.start.shares(model).into_iter().map(|(row, _)| scores.entry(row)).collect();
            let mut ranked = members.clone();
            ranked.par_sort_unstable_by(Entry::compare_depth);
            Fit { rates: scores.rates(), members, ranked }
        };
        let (blocks, _) = scores::solve(model, &starts, true, Settings::default(), control, |_, block| {
            Ok(block.iter().map(fit).collect::<Vec<_>>())
        })?;

        let sites = model.all_sites().0;
        let row_at = |at: usize| model.landmarks.as_ref().map_or(at as u32, |landmarks| landmarks.rows[at]);
        Ok(Self {
            fits: blocks.into_iter().flatten().collect(),
            rows_of_site: Lists::grouped(sites.len(), sites.of_row.iter().copied().zip(0..)),
            rows_of_node: Lists::grouped(
                graph.sites.len(),
                graph.sites.of_row.iter().enumerate().map(|(at, &node)| (node, row_at(at))),
            ),
            probe,
        })
    }

    /// Each point's depth within its entry of `classes`, or else within the class that fits best.
    pub fn score(
        &self,
        model: &Model,
        points: Matrix,
        classes: &[Option<usize>],
        control: &Control,
    ) -> Result<Vec<Scored>> {
        let stored = model.points()?;
        if points.columns() != stored.columns() {
            refuse!(
                InvalidData,
                "`points` have {} columns, but the dataset has {}",
                points.columns(),
                stored.columns()
            );
        }
        let points = model.space.iter().try_fold(points, |points, (_, scaling)| scaling.apply(points))?;
        let points = model.geometry.iter().try_fold(points, |points, geometry| geometry.wrap(points))?;
        control.begin(Step::Solve, points.rows())?;

        let rows: Vec<u32> = (0..points.rows() as u32).collect();
        let batch = |rows: &[u32]| {
            let links = self.links(model, stored, Subset { matrix: &points, rows }, control)?;
            let place = |(&row, links)| self.place(model, stored, &points.row(row), classes[row as usize], &links);
            control.advance(rows.len()).map(|()| rows.iter().zip(links).map(place).collect::<Vec<_>>())
        };
        let size = rows.len().div_ceil(rayon::current_num_threads()).min(192);
        Ok(rows.par_chunks(size).map(batch).collect::<Result<Vec<_>>>()?.into_iter().flatten().collect())
    }

    fn links(&self, model: &Model, stored: &Matrix, queries: Subset, control: &Control) -> Result<Vec<Links>> {
        let (graph, nodes) = (&model.graph, model.graph.sites.within(stored));
        let Some(probe) = &self.probe else {
            let geometric = |&row: &u32| {
                let point = queries.matrix.row(row);
                let weight = |node: u32| {
                    Some((
                        node,
                        model.kernel.weight(model.geometry.as_ref()?.within(stored, nodes.row_of(node), &point)?),
                    ))
                };
                let incoming: Vec<(u32, f64)> = (0..nodes.len() as u32).filter_map(weight).collect();
                // The point has no drift or shape of its own, so what reaches it stands in for its degree.
                let degree: f64 =
                    incoming.iter().map(|&(node, weight)| weight * f64::from(graph.sites.copies[node as usize])).sum();
                control.check().map(|()| Links {
                    outgoing: Vec::new(),
                    incoming,
                    reach2: if degree > 0.0 { (1.0 + degree).recip() } else { f64::MAX },
                })
            };
            return queries.rows.iter().map(geometric).collect();
        };

        let among_landmarks =
            model.landmarks.as_ref().and_then(|landmarks| landmarks.k.first()).map(|&k| usize::from(k));
        let k = among_landmarks.or(model.summary.k).unwrap_or(PAPER_K).max(1);
        let links = |Around { mut nearest, reaching }| {
            let mut places = 0;
            nearest.retain(|&(_, node)| {
                let has_place = places < k;
                places += graph.sites.copies[node as usize] as usize;
                has_place
            });
            let (own, voting) = (nearest[nearest.len() - 1].0, nearest[nearest.len().min(PAPER_K) - 1].0);
            // As for the stored points, the landmarks that reach a point tell its reach.
            let told = reaching
                .iter()
                .map(|&(_, node)| graph.reach2[node as usize])
                .reduce(f64::min)
                .filter(|_| among_landmarks.is_some());
            Links {
                outgoing: nearest
                    .iter()
                    .take(PAPER_K)
                    .map(|&(distance2, node)| (node, model.kernel.weight_within(distance2, voting)))
                    .collect(),
                incoming: reaching
                    .iter()
                    .filter(|link| link.0 > 0.0)
                    .map(|&(distance2, node)| {
                        (node, model.kernel.weight_within(distance2, graph.reach2[node as usize]))
                    })
                    .collect(),
                reach2: told.unwrap_or(own),
            }
        };
        Ok(probe.around(nodes, &graph.reach2, queries, k.min(nodes.len()), control)?.into_iter().map(links).collect())
    }

    fn place(&self, model: &Model, stored: &Matrix, point: &[f64], class: Option<usize>, links: &Links) -> Scored {
        let compare = |&row: &u32| stored.row(row).as_slice().partial_cmp(point).unwrap_or(std::cmp::Ordering::Less);
        let equal_rows =
            model.all_sites().0.rows.binary_search_by(compare).map_or(&[][..], |site| self.rows_of_site.get(site));
        let class = class
            .or_else(|| equal_rows.iter().find_map(|&row| model.labels.class_of(row)))
            .or_else(|| self.best_class(model, links));

        let fit = &self.fits[class.unwrap_or(0)];
        let equal = equal_rows.iter().find_map(|row| fit.members.binary_search_by_key(row, |entry| entry.row).ok());
        let entry = equal.map_or_else(
            || {
                let Settings { alpha, tolerance } = Settings::default();
                let inflow: f64 = links.incoming.iter().map(|&(node, weight)| weight * fit.rates[node as usize]).sum();
                Entry::new(
                    0,
                    alpha * (1.0 / fit.members.len() as f64) + (1.0 - alpha) * inflow,
                    links.reach2,
                    alpha * tolerance,
                )
            },
            |at| fit.members[at],
        );
        let deeper = fit.ranked.partition_point(|member| member.compare_depth(&entry).is_lt());
        Scored { class, score: entry.score, depth: (fit.ranked.len() - deeper) as f64 / fit.ranked.len() as f64 }
    }

    /// The label with most weight on the point's edges, both ways. Among unlabelled points, the
    /// class whose walkers are most present there.
    fn best_class(&self, model: &Model, links: &Links) -> Option<usize> {
        let mut votes = vec![(0.0, 0.0); model.labels.class_count()];
        let edges = || links.outgoing.iter().chain(&links.incoming);
        for &(node, weight) in edges() {
            let classes = self.rows_of_node.get(node as usize).iter().filter_map(|&row| model.labels.class_of(row));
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
