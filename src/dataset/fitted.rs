//! A dataset: a cloud, its options, and the models that follow from those.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;

use super::plan::Plan;
use super::search_index::SearchIndex;
use crate::index::NONE;
use crate::linalg::Matrix;
use crate::model::{
    Cloud, ClusterCount, Context, DensityModel, GraphOptions, Inheritance, PointSet, Scope, Summary, UniformModel,
    Weighting,
};
use crate::prelude::*;
use crate::table::{Features, Ids, Labels, Metadata, similar_labels};
use crate::transform::{Scale, TableEncoding};
use crate::util::lazy::Lazy;

const KEPT_CLUSTERINGS: usize = 2;

/// A cloud as the caller sent it. The ids and labels are as many as the rows.
pub struct Input {
    pub source: Source,
    pub ids: Ids,
    pub labels: Labels,
    pub options: GraphOptions,
    /// Warnings from reading it.
    pub warnings: Vec<Warning>,
}

pub enum Source {
    /// The points, before the transform.
    Features(Features),
    /// The result of the caller's own search. Without `indices`, the distances are those between all points.
    Neighbors { indices: Option<Matrix>, distances: Matrix },
}

impl Input {
    /// The weighting of a request that gives neither a weighting nor a teleport.
    pub fn weighting(&self) -> Weighting {
        Weighting::default_for(matches!(self.source, Source::Features(_)), &self.options)
    }
}

impl Source {
    /// The features, or the distances to the neighbours: one row a point either way.
    pub fn matrix(&self) -> &Matrix {
        let (Self::Features(Features { matrix, .. }) | Self::Neighbors { distances: matrix, .. }) = self;
        matrix
    }
}

/// A dataset never changes: a change makes a new one. Each model is fitted when a question first needs it, and kept.
pub struct Dataset {
    pub cloud: Cloud,
    pub options: GraphOptions,
    /// Warnings about the input. Warnings about a graph are in its model's summary.
    pub warnings: Vec<Warning>,
    /// The columns that are stored with the points.
    pub metadata: Option<Arc<Metadata>>,
    /// If it started empty: the number of rows that its transform was last fitted on.
    pub grown_to: Option<usize>,
    pub search_index: SearchIndex,
    models: Models,
}

#[derive(Default)]
struct Models {
    uniform: Lazy<UniformModel>,
    /// The model on a graph of short steps, for analyses and for walks from a few seeds.
    local: Lazy<UniformModel>,
    /// The same on scaled points, if only density weighting scales them.
    scaled_local: Lazy<UniformModel>,
    density: Lazy<DensityModel>,
    /// The density model that ignores the labels.
    pooled_density: Lazy<DensityModel>,
    /// The dataset in clusters, for the last few counts that were asked for.
    clustered: Mutex<VecDeque<(ClusterCount, Arc<LazyDataset>)>>,
}

type LazyDataset = Lazy<Arc<Dataset>>;

/// The model of a dataset's default ranking, which is stored with it.
pub enum DefaultModel<U = UniformModel, D = DensityModel> {
    Uniform(U),
    Density(D),
}

impl Dataset {
    /// A dataset for one request. It cannot be stored or changed.
    pub fn new(input: Input, plan: &Plan, control: &Control) -> Result<Self> {
        Self::of_input(input, Some(plan.weighting), control)
    }

    pub fn for_storing(input: Input, metadata: Option<&Metadata>, control: &Control) -> Result<Self> {
        let points = 0..input.ids.len() as u32;
        let without_skipped =
            |sent| Metadata::gathered(&[sent], points.map(|point| Some(sent.of_point(point))), control);
        let metadata = metadata.map(without_skipped).transpose()?.map(Arc::new);
        Ok(Self { metadata, ..Self::of_input(input, None, control)? })
    }

    pub fn empty(options: GraphOptions) -> Self {
        let cloud = Cloud { ids: Ids::RowNumbers(0), labels: Labels::default(), points: None };
        Self { grown_to: Some(0), ..Self::with_model(cloud, options, Vec::new(), None) }
    }

