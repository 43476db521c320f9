//! The fitted core that the library, the command line and the service share: a cloud, its options, and its models.

use std::sync::Arc;

use super::cache::{ModelCache, ModelKey};
use super::input::{Input, Source};
use crate::index::NONE;
use crate::model::{
    Cloud, Context, DensityModel, GraphOptions, Inheritance, PointSet, Summary, UniformModel, Weighting,
};
use crate::prelude::*;
use crate::table::{Features, similar_labels};
use crate::transform::{Metric, Scale, Transform, date_line_warning};

/// The key of the density model of the default ranking.
pub(super) const DEFAULT_DENSITY: ModelKey = ModelKey::Density { by_class: true };

/// A dataset is immutable: a change makes a new one. Each model is fitted when a request first needs it, and then kept.
pub struct Dataset {
    pub cloud: Cloud,
    pub options: GraphOptions,
    /// The warnings about the input. Those about a graph are in its model's summary.
    pub warnings: Vec<Warning>,
    /// For a dataset that started empty, the number of rows that its transform was last fitted on.
    pub grown_to: Option<usize>,
    pub(super) models: ModelCache,
}

/// The model of a dataset's default ranking, which is stored with it.
pub enum DefaultModel<U = UniformModel, D = DensityModel> {
    Uniform(U),
    Density(D),
}

impl Dataset {
    /// A dataset that answers any request, and can be stored and changed.
    pub fn new(input: Input, control: &Control) -> Result<Self> {
        Self::from_input(input, None, control)
    }

    pub fn empty(options: GraphOptions) -> Self {
        let cloud = Cloud::unlabelled(0, None);
        Self { grown_to: Some(0), ..Self::with_model(cloud, options, Vec::new(), None) }
    }

    /// If the dataset serves a single request, that request's `weighting` lets it skip work and memory.
    pub(super) fn from_input(input: Input, weighting: Option<Weighting>, control: &Control) -> Result<Self> {
        control.begin(Step::Prepare, 1)?;
        let Input { source, ids, labels, options, mut warnings } = input;
        let mut cloud = Cloud { ids: Arc::new(ids), labels: Arc::new(labels), points: None };
        let mut model = None;
        match source {
            Source::Features(features) => {
                if options.surface == Some(true) && features.matrix.is_sparse() {
                    refuse!(["surface"], "`surface` needs every coordinate, and the points are sparse");
                }
                if options.metric == Metric::Euclidean && options.geometry.is_none() {
                    warnings.extend(date_line_warning(&features.matrix, &features.columns));
                }
                cloud.points = Some(PointSet::fit(features, &cloud.labels, &options, weighting, control)?);
            }
            Source::Neighbors { indices, distances } => {
                let context = Context { cloud: &cloud, options: &options, control };
                model = Some(DefaultModel::Uniform(UniformModel::fit_given(context, indices, distances)?));
            }
        }
        warnings.extend(dominance_warning(&cloud, &options, weighting));
        Ok(Self::with_model(cloud, options, warnings, model))
    }

    pub fn with_model(
        cloud: Cloud,
        options: GraphOptions,
        warnings: Vec<Warning>,
        model: Option<DefaultModel>,
    ) -> Self {
        let mut models = ModelCache::default();
        match model {
            Some(DefaultModel::Uniform(model)) => models.insert(ModelKey::Uniform, model),
            Some(DefaultModel::Density(model)) => models.insert(DEFAULT_DENSITY, model),
            None => {}
        }
        Self { cloud, options, warnings, grown_to: None, models }
    }

