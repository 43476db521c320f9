//! Runs a plan on a dataset: first the rankings, and then each analysis that the plan asks for.

use std::sync::Arc;

use super::cache::ModelCache;
use super::explain::{RowReasons, explain_rankings};
use super::fitted::Dataset;
use super::input::Input;
use super::overrides::flag_unreadable_rows;
use super::plan::{Order, Plan};
use super::propagate::SuggestedLabels;
use super::requirements::{RankingMethod, Requirements};
use super::review::to_review;
use crate::analysis::{
    Duplicates, ExemplarClusters, Exemplars, Suspect, check_duplicate_distance, exemplars, layout, native_coordinates,
    suspects,
};
use crate::linalg::pca::project_to_plane;
use crate::model::{ClusterCount, Context, DensityModel, Ranked, Ranking, Summary, rank_on_graph};
use crate::pagerank::Convergence;
use crate::prelude::*;
use crate::table::Labels;

#[derive(Default)]
pub struct Rankings {
    pub rankings: Vec<Ranking>,
    /// With [`Order::Input`], each row's entry in its ranking, if it is in one.
    pub by_row: Option<Buffer<Option<Ranked>>>,
    /// With [`Order::Input`] this has all labelled points, and not only those that are listed.
    pub suspects: Option<Buffer<Suspect>>,
    pub projection: Option<Buffer<[f64; 2]>>,
    pub layout: Option<Buffer<[f64; 3]>>,
    pub exemplars: Option<Exemplars>,
    /// The points to review, each with the index of its ranking.
    pub review: Option<Buffer<(usize, Ranked)>>,
    /// With `propagate`, the labels by which the unlabelled rows were ranked.
    pub suggested: Option<SuggestedLabels>,
    /// The rows to label next, most useful first.
    pub label_next: Option<Buffer<u32>>,
    /// With `explain`, one entry for each ranking.
    pub reasons: Vec<RowReasons>,
    pub duplicates: Option<Duplicates>,
    pub summary: Summary,
    pub report: Convergence,
    pub warnings: Vec<Warning>,
}

impl Rankings {
    /// The rows that are listed with their metadata, in ascending order.
    pub(super) fn listed_rows(&self, control: &Control) -> Result<Buffer<u32>> {
        let ranked = self.rankings.iter().flat_map(|ranking| ranking.points.iter().chain([&ranking.median]));
        let reviewed = self.review.iter().flatten().map(|(_, point)| point);
        let exemplars = self.exemplars.iter().flat_map(|found| found.by_ranking.iter().flatten());
        let mut rows = ranked.chain(reviewed).map(|point| point.row).collect_in(control)?;
        rows.extend(exemplars.map(|exemplar| exemplar.point.row))?;
        rows.extend(self.suspects.iter().flatten().map(|suspect| suspect.row))?;
        rows.extend(self.label_next.iter().flatten().copied())?;
        rows.sort_unstable();
        rows.dedup();
        Ok(rows)
    }
}

/// Rankings, with the dataset and the plan that they refer to. With `clusters`, the classes of both are the clusters.
/// With `propagate`, the dataset has only the given labels.
pub struct RankedDataset {
    pub dataset: Arc<Dataset>,
    pub plan: Plan,
    pub rankings: Rankings,
}

/// Fits a dataset for this one `plan`, and ranks it.
pub fn rank_input(input: Input, plan: Plan, control: &Control) -> Result<RankedDataset> {
    let mut ranked =
        Arc::new(Dataset::from_input(input, Some(plan.weighting), control)?).rank_all_points(plan, control)?;
    // The models are not needed again, and the answer can have their memory.
    if let Some(dataset) = Arc::get_mut(&mut ranked.dataset) {
        dataset.models = ModelCache::default();
    }
    ranked.cut_to_listed_points(control)
}

impl RankedDataset {
    /// Under `order=input`, every row's entry is first copied to `by_row`.
    fn cut_to_listed_points(mut self, control: &Control) -> Result<Self> {
        let options = &self.plan.options;
        if options.order == Order::Input {
            let mut by_row = Buffer::filled(None, self.dataset.cloud.len(), control)?;
            for point in self.rankings.rankings.iter().flat_map(|ranking| &ranking.points) {
                by_row[point.row as usize] = Some(*point);
            }
            self.rankings.by_row = Some(by_row);
        }
        for ranking in &mut self.rankings.rankings {
            ranking.points.retain(|point| options.lists(point, ranking.size));
        }
        Ok(self)
    }
}