    fn of_input(input: Input, weighting: Option<Weighting>, control: &Control) -> Result<Self> {
        control.begin(Step::Prepare, 1)?;
        let Input { source, ids, labels, options, mut warnings } = input;
        let mut cloud = Cloud { ids, labels, points: None };
        let mut models = Models::default();
        match source {
            Source::Features(features) => {
                cloud.points = Some(PointSet::fit(features, &cloud.labels, &options, weighting, control)?)
            }
            Source::Neighbors { indices, distances } => {
                let context = Context { cloud: &cloud, options: &options, control };
                models.uniform = Lazy::built(UniformModel::fit_given(context, indices, distances)?);
            }
        }
        warnings.extend(dominance_warning(&cloud, &options, weighting));
        Ok(Self { models, ..Self::with_model(cloud, options, warnings, None) })
    }

    pub fn with_model(
        cloud: Cloud,
        options: GraphOptions,
        warnings: Vec<Warning>,
        model: Option<DefaultModel>,
    ) -> Self {
        let mut models = Models::default();
        match model {
            Some(DefaultModel::Uniform(model)) => models.uniform = Lazy::built(model),
            Some(DefaultModel::Density(model)) => models.density = Lazy::built(model),
            None => {}
        }
        Self { cloud, options, warnings, metadata: None, grown_to: None, search_index: SearchIndex::default(), models }
    }

    /// A dataset whose default model inherits this one's neighbours. `new_rows` has the row in `cloud` of each of this
    /// one's points, or [`NONE`].
    pub(super) fn derived(
        &self,
        cloud: Cloud,
        metadata: Option<Arc<Metadata>>,
        new_rows: &[u32],
        control: &Control,
    ) -> Result<Self> {
        let mut options = self.options.clone();
        if cloud.is_empty() {
            return Ok(Self::empty(options));
        }
        if let Some(geometry) = options.geometry.as_mut().filter(|geometry| geometry.varies_by_point()) {
            *geometry = Arc::new(geometry.among(new_rows.len(), |row| new_rows[row] != NONE, control)?);
        }
        // The old warnings were about the file that was stored, or are worked out again.
        let warnings =
            similar_labels(cloud.labels.names()).into_iter().chain(dominance_warning(&cloud, &options, None));
        let warnings = warnings.collect();

        let context = Context { cloud: &cloud, options: &options, control };
        let both = self.cloud.points.as_ref().zip(cloud.points.as_ref());
        let moves_points = both.is_some_and(|(old, new)| !Arc::ptr_eq(old, new));
        let keeps_units = both.is_some_and(|(old, new)| old.transform.has_units_of(&new.transform));
        let inheritance = &Inheritance { old: &self.cloud, new: &cloud, new_rows, keeps_units };
        let mut models = Models::default();
        if let Some(old) = self.models.density.get().filter(|_| self.weighting() == Weighting::Density) {
            models.density = Lazy::built(DensityModel::fit(context, true, Some((old, inheritance)))?);
        }
        if let Some(old) = self.models.uniform.get().filter(|_| self.weighting() == Weighting::Uniform) {
            let previous = Some((old, inheritance));
            let model = if moves_points { UniformModel::fit(context, previous)? } else { old.relabelled() };
            models.uniform = Lazy::built(model);
        }
        if let Some(old) = self.models.local.get().filter(|_| !moves_points) {
            models.local = Lazy::built(old.relabelled());
        }
        Ok(Self { metadata, models, ..Self::with_model(cloud, options, warnings, None) })
    }

    /// Fits what the `old` dataset has fitted for new points, so that none of those has to wait when this one takes over.
    pub fn prepare_like(&self, old: &Self, control: &Control) -> Result<()> {
        let Some(points) = &self.cloud.points else { return Ok(()) };
        let point = Matrix::of_point(points.matrix.row(0));
        if old.is_ready_to_score(Weighting::Density) {
            self.density(true, control)?.score(self.context(control), &point, &[None], &[])?;
        }
        if old.is_ready_to_score(Weighting::Uniform) {
            self.uniform(control)?.score(self.context(control), &point, &[None])?;
        }
        self.search_index.prepare_like(&old.search_index, self.context(control))
    }

