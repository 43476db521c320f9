//! The rankings that a request asks for.

use std::sync::Arc;

use super::feedback::{Feedback, GivenVerdicts, by_row, with_verdicts};
use crate::model::{
    ClusterCount, ClusterOptions, DENSITY_SOLVER, RankSpec, Ranked, Scope, TeleportSet, Verdict, Weighting,
};
use crate::pagerank::SolverOptions;
use crate::prelude::*;
use crate::table::{ColumnDigest, Ids, Labels, Name, UnreadableCells};

#[derive(Clone, Copy, Debug, Default, PartialEq, strum::EnumString, strum::VariantNames)]
#[strum(serialize_all = "snake_case")]
pub enum Order {
    #[default]
    Rank,
    Input,
}

impl Order {
    /// Refuses `drop_outliers` unless there is a row with a flag for each row of the input.
    pub(super) fn check_dropping(self, drop_outliers: bool, weighting: Weighting) -> Result<()> {
        if drop_outliers && self != Self::Input {
            refuse!(["drop_outliers", "order"], "`drop_outliers` needs `order` input");
        }
        weighting.check_density_options(&[("drop_outliers", drop_outliers)])
    }
}

/// A request's ranking options. Where one is `None`, its default may depend on the others.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct RankOptions {
    pub weighting: Option<Weighting>,
    pub teleport_probability: Option<f64>,
    pub tolerance: Option<f64>,
    pub min_outlyingness: Option<f64>,
    pub contamination: Option<f64>,
    pub explain: bool,
    pub scope: Scope,
    pub top: Option<usize>,
    pub offset: usize,
    pub bottom: Option<usize>,
    pub order: Order,
    pub drop_outliers: bool,
    pub suspects: Option<usize>,
    /// The number of points at each end of a ranking, and of suspects in each class, that are listed with their vectors.
    pub vectors: usize,
    pub projection: bool,
    pub layout: bool,
    pub exemplars: Option<usize>,
    pub duplicates: Option<usize>,
    pub duplicate_distance: Option<f64>,
    pub duplicate_columns: Option<String>,
    pub clusters: Option<ClusterOptions>,
    pub review: Option<usize>,
    pub propagate: bool,
    pub label_next: Option<usize>,
}

impl RankOptions {
    /// Whether the ranking needs the neighbour graph over all points.
    pub fn needs_neighbor_graph(&self) -> bool {
        self.propagate || self.label_next.is_some()
    }

    /// The numbers of points that must be sorted at the top and at the bottom of a ranking.
    fn ends(&self) -> (Option<usize>, Option<usize>) {
        (self.top.map(|top| top.saturating_add(self.offset)), self.bottom)
    }

    /// Whether a point of a ranking of `size` gets its reasons.
    pub(super) fn explains(&self, point: &Ranked, size: usize) -> bool {
        let is_shown = self.order == Order::Input || self.lists(point, size);
        is_shown && (point.outlier == Some(true) || size - (point.rank as usize) < self.bottom.unwrap_or(0))
    }

    /// Whether a point of a ranking of `size` is listed.
    pub(super) fn lists(&self, point: &Ranked, size: usize) -> bool {
        let (top, bottom) = self.ends();
        let rank = point.rank as usize;
        let is_in_top = rank > self.offset && top.map_or(bottom.is_none(), |top| rank <= top);
        (is_in_top || size - rank < bottom.unwrap_or(0)) && point.outlyingness >= self.min_outlyingness
    }
}

/// The teleport distribution in the form that the caller gave it.
pub enum GivenTeleport {
    Weights(Buffer<f64>),
    Ids { ids: Buffer<Name>, weights: Option<Buffer<f64>> },
    Label(Name),
}