impl Dataset {
    pub fn rank(self: Arc<Self>, plan: Plan, control: &Control) -> Result<RankedDataset> {
        self.rank_all_points(plan, control)?.cut_to_listed_points(control)
    }

    /// The rankings still have the points that the analyses need, and not only the listed ones.
    fn rank_all_points(self: Arc<Self>, mut plan: Plan, control: &Control) -> Result<RankedDataset> {
        let label_next = match plan.options.label_next {
            Some(_) if self.cloud.is_empty() => Some(Buffer::default()),
            Some(count) => Some(self.rows_to_label(count, control)?),
            None => None,
        };
        let mut dataset = self;
        if let Some(clusters) = plan.options.clusters
            && !dataset.cloud.is_empty()
        {
            if dataset.cloud.points.is_none() {
                refuse!(["clusters"], "`clusters` needs `points`, and this cloud came as `neighbors`");
            }
            dataset = dataset.clustered(clusters, control)?;
            plan.rank_clusters(dataset.cloud.len(), &dataset.cloud.labels, control)?;
        }
        let mut ranked = dataset.clone();
        let mut suggested = None;
        if plan.options.propagate {
            ranked = dataset.propagated(plan.weighting, control)?;
            plan.count_listed(ranked.cloud.len(), &ranked.cloud.labels, control)?;
            suggested = Some(dataset.suggested_labels(control)?);
        }
        let mut rankings = dataset.run(&ranked, &plan, control)?;
        rankings.warnings.extend(suggested.as_ref().and_then(SuggestedLabels::warning));
        Ok(RankedDataset { dataset, plan, rankings: Rankings { suggested, label_next, ..rankings } })
    }

    /// `ranked` has the classes to rank. It is this dataset, or the one with its propagated labels.
    fn run(&self, ranked: &Self, plan: &Plan, control: &Control) -> Result<Rankings> {
        let options = &plan.options;
        if self.cloud.is_empty() {
            return Ok(Rankings {
                review: options.review.is_some().then(Buffer::default),
                summary: self.summary(control)?,
                warnings: vec![Warning::new("no_rows", "there are no rows to rank")],
                ..Rankings::default()
            });
        }
        if self.cloud.points.is_none() && (options.exemplars.is_some() || options.duplicates.is_some()) {
            refuse!(
                ["exemplars", "duplicates"],
                "`exemplars` and `duplicates` need `points`, and this cloud came as `neighbors`"
            );
        }
        check_duplicate_distance(options.duplicate_distance, &self.options)?;

        let requirements = self.requirements(plan);
        let mut result = ranked.solve(requirements.method, plan, control)?;
        result.warnings.extend(result.report.warning(plan.spec.solver));
        result.warnings.extend_from_slice(&plan.warnings);
        ranked.analyze_rankings(&mut result, requirements.method, plan, control)?;
        self.analyze_points(&mut result, &requirements, plan, control)?;
        Ok(result)
    }

    /// Fills in the rankings, the solver's report, and the summary of the graph that the walk ran on.
    fn solve(&self, method: RankingMethod, plan: &Plan, control: &Control) -> Result<Rankings> {
        let context = self.context(control);
        let has_feedback = !plan.verdicts.is_empty() || plan.options.review.is_some();
        let ((rankings, report), summary) = match method {
            RankingMethod::Uniform(key) => {
                let model = self.uniform(key, control)?;
                (model.rank(context, &plan.spec, plan.is_seeded)?, model.summary().clone())
            }
            RankingMethod::WithinClasses(key) => {
                let model = self.density(key, control)?;
                let verdicts = (has_feedback || plan.keeps_solutions).then_some(&plan.verdicts[..]);
                (model.rank(context, &plan.spec, verdicts)?, model.summary.clone())
            }
            RankingMethod::OnGraph { graph, density } => {
                if has_feedback {
                    refuse!(
                        ["feedback", "review"],
                        "`feedback` and `review` cannot be combined with `neighbors` or a `radius`"
                    );
                }
                let density = density.map(|key| self.density(key, control)).transpose()?;
                let class_models = density.as_deref().map(DensityModel::class_models);
                let model = self.uniform(graph, control)?;
                (rank_on_graph(context, model.graph(), class_models, &plan.spec)?, model.summary().clone())
            }
        };
        Ok(Rankings { rankings, report, summary, ..Rankings::default() })
    }