    /// The same rows, with their clusters as labels.
    pub fn clustered(&self, count: ClusterCount, control: &Control) -> Result<Arc<Self>> {
        self.check_density()?;
        let slot = {
            let mut kept = self.models.clustered.lock();
            let known = kept.iter().position(|(own, _)| *own == count).and_then(|at| kept.remove(at));
            kept.truncate(KEPT_CLUSTERINGS - 1);
            kept.push_front(known.unwrap_or_else(|| (count, Arc::default())));
            kept[0].1.clone()
        };
        let build = || {
            let (labels, model) = DensityModel::fit_clusters(self.context(control), self.models.density.get(), count)?;
            control.limits.check_classes(labels.class_count())?;
            let cloud = Cloud { ids: self.cloud.ids.try_clone(control)?, labels, points: self.cloud.points.clone() };
            let model = Some(DefaultModel::Density(model));
            let dataset = Self::with_model(cloud, self.options.clone(), self.warnings.clone(), model);
            Ok(Arc::new(Self { metadata: self.metadata.clone(), ..dataset }))
        };
        slot.get_or_build(control, build).cloned()
    }

    pub fn has_clusters(&self, count: ClusterCount) -> bool {
        self.models.clustered.lock().iter().any(|(own, slot)| *own == count && slot.get().is_some())
    }

    pub fn started_empty(&self) -> bool {
        self.grown_to.is_some()
    }

    /// The number of rows that the transform was fitted on, if it is fitted again as they grow.
    pub(super) fn fitted_rows(&self) -> Option<usize> {
        self.grown_to.or_else(|| Some(self.cloud.points.as_ref()?.transform.table_encoding()?.rows))
    }

    pub(super) fn points_to_change(&self) -> Result<&PointSet> {
        let absent = "this dataset was stored from `neighbors`, so only your own search can link other rows; PUT those, or only relabel it";
        self.cloud.points.as_deref().ok_or_else(|| Code::InvalidData.because(absent))
    }

    pub fn stored_columns(&self) -> impl Iterator<Item = &str> {
        self.metadata.iter().flat_map(|metadata| &metadata.columns).map(|column| &column.name[..])
    }

    /// What answers tell of the graph of the default ranking.
    pub fn summary(&self, control: &Control) -> Result<Summary> {
        Ok(match self.default_model(control)? {
            Some(DefaultModel::Uniform(model)) => model.summary().clone(),
            Some(DefaultModel::Density(model)) => model.summary.clone(),
            None => Summary { search: "exact".into(), ..Summary::default() },
        })
    }

    pub(super) fn context<'a>(&'a self, control: &'a Control) -> Context<'a> {
        Context { cloud: &self.cloud, options: &self.options, control }
    }

    /// The weighting of a request that gives neither a weighting nor a teleport.
    pub fn weighting(&self) -> Weighting {
        Weighting::default_for(self.cloud.points.is_some() || self.cloud.is_empty(), &self.options)
    }

    /// `None` if there are no rows.
    pub fn default_model(&self, control: &Control) -> Result<Option<DefaultModel<&UniformModel, &DensityModel>>> {
        Ok(Some(match self.weighting() {
            _ if self.cloud.is_empty() => return Ok(None),
            Weighting::Uniform => DefaultModel::Uniform(self.uniform(control)?),
            Weighting::Density => DefaultModel::Density(self.density(true, control)?),
        }))
    }

    pub(super) fn uniform(&self, control: &Control) -> Result<&UniformModel> {
        self.models.uniform.get_or_build(control, || UniformModel::fit(self.context(control), None))
    }