impl GivenTeleport {
    fn resolve(self, ids: &Ids, labels: &Labels, control: &Control) -> Result<TeleportSet> {
        match self {
            Self::Label(label) => {
                Ok(TeleportSet::Class(labels.find(&label).map_err(|error| error.within("`teleport`"))?))
            }
            Self::Weights(weights) => normalize(0..ids.len() as u32, &weights, "points", control),
            Self::Ids { ids: seeds, weights } => {
                let rows = ids.rows_of(&seeds, control)?;
                if let Some(index) = rows.iter().position(Option::is_none) {
                    let id = seeds[index].quoted();
                    refuse!(InvalidData, "`teleport`: entry {index} of `ids` is {id}, which no point has as its id");
                }
                let weights = weights.map_or_else(|| Buffer::filled(1.0, rows.len(), control), Ok)?;
                normalize(rows.iter().map(|row| row.unwrap_or(0)), &weights, "ids", control)
            }
        }
    }
}

/// The solves that a request asks for, checked against its cloud before any work is done.
pub struct Plan {
    pub spec: RankSpec,
    pub options: RankOptions,
    pub weighting: Weighting,
    /// Whether the teleport is a few seed points, which are ranked on the local graph.
    pub(super) is_seeded: bool,
    /// Whether each class's solution is kept, because the dataset will be asked again.
    pub(super) keeps_solutions: bool,
    /// An upper bound on the number of points that the answer lists.
    pub listed: u64,
    /// The judged rows, in ascending order.
    pub verdicts: Buffer<(u32, Verdict)>,
    /// The cells whose rows are flagged whatever their other cells are.
    pub(super) unreadable: UnreadableCells,
    /// The table's columns that are no features, if duplicates are asked for.
    pub digests: Vec<ColumnDigest>,
    /// Whether the labels are only a guess, so that rows without a class of their own still need a verdict.
    pub has_guessed_labels: bool,
    /// The ids to leave out of a table in input order, in ascending order.
    pub drop_ids: Buffer<Name>,
    pub warnings: Vec<Warning>,
}

impl Plan {
    /// `default_weighting` applies if neither a weighting nor a teleport is given.
    pub fn new(
        ids: &Ids,
        labels: &Labels,
        default_weighting: Weighting,
        teleport: Option<GivenTeleport>,
        options: RankOptions,
        control: &Control,
    ) -> Result<Self> {
        if options.propagate {
            check_can_propagate(labels)?;
        }
        if let Some(clusters) = options.clusters {
            check_clusters(clusters, labels, control)?;
            if teleport.is_some() {
                refuse!(
                    ["clusters", "teleport"],
                    "`clusters` gives a ranking for each cluster, and `teleport` a single one; give one"
                );
            }
        }
        let teleports = match teleport {
            None => TeleportSet::defaults(labels.class_count()),
            Some(teleport) => vec![teleport.resolve(ids, labels, control)?],
        };
        if options.suspects.is_some() && labels.class_count() == 0 {
            refuse!(["suspects"], "`suspects` needs `labels`, and no point has one");
        }
        if options.order == Order::Input
            && options.scope == Scope::All
            && (teleports.len() > 1 || options.clusters.is_some())
        {
            refuse!(
                ["order", "scope"],
                "`order` input has one rank a row, but `scope` all gives one for each label; choose a label with `teleport`"
            );
        }
        if options.duplicate_distance.is_some() && options.duplicates.is_none() {
            refuse!(["duplicate_distance"], "`duplicate_distance` needs `duplicates`");
        }
        if options.duplicate_columns.is_some() && options.duplicates.is_none() {
            refuse!(["duplicate_columns"], "`duplicate_columns` needs `duplicates`");
        }
        let seeds = if let [TeleportSet::Rows(shares)] = &teleports[..] { Some(shares.len()) } else { None };
        let weighting =
            options.weighting.unwrap_or(if seeds.is_some() { Weighting::Uniform } else { default_weighting });
        weighting.check_density_options(&[
            ("min_outlyingness", options.min_outlyingness.is_some()),
            ("contamination", options.contamination.is_some()),
            ("explain", options.explain),
            ("review", options.review.is_some()),
        ])?;
        options.order.check_dropping(options.drop_outliers, weighting)?;
        // A few seeds are at most 10 points or 1% of all, and never more than half.
        let are_few = |seeds: usize| seeds <= (ids.len() / 100).max(10) && 2 * seeds <= ids.len();
        let is_seeded =
            options.weighting.is_none() && default_weighting == Weighting::Density && seeds.is_some_and(are_few);
        let defaults =
            if weighting == Weighting::Density && seeds.is_none() { DENSITY_SOLVER } else { SolverOptions::default() };
        let solver = SolverOptions {
            alpha: options.teleport_probability.unwrap_or(defaults.alpha),
            tolerance: options.tolerance.unwrap_or(defaults.tolerance),
        };
        let needs_whole_order = options.order == Order::Input || options.exemplars.is_some();
        let (top, bottom) = if needs_whole_order { (None, None) } else { options.ends() };
        let RankOptions { scope, contamination, .. } = options;
        let mut plan = Self {
            spec: RankSpec { teleports, scope, solver, top, bottom, contamination, hidden: Arc::default() },
            options,
            weighting,
            is_seeded,
            keeps_solutions: false,
            listed: 0,
            verdicts: Buffer::default(),
            unreadable: UnreadableCells::default(),
            digests: Vec::new(),
            has_guessed_labels: false,
            drop_ids: Buffer::default(),
            warnings: Vec::new(),
        };
        plan.count_listed(ids.len(), labels, control)?;
        Ok(plan)
    }

