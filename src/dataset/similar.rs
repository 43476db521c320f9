//! Answers queries for the points that are similar to some seeds.

use foldhash::HashSet;

use super::revision::Revision;
use super::selection::RowFilter;
use crate::linalg::Matrix;
use crate::prelude::*;
use crate::similarity::{
    DEFAULT_TELEPORT_PROBABILITY, GraphSeed, LiveGraph, MAX_DIVERSE_RESULTS, MAX_RESULTS, PointRef, SeedLocation,
    WalkOptions, find_similar,
};
use crate::table::{Filter, Name};

/// The maximum number of seeds in each of a query's two lists.
const MAX_SEEDS: usize = 1000;
const DEFAULT_TOP: usize = 10;
/// The number of unknown ids that a message names.
const MAX_NAMED_IDS: usize = 5;

pub struct SimilarQuery {
    pub positive: Vec<QuerySeed>,
    pub negative: Vec<QuerySeed>,
    pub filter: Filter,
    pub exclude: Buffer<Name>,
    pub top: usize,
    pub offset: usize,
    pub diversity: f64,
    pub teleport_probability: f64,
}

pub struct QuerySeed {
    pub source: SeedSource,
    pub weight: f64,
}

pub enum SeedSource {
    Id(Name),
    /// One row of features, as they were read.
    Point(Matrix),
}

pub struct SimilarHits {
    pub hits: Buffer<SimilarHit>,
    pub warnings: Vec<Warning>,
}

pub struct SimilarHit {
    pub row: u32,
    /// From 1.
    pub rank: usize,
    pub score: f64,
    /// To the nearest positive seed, in the metric space.
    pub distance: f64,
}

impl Default for SimilarQuery {
    fn default() -> Self {
        Self {
            positive: Vec::new(),
            negative: Vec::new(),
            filter: Filter::default(),
            exclude: Buffer::default(),
            top: DEFAULT_TOP,
            offset: 0,
            diversity: 0.0,
            teleport_probability: DEFAULT_TELEPORT_PROBABILITY,
        }
    }
}

impl SimilarQuery {
    /// The number of results up to the end of the page.
    pub fn result_count(&self) -> usize {
        self.offset.saturating_add(self.top)
    }

    pub fn check(&self) -> Result<()> {
        if self.positive.is_empty() {
            refuse!(InvalidData, "`positive` needs at least one seed: a stored id, or an object with `id` or `point`");
        }
        let count = self.result_count();
        if count > MAX_RESULTS {
            refuse!(InvalidOption, "`top` plus `offset` is {count}; it must be at most {MAX_RESULTS}");
        } else if count > MAX_DIVERSE_RESULTS && self.diversity > 0.0 {
            refuse!(
                InvalidOption,
                "`top` plus `offset` is {count}; with `diversity` it must be at most {MAX_DIVERSE_RESULTS}"
            );
        }
        Ok(())
    }
}

/// A seed whose id is known, or whose point suits the dataset.
struct ResolvedSeed {
    /// The seed's row, if it is stored.
    row: Option<u32>,
    /// One row, in the metric space.
    point: Matrix,
    weight: f64,
}

impl Revision {
    /// Answers the `queries` in parallel. A query that is at fault gets its own error, and any other fails them all.
    pub fn similar_batch(
        &self,
        queries: &[Result<SimilarQuery>],
        control: &Control,
    ) -> Result<Vec<Result<SimilarHits>>> {
        self.base.check_has_neighbor_graph()?;
        let graph = &self.live_graph(control)?;
        let answer = |query: &Result<SimilarQuery>| {
            let query = query.as_ref().map_err(Error::clone);
            Error::keep_if_invalid(query.and_then(|query| self.answer(query, || Ok(graph.clone()), control)))
        };
        queries.par_iter().with_max_len(1).map(answer).par_try_collect()
    }

    pub fn similar(&self, query: &SimilarQuery, control: &Control) -> Result<SimilarHits> {
        self.base.check_has_neighbor_graph()?;
        self.answer(query, || self.live_graph(control), control)
    }