    /// The analyses that need the rankings before they are cut to the listed points.
    fn analyze_rankings(
        &self,
        result: &mut Rankings,
        method: RankingMethod,
        plan: &Plan,
        control: &Control,
    ) -> Result<()> {
        let options = &plan.options;
        let density = method.density().map(|key| self.density(key, control)).transpose()?;
        for ranking in &mut result.rankings {
            flag_unreadable_rows(ranking, plan);
        }
        if let Some(count) = options.exemplars {
            result.exemplars = Some(self.exemplars(density.as_deref(), &result.rankings, count, plan, control)?);
        }
        let mut pooled = None;
        if matches!(method, RankingMethod::WithinClasses(_)) {
            pooled = self.rank_rows_without_class(&mut result.rankings, plan, control)?;
        }
        if let Some(count) = options.review {
            result.review = Some(to_review(&result.rankings, plan, count, control)?);
        }
        if options.explain {
            let reviewed = result.review.as_deref().unwrap_or_default();
            result.reasons = explain_rankings(
                self,
                (density.as_deref(), pooled.as_ref()),
                plan,
                &result.rankings,
                reviewed,
                control,
            )?;
        }
        Ok(())
    }

    /// The analyses that do not depend on the rankings.
    fn analyze_points(
        &self,
        result: &mut Rankings,
        requirements: &Requirements,
        plan: &Plan,
        control: &Control,
    ) -> Result<()> {
        let cloud = &self.cloud;
        let options = &plan.options;
        if let (Some(listed), Some(key)) = (options.suspects, requirements.analysis_graph) {
            let count = if options.order == Order::Input { cloud.len() } else { listed };
            let model = self.uniform(key, control)?;
            result.suspects = Some(suspects(model.graph(), &cloud.labels, count, plan.weighting, control)?);
        }
        if options.projection
            && let Some(points) = &cloud.points
        {
            result.projection = Some(project_to_plane(points.distinct(), control)?);
        }
        if let (Some(max_groups), Some(key)) = (options.duplicates, requirements.duplicates_graph) {
            result.duplicates = Some(self.duplicates(key, max_groups, plan, control)?);
        }
        if options.layout
            && let Some(key) = requirements.analysis_graph
        {
            result.layout = Some(match native_coordinates(cloud, control)? {
                Some(coordinates) => coordinates,
                None => layout(cloud, self.uniform(key, control)?.graph(), control)?,
            });
        }
        Ok(())
    }

    /// Exemplars are chosen in the space that the ranking used: that of the `density` model, if there is one.
    fn exemplars(
        &self,
        density: Option<&DensityModel>,
        rankings: &[Ranking],
        count: usize,
        plan: &Plan,
        control: &Control,
    ) -> Result<Exemplars> {
        let labels = &self.cloud.labels;
        let Some(model) = density else {
            let points = self.cloud.points()?;
            return exemplars(
                (&points.matrix, &points.nodes),
                labels,
                ExemplarClusters::default(),
                rankings,
                count,
                control,
            );
        };
        let quiet = &control.quiet();
        let is_unlabelled = labels.class_count() == 0;
        let topics = if is_unlabelled && count > 1 { Some(topics(self.context(quiet), model, count)?) } else { None };
        let clusters = if plan.options.clusters.is_some() { Some(&**labels) } else { topics.as_ref() };
        let is_in_core = clusters.map(|clusters| model.cluster_cores(clusters, control)).transpose()?;
        let clusters = ExemplarClusters { topics: topics.as_ref(), is_in_core: is_in_core.as_deref() };
        let points = (model.space.coordinates().scaled, &*model.space.nodes);
        exemplars(points, labels, clusters, rankings, count, control)
    }
}

/// At most `max_count` clusters of a dataset without labels.
fn topics(context: Context, model: &DensityModel, max_count: usize) -> Result<Labels> {
    let found = model.clusters(context, ClusterCount::Found)?;
    if found.class_count() <= max_count { Ok(found) } else { model.clusters(context, ClusterCount::About(max_count)) }
}