    /// Flags the rows that have `unreadable` cells. Moving them to the end of a ranking needs its whole order.
    pub fn with_unreadable(mut self, unreadable: UnreadableCells) -> Self {
        if self.weighting == Weighting::Density && !unreadable.is_empty() {
            (self.spec.top, self.spec.bottom) = (None, None);
            self.unreadable = unreadable;
        }
        self
    }

    /// Adds the `stored` feedback on the rows with these `ids`. The verdicts `given` in the request override it.
    pub fn with_feedback(
        mut self,
        stored: &Feedback,
        given: Option<GivenVerdicts>,
        ids: &Ids,
        control: &Control,
    ) -> Result<Self> {
        let obstacle = if self.weighting == Weighting::Uniform {
            Some("uniform `weighting`")
        } else if self.has_given_teleport() {
            Some("a `teleport` of weights or ids")
        } else if self.spec.scope == Scope::All {
            Some("`scope` all")
        } else {
            None
        };
        if let Some(obstacle) = obstacle {
            if given.is_some() || self.options.review.is_some() {
                refuse!(["feedback", "review"], "`feedback` and `review` cannot be combined with {obstacle}");
            }
            if !stored.is_empty() {
                let message = format!("the stored feedback is not used with {obstacle}");
                self.warnings.push(Warning::new("feedback_not_used", message));
            }
            return Ok(self);
        }
        let mut feedback = stored.clone();
        if let Some(given) = given {
            let rows = ids.rows_of(&given.ids, control)?;
            let stored_id = |index: usize| Some(ids.of_row(rows[index]?).into_owned());
            let outcome = with_verdicts(stored, &given.ids, &given.verdicts, stored_id);
            (feedback, _) = outcome.map_err(|error| error.within("`feedback`"))?;
        }
        self.verdicts = by_row(&feedback, ids, control)?;
        if let Some(count) = self.options.review
            && self.spec.top.or(self.spec.bottom).is_some()
        {
            // The rows to review are the last ones that have no verdict, so those must be sorted too.
            self.spec.bottom = self.spec.bottom.max(Some(count.saturating_add(self.verdicts.len())));
        }
        Ok(self)
    }

    /// Leaves the `deleted` rows out of the answer. Returns false if it cannot, because a class would be empty or the
    /// answer lists rows outside of its rankings.
    pub fn hide(&mut self, deleted: &Arc<[u32]>, count: usize, labels: &Labels) -> bool {
        let options = &self.options;
        let lists_other_rows = options.order == Order::Input
            || options.projection
            || options.clusters.is_some()
            || [options.suspects, options.duplicates, options.exemplars, options.label_next]
                .iter()
                .any(Option::is_some);
        let is_emptied = |teleport| match self.spec.members(teleport, labels) {
            Some(members) => members.iter().all(|row| deleted.binary_search(row).is_ok()),
            None => deleted.len() == count,
        };
        let can_hide = deleted.is_empty() || !lists_other_rows && !self.spec.teleports.iter().any(is_emptied);
        self.spec.hidden = deleted.clone();
        can_hide
    }