    /// A dataset of another `cloud`, whose default model starts from this one's neighbour lists. `new_rows` maps each
    /// row of this dataset to its row in `cloud`, or to [`NONE`].
    pub(super) fn derived(&self, cloud: Cloud, new_rows: &[u32], control: &Control) -> Result<Self> {
        let mut options = self.options.clone();
        if cloud.is_empty() {
            return Ok(Self::empty(options));
        }
        if let Some(geometry) = &mut options.geometry
            && geometry.varies_by_point()
        {
            *geometry = Arc::new(geometry.among(new_rows.len(), |row| new_rows[row] != NONE, control)?);
        }
        // The other warnings were about the file that was uploaded, and no longer apply.
        let mut warnings = Vec::from_iter(similar_labels(cloud.labels.names()));
        warnings.extend(dominance_warning(&cloud, &options, None));

        let (moves_points, keeps_units) = match (&self.cloud.points, &cloud.points) {
            (Some(old), Some(new)) => (!Arc::ptr_eq(old, new), old.transform.has_same_scaling_as(&new.transform)),
            _ => (false, false),
        };
        let context = Context { cloud: &cloud, options: &options, control };
        let inheritance = &Inheritance { old: &self.cloud, new: &cloud, new_rows, keeps_units };
        let has_same_points = self.cloud.points.is_some() && !moves_points;
        let mut models = if has_same_points { self.models.sharing_graph() } else { ModelCache::default() };
        match self.weighting() {
            Weighting::Density => {
                if let Some(old) = self.models.get::<DensityModel>(DEFAULT_DENSITY) {
                    models.insert(DEFAULT_DENSITY, DensityModel::fit(context, true, Some((&old, inheritance)))?);
                }
            }
            Weighting::Uniform => {
                if let Some(old) = self.models.get::<UniformModel>(ModelKey::Uniform) {
                    let previous = Some((&*old, inheritance));
                    let model = if moves_points { UniformModel::fit(context, previous)? } else { old.relabelled() };
                    models.insert(ModelKey::Uniform, model);
                }
            }
        }
        let local = ModelKey::Local { scaled: false };
        if !moves_points && let Some(old) = self.models.get::<UniformModel>(local) {
            models.insert(local, old.relabelled());
        }
        Ok(Self { cloud, options, warnings, grown_to: None, models })
    }

    pub fn started_empty(&self) -> bool {
        self.grown_to.is_some()
    }

    /// The number of rows that the transform was fitted on, if it is refitted as the dataset grows.
    pub(super) fn fitted_rows(&self) -> Option<usize> {
        self.grown_to.or_else(|| Some(self.cloud.points.as_ref()?.transform.table_encoding()?.rows))
    }

    pub(super) fn points_to_change(&self) -> Result<&PointSet> {
        let absent = "this dataset was stored from `neighbors`, so only your own search can link other rows; PUT those, or only relabel it";
        self.cloud.points.as_deref().ok_or_else(|| Code::InvalidData.because(absent))
    }

    /// Checks that the `features` of new rows have this dataset's columns, and gives their levels its codes.
    pub fn conform(&self, features: Features, control: &Control) -> Result<Features> {
        let Transform { columns, levels, .. } = &self.cloud.points()?.transform;
        let features = features.matching(columns)?;
        Ok(features.with_level_codes(columns, |code| levels.name(code), control)?.unwrap_or(features))
    }

    pub(super) fn context<'a>(&'a self, control: &'a Control) -> Context<'a> {
        Context { cloud: &self.cloud, options: &self.options, control }
    }

    /// The weighting of a request that gives neither a weighting nor a teleport.
    pub fn weighting(&self) -> Weighting {
        Weighting::default_for(self.cloud.points.is_some() || self.cloud.is_empty(), &self.options)
    }

    /// Whether density weighting takes the points as samples of surfaces.
    pub fn is_surface(&self) -> bool {
        self.cloud.is_surface(&self.options)
    }

    pub(super) fn is_on_torus(&self) -> bool {
        self.options.geometry.as_ref().is_some_and(|geometry| geometry.period.is_some())
    }

    /// The description of the default ranking's graph.
    pub fn summary(&self, control: &Control) -> Result<Summary> {
        Ok(match self.default_model(control)? {
            Some(DefaultModel::Uniform(model)) => model.summary().clone(),
            Some(DefaultModel::Density(model)) => model.summary.clone(),
            None => Summary { search: "exact".into(), ..Summary::default() },
        })
    }