    /// `graph` may have to wait for a search, so it is called only once the query is known to be valid.
    fn answer(
        &self,
        query: &SimilarQuery,
        graph: impl FnOnce() -> Result<LiveGraph>,
        control: &Control,
    ) -> Result<SimilarHits> {
        query.check()?;
        let filter = RowFilter::new(self, &query.filter)?;
        let mut unknown_ids = Vec::new();
        let positive = self.resolve_seeds("positive", &query.positive, &mut unknown_ids, control)?;
        if positive.is_empty() {
            refuse!(InvalidData, "`positive`: {}, so no seed is left", describe_unknown(&unknown_ids));
        }
        let negative = self.resolve_seeds("negative", &query.negative, &mut unknown_ids, control)?;
        let mut hidden: HashSet<u32> = positive.iter().filter_map(|seed| seed.row).collect();
        if let Some(row) = negative.iter().filter_map(|seed| seed.row).find(|row| hidden.contains(row)) {
            refuse!(InvalidData, "the id {} is in both `positive` and `negative`", self.id(row).quoted());
        }
        let _hidden_memory = control.lease(2 * size_of::<u32>() * query.exclude.len())?;
        hidden.extend(negative.iter().filter_map(|seed| seed.row));
        hidden.extend(query.exclude.iter().filter_map(|id| self.row_of(id)));

        let graph = &graph()?;
        let rows_of = |node| self.rows_on(node, graph).filter(|row| !hidden.contains(row) && filter.passes(*row));
        let options = WalkOptions {
            count: query.result_count(),
            teleport_probability: query.teleport_probability,
            diversity: query.diversity,
        };
        let positive_seeds = self.in_graph(&positive, graph, control)?;
        let negative_seeds = self.in_graph(&negative, graph, control)?;
        let rows = find_similar(graph, &positive_seeds, &negative_seeds, rows_of, &options, control)?;

        let mut hits = Buffer::new(control);
        for (found, rank) in rows.iter().zip(1..).skip(query.offset) {
            control.check()?;
            let point = self.metric_point(found.row, control)?;
            let distance2 = |seed: &ResolvedSeed| PointRef::first_of(&seed.point).distance2(PointRef::first_of(&point));
            let nearest2 = positive.iter().map(distance2).fold(f64::INFINITY, f64::min);
            let distance = self.base.options.metric.reported_distance(nearest2.sqrt());
            hits.push(SimilarHit { row: found.row, rank, score: found.score, distance })?;
        }
        let mut warnings = Vec::new();
        if !unknown_ids.is_empty() {
            warnings.push(Warning::new("unknown_ids", describe_unknown(&unknown_ids)));
        }
        Ok(SimilarHits { hits, warnings })
    }

    /// Leaves out the seeds whose ids are unknown, and appends those to `unknown_ids`.
    fn resolve_seeds<'a>(
        &self,
        list: &str,
        seeds: &'a [QuerySeed],
        unknown_ids: &mut Vec<&'a Name>,
        control: &Control,
    ) -> Result<Vec<ResolvedSeed>> {
        check_seed_count(list, seeds.len())?;
        let mut resolved = Vec::new();
        for (index, &QuerySeed { ref source, weight }) in seeds.iter().enumerate() {
            let name_seed = |error: Error| blame_seed(error, list, index);
            if !(weight > 0.0 && weight.is_finite()) {
                let message = format!("`weight` is {weight}; it must be a finite number above 0");
                return Err(name_seed(Code::InvalidData.because(message)));
            }
            match source {
                SeedSource::Id(id) => match self.row_of(id) {
                    Some(row) => {
                        resolved.push(ResolvedSeed { row: Some(row), point: self.metric_point(row, control)?, weight })
                    }
                    None => unknown_ids.push(id),
                },
                SeedSource::Point(features) => {
                    let point = self.base.cloud.points()?.transform_new(features.try_clone(control)?, control);
                    resolved.push(ResolvedSeed { row: None, point: point.map_err(name_seed)?, weight });
                }
            }
        }
        Ok(resolved)
    }

    fn in_graph(&self, seeds: &[ResolvedSeed], graph: &LiveGraph, control: &Control) -> Result<Vec<GraphSeed>> {
        let locate = |seed: &ResolvedSeed| {
            let location = match seed.row {
                Some(row) => SeedLocation::Node(self.node_of(row, graph)),
                None => SeedLocation::Point(graph.base.space.embed(seed.point.try_clone(control)?, control)?),
            };
            Ok(GraphSeed { location, weight: seed.weight })
        };
        seeds.iter().map(locate).collect()
    }

    /// A row's point in the metric space, as a matrix of one row.
    fn metric_point(&self, row: u32, control: &Control) -> Result<Matrix> {
        let points = self.base.cloud.points()?;
        match self.sent_features(&[row], control)? {
            Some(features) => points.transform_new(features, control),
            None => PointRef { matrix: &points.matrix, row }.to_matrix(control),
        }
    }
}

/// Names the seed that caused an `error`.
pub fn blame_seed(error: Error, list: &str, index: usize) -> Error {
    // The suggestion would be `missing=skip`, which a query does not take.
    let error = match error.suggestion {
        Some(_) => error.code.because("its numbers must all be finite, and under `metric` cosine not all zeros"),
        None => error,
    };
    error.within(&format!("`{list}`: seed {index}"))
}

pub fn check_seed_count(list: &str, count: usize) -> Result<()> {
    if count > MAX_SEEDS {
        refuse!(InvalidOption, "`{list}` has {count} seeds; it may have at most {MAX_SEEDS}");
    }
    Ok(())
}

fn describe_unknown(ids: &[&Name]) -> String {
    let named: Vec<String> = ids.iter().take(MAX_NAMED_IDS).map(|id| id.quoted()).collect();
    match ids.len() {
        1 => format!("no point has the id {}", named[0]),
        ..=MAX_NAMED_IDS => format!("no point has the ids {}", named.join(", ")),
        count => format!("no point has {count} of the ids, such as {}", named.join(", ")),
    }
}