    /// Adapts the plan to a cloud of `count` rows whose clusters have become its `labels`.
    pub(super) fn rank_clusters(&mut self, count: usize, labels: &Labels, control: &Control) -> Result<()> {
        self.spec.teleports = TeleportSet::defaults(labels.class_count());
        self.count_listed(count, labels, control)
    }

    pub fn verdict_on(&self, row: u32) -> Option<Verdict> {
        let index = self.verdicts.binary_search_by_key(&row, |&(row, _)| row).ok()?;
        let (_, verdict) = self.verdicts[index];
        Some(verdict)
    }

    pub fn solves(&self) -> usize {
        self.spec.teleports.len()
    }

    pub(super) fn has_given_teleport(&self) -> bool {
        matches!(self.spec.teleports[0], TeleportSet::Rows(_))
    }

    /// The number of rows in the answer as a table, or 0 if that is not known in advance.
    pub fn table_rows(&self, count: usize, skipped: usize, labels: &Labels) -> usize {
        let options = &self.options;
        let rows_for = |teleport| {
            let size = self.spec.members(teleport, labels).map_or(count, <[u32]>::len);
            let top = options.top.unwrap_or(if options.bottom.is_some() { 0 } else { size });
            top.saturating_add(options.bottom.unwrap_or(0)).min(size.saturating_sub(options.offset))
        };
        match options.order {
            Order::Input => count + skipped,
            Order::Rank if options.min_outlyingness.is_some() => 0,
            Order::Rank => self.spec.teleports.iter().map(rows_for).sum(),
        }
    }

    pub(super) fn count_listed(&mut self, count: usize, labels: &Labels, control: &Control) -> Result<()> {
        let in_ranking = |teleport| {
            let (top, bottom) = self.spec.listed(self.spec.members(teleport, labels).map_or(count, <[u32]>::len));
            top + bottom
        };
        let in_other_lists = [self.options.suspects, self.options.review, self.options.label_next]
            .map(|length| length.unwrap_or(0).min(count));
        self.listed = self.spec.teleports.iter().map(in_ranking).chain(in_other_lists).sum::<usize>() as u64;
        control.limits.check_answer(self.listed)
    }
}

pub fn check_can_propagate(labels: &Labels) -> Result<()> {
    if labels.class_count() == 0 {
        refuse!(
            ["propagate"],
            "`propagate` needs at least one label, and no point has one; `label_next` lists the points to label first"
        );
    }
    Ok(())
}

pub fn check_clusters(options: ClusterOptions, labels: &Labels, control: &Control) -> Result<()> {
    if labels.class_count() > 0 {
        let advice = "in a table, leave their column out with `ignore_columns`, or name it in `categorical_columns`";
        refuse!(["clusters"], "`clusters` is for points without labels, and these have some; {advice}");
    }
    control.limits.check_classes(if let ClusterCount::About(count) = options.count { count } else { 1 })
}

/// Scales the `weights` of the `rows` to sum to 1. `what` names the rows in an error.
fn normalize(
    rows: impl ExactSizeIterator<Item = u32>,
    weights: &[f64],
    what: &str,
    control: &Control,
) -> Result<TeleportSet> {
    let count = rows.len();
    if weights.len() != count {
        refuse!(InvalidData, "`teleport` has {} weights for {count} {what}; it needs one for each", weights.len());
    }
    if let Some(index) = weights.iter().position(|weight| !(0.0..f64::INFINITY).contains(weight)) {
        let entry = if what == "points" { control.input_row(index) } else { index };
        refuse!(InvalidData, "`teleport`: weight {entry} is {}; weights must be finite and at least 0", weights[index]);
    }
    // Dividing by the largest weight keeps the sum from overflowing.
    let largest = weights.iter().copied().fold(0.0, f64::max);
    if largest == 0.0 {
        refuse!(InvalidData, "`teleport` has no weight above 0; it needs at least one");
    }
    let total: f64 = weights.iter().map(|weight| weight / largest).sum();
    let shares = rows.zip(weights).map(|(row, weight)| (row, weight / largest / total));
    Ok(TeleportSet::Rows(shares.filter(|&(_, share)| share > 0.0).collect_in(control)?))
}