    /// A model with a node for every distinct point: on the graph that the caller chose, or else on one of short steps.
    pub(super) fn local(&self, control: &Control) -> Result<&UniformModel> {
        if self.weighting() == Weighting::Uniform {
            return self.uniform(control);
        }
        // A table's density model has its neighbours in coordinates of its own.
        let is_table = self.cloud.points()?.transform.table_encoding().is_some();
        let known =
            self.density_slot(false).get().filter(|_| !is_table).map(|model| (&model.classes[0].graph, &model.summary));
        self.models.local.get_or_build(control, || UniformModel::fit_local(self.context(control), known))
    }

    fn late_encoding(&self) -> Option<&TableEncoding> {
        self.cloud.points.as_deref()?.transform.density_scaling()
    }

    /// [`Self::local`] in the units that a `weighting` ranks by.
    pub(super) fn local_under(&self, weighting: Weighting, control: &Control) -> Result<&UniformModel> {
        if weighting == Weighting::Uniform || self.late_encoding().is_none() {
            return self.local(control);
        }
        self.models.scaled_local.get_or_build(control, || {
            let scaled = self.cloud.points()?.density_scaled(&self.options, control)?;
            let cloud = &Cloud { ids: Ids::RowNumbers(self.cloud.len()), labels: Labels::default(), points: scaled };
            UniformModel::fit_local(Context { cloud, ..self.context(control) }, None)
        })
    }

    pub(super) fn density(&self, by_class: bool, control: &Control) -> Result<&DensityModel> {
        self.check_density()?;
        let fit = || DensityModel::fit(self.context(control), by_class, None);
        self.density_slot(by_class).get_or_build(control, fit)
    }

    fn check_density(&self) -> Result<()> {
        let is_on_torus = self.options.geometry.as_ref().is_some_and(|geometry| geometry.period.is_some());
        if is_on_torus || self.options.varies_by_point() {
            refuse!(
                InvalidOption,
                "`weighting` density and `clusters` cannot be combined with `period`, or with a `drift` or `shape` for each point"
            );
        }
        Ok(())
    }

    fn density_slot(&self, by_class: bool) -> &Lazy<DensityModel> {
        if by_class || self.cloud.labels.class_count() == 0 {
            &self.models.density
        } else {
            &self.models.pooled_density
        }
    }

    /// Whether every model that `plan` may need is fitted already.
    pub fn is_ready_to_rank(&self, plan: &Plan) -> bool {
        if let Some(count) = plan.options.clusters {
            return self.has_clusters(count)
                && plan.weighting == Weighting::Density
                && !plan.options.need_local_graph();
        }
        let has_uniform = self.models.uniform.get().is_some();
        let has_local = self.models.local.get().is_some() || has_uniform && self.weighting() == Weighting::Uniform;
        let needs_local = plan.is_seeded || plan.options.need_local_graph();
        match plan.weighting {
            Weighting::Density => {
                let needs_local = needs_local || plan.has_given_teleport() || plan.spec.scope == Scope::All;
                let has_scaled = self.late_encoding().is_none() || self.models.scaled_local.get().is_some();
                let has_local =
                    has_scaled && (has_local || self.late_encoding().is_some() && plan.options.duplicates.is_none());
                self.density_slot(!plan.has_given_teleport()).get().is_some() && (has_local || !needs_local)
            }
            Weighting::Uniform => (has_uniform || plan.is_seeded) && (has_local || !needs_local),
        }
    }

    pub fn is_ready_to_score(&self, weighting: Weighting) -> bool {
        match weighting {
            Weighting::Density => self.models.density.get().is_some_and(DensityModel::is_ready_to_score),
            Weighting::Uniform => self.models.uniform.get().is_some_and(UniformModel::is_ready_to_score),
        }
    }
}

/// A radius is in the caller's units, so with one there is nothing to advise. `weighting` is that of the only request.
fn dominance_warning(cloud: &Cloud, options: &GraphOptions, weighting: Option<Weighting>) -> Option<Warning> {
    let scale = cloud.scale_under(weighting.unwrap_or(Weighting::default_for(true, options)));
    let points = cloud.points.as_ref().filter(|_| options.geometry.is_none() && scale == Scale::None)?;
    points.transform.dominance_warning(points.distinct())
}