    /// Returns `None` if there are no rows.
    pub fn default_model(&self, control: &Control) -> Result<Option<SharedDefaultModel>> {
        if self.cloud.is_empty() {
            return Ok(None);
        }
        Ok(Some(match self.weighting() {
            Weighting::Uniform => DefaultModel::Uniform(self.uniform(ModelKey::Uniform, control)?),
            Weighting::Density => DefaultModel::Density(self.density(DEFAULT_DENSITY, control)?),
        }))
    }

    /// The key of a model with a node for every distinct point, in the space that a `weighting` ranks in. Its graph is
    /// the one that the caller chose, or else the local graph.
    pub(super) fn local_key(&self, weighting: Weighting) -> ModelKey {
        let has_scaling = self.cloud.points.as_ref().is_some_and(|points| points.transform.density_scaling().is_some());
        if weighting == Weighting::Density && has_scaling {
            ModelKey::Local { scaled: true }
        } else if self.weighting() == Weighting::Uniform {
            ModelKey::Uniform
        } else {
            ModelKey::Local { scaled: false }
        }
    }

    /// Without labels, the model that ignores them is the default one.
    pub(super) fn density_key(&self, by_class: bool) -> ModelKey {
        ModelKey::Density { by_class: by_class || self.cloud.labels.class_count() == 0 }
    }

    /// The model for [`ModelKey::Uniform`] or [`ModelKey::Local`].
    pub(super) fn uniform(&self, key: ModelKey, control: &Control) -> Result<Arc<UniformModel>> {
        let context = self.context(control);
        self.models.get_or_build(key, control, || match key {
            ModelKey::Local { scaled: false } => {
                // The graph of a table's density model is in other coordinates, and that of a surface has other weights.
                let is_table = self.cloud.points()?.transform.table_encoding().is_some();
                let pooled = self.models.get::<DensityModel>(self.density_key(false));
                let pooled = pooled.filter(|model| !is_table && !model.classes[0].weighs_targets);
                UniformModel::fit_local(context, pooled.as_ref().map(|model| (&model.classes[0].graph, &model.summary)))
            }
            ModelKey::Local { scaled: true } => {
                let points = self.cloud.points()?.density_scaled(&self.options, control)?;
                let cloud = &Cloud::unlabelled(self.cloud.len(), points);
                UniformModel::fit_local(Context { cloud, ..context }, None)
            }
            _ => UniformModel::fit(context, None),
        })
    }

    /// The model for a key from [`Self::density_key`].
    pub(super) fn density(&self, key: ModelKey, control: &Control) -> Result<Arc<DensityModel>> {
        self.check_density()?;
        let by_class = key == DEFAULT_DENSITY;
        self.models.get_or_build(key, control, || DensityModel::fit(self.context(control), by_class, None))
    }

    pub(super) fn check_density(&self) -> Result<()> {
        if self.is_on_torus() || self.options.varies_by_point() {
            refuse!(
                InvalidOption,
                "`weighting` density and `clusters` cannot be combined with `period`, or with a `drift` or `shape` for each point"
            );
        }
        Ok(())
    }
}

pub type SharedDefaultModel = DefaultModel<Arc<UniformModel>, Arc<DensityModel>>;

/// Warns if a few unscaled columns decide the distances. `weighting` is that of the only request, if there is just one.
fn dominance_warning(cloud: &Cloud, options: &GraphOptions, weighting: Option<Weighting>) -> Option<Warning> {
    let scale = cloud.scale_under(weighting.unwrap_or(Weighting::default_for(true, options)));
    // A radius is in the caller's units, so scaling is not an option there.
    if options.geometry.is_some() || scale != Scale::None {
        return None;
    }
    let points = cloud.points.as_ref()?;
    points.transform.dominance_warning(points.distinct())
}
