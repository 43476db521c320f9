//! A dataset: a cloud, its options, and the models that follow from those.

use std::sync::Arc;

use super::change::Revision;
use super::plan::Plan;
use crate::index::NONE;
use crate::lazy::Lazy;
use crate::linalg::Matrix;
use crate::model::{Cloud, DensityModel, GraphOptions, Inheritance, PointSet, Scope, Scored, UniformModel, Weighting};
use crate::prelude::*;
use crate::table::{Features, Ids, Labels, similar_labels};

/// A cloud as the caller sent it. The ids and labels are as many as the rows.
pub struct Input {
    pub source: Source,
    pub ids: Ids,
    pub labels: Labels,
    pub options: GraphOptions,
    /// About how it was read.
    pub warnings: Vec<Warning>,
}

pub enum Source {
    Features(Features),
    /// The result of the caller's own search. Without `indices`, the distances are those between all points.
    Neighbors {
        indices: Option<Matrix>,
        distances: Matrix,
    },
}

impl Input {
    /// That of a ranking which gives neither a weighting nor a teleport.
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

/// It never changes: a change makes a new one. Each model is fitted when a question first needs it, and kept.
pub struct Dataset {
    pub cloud: Cloud,
    pub options: GraphOptions,
    /// About the input. Those about a graph are in its model's summary.
    pub warnings: Vec<Warning>,
    models: Models,
}

#[derive(Default)]
struct Models {
    uniform: Lazy<UniformModel>,
    /// With short steps, for analyses and for walks from a few seeds.
    local: Lazy<UniformModel>,
    density: Lazy<DensityModel>,
    /// As if there were no labels.
    pooled_density: Lazy<DensityModel>,
}

/// The model of a dataset's default ranking, which is stored with it.
pub enum DefaultModel<U, D> {
    Uniform(U),
    Density(D),
}

impl Dataset {
    /// For one request. It cannot be stored or changed.
    pub fn new(input: Input, control: &Control) -> Result<Self> {
        Self::of_input(input, false, control)
    }

    pub fn for_storing(input: Input, control: &Control) -> Result<Self> {
        Self::of_input(input, true, control)
    }

    fn of_input(input: Input, is_stored: bool, control: &Control) -> Result<Self> {
        control.begin(Step::Prepare, 1)?;
        let Input { source, ids, labels, options, mut warnings } = input;
        let mut cloud = Cloud { ids, labels, points: None };
        let mut model = None;
        match source {
            Source::Features(features) => {
                cloud.points = Some(PointSet::of_features(features, &options, is_stored, control)?)
            }
            Source::Neighbors { indices, distances } => {
                model = Some(DefaultModel::Uniform(UniformModel::fit_given(
                    &cloud, indices, distances, &options, control,
                )?));
            }
        }
        warnings.extend(dominance_warning(&cloud, &options));
        Ok(Self::with_model(cloud, options, warnings, model))
    }

    pub fn with_model(
        cloud: Cloud,
        options: GraphOptions,
        warnings: Vec<Warning>,
        model: Option<DefaultModel<UniformModel, DensityModel>>,
    ) -> Self {
        let mut models = Models::default();
        match model {
            Some(DefaultModel::Uniform(model)) => models.uniform = Lazy::built(model),
            Some(DefaultModel::Density(model)) => models.density = Lazy::built(model),
            None => {}
        }
        Self { cloud, options, warnings, models }
    }

    /// The dataset that a change leaves. Its default model inherits this one's neighbours.
    pub fn revised(&self, revision: Revision, control: &Control) -> Result<Self> {
        control.begin(Step::Prepare, 1)?;
        let moves_points = revision.moves_points();
        let new_rows = &revision.new_rows(self.cloud.len(), control)?;
        let mut options = self.options.clone();
        if let Some(geometry) = options.geometry.as_mut().filter(|geometry| geometry.varies_by_point()) {
            *geometry = Arc::new(geometry.among(new_rows.len(), |row| new_rows[row] != NONE, control)?);
        }
        let cloud = revision.into_cloud(&self.cloud, &self.options, control)?;
        // The old warnings were about the file that was stored, or are worked out again.
        let warnings = similar_labels(&cloud.labels).into_iter().chain(dominance_warning(&cloud, &options)).collect();

        let inheritance = &Inheritance { old: &self.cloud, new: &cloud, new_rows };
        let model = match (self.weighting(), self.models.density.get(), self.models.uniform.get()) {
            (Weighting::Density, Some(old), _) => Some(DefaultModel::Density(DensityModel::fit(
                &cloud,
                true,
                &options,
                Some((old, inheritance)),
                control,
            )?)),
            (Weighting::Uniform, _, Some(old)) if !moves_points => Some(DefaultModel::Uniform(old.relabelled())),
            (Weighting::Uniform, _, Some(old)) => {
                Some(DefaultModel::Uniform(UniformModel::fit(&cloud, &options, Some((old, inheritance)), control)?))
            }
            _ => None,
        };
        let mut dataset = Self::with_model(cloud, options, warnings, model);
        if let Some(local) = self.models.local.get().filter(|_| !moves_points) {
            dataset.models.local = Lazy::built(local.relabelled());
        }
        Ok(dataset)
    }

    /// That of a ranking which gives neither a weighting nor a teleport.
    pub fn weighting(&self) -> Weighting {
        Weighting::default_for(self.cloud.points.is_some(), &self.options)
    }

    pub fn default_model(&self, control: &Control) -> Result<DefaultModel<&UniformModel, &DensityModel>> {
        match self.weighting() {
            Weighting::Uniform => self.uniform(control).map(DefaultModel::Uniform),
            Weighting::Density => self.density(true, control).map(DefaultModel::Density),
        }
    }

    pub(super) fn uniform(&self, control: &Control) -> Result<&UniformModel> {
        self.models.uniform.get_or_build(control, || UniformModel::fit(&self.cloud, &self.options, None, control))
    }

    /// A model with a node for every distinct point: on the graph that the caller chose, or else on one of short steps.
    pub(super) fn local(&self, control: &Control) -> Result<&UniformModel> {
        if self.weighting() == Weighting::Uniform {
            return self.uniform(control);
        }
        let known = self.density_slot(false).get().map(|model| (&model.classes[0].graph, &model.summary));
        self.models.local.get_or_build(control, || UniformModel::fit_local(&self.cloud, &self.options, known, control))
    }

    pub(super) fn density(&self, by_class: bool, control: &Control) -> Result<&DensityModel> {
        let is_on_torus = self.options.geometry.as_ref().is_some_and(|geometry| geometry.period.is_some());
        if is_on_torus || self.options.varies_by_point() {
            refuse!(
                InvalidOption,
                "`weighting` density cannot be combined with `period`, or with a `drift` or `shape` for each point"
            );
        }
        let fit = || DensityModel::fit(&self.cloud, by_class, &self.options, None, control);
        self.density_slot(by_class).get_or_build(control, fit)
    }

    fn density_slot(&self, by_class: bool) -> &Lazy<DensityModel> {
        if by_class || self.cloud.labels.class_count() == 0 {
            &self.models.density
        } else {
            &self.models.pooled_density
        }
    }

    /// Whether `plan` surely finds its models fitted.
    pub fn is_ready_to_rank(&self, plan: &Plan) -> bool {
        let has_uniform = self.models.uniform.get().is_some();
        let has_local = self.models.local.get().is_some() || has_uniform && self.weighting() == Weighting::Uniform;
        let needs_local = plan.is_seeded || plan.options.need_local_graph();
        match plan.weighting {
            Weighting::Density => {
                let needs_local = needs_local || plan.has_given_teleport() || plan.spec.scope == Scope::All;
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

    /// Each new point's depth within its entry of `classes`, or else within the class that fits it best.
    pub fn score(
        &self,
        points: Matrix,
        classes: &[Option<usize>],
        weighting: Weighting,
        control: &Control,
    ) -> Result<Buffer<Scored>> {
        let Self { cloud, options, .. } = self;
        let points = cloud.points()?.transform_new(points, control)?;
        match weighting {
            Weighting::Uniform => self.uniform(control)?.score(cloud, options, &points, classes, control),
            Weighting::Density if options.geometry.is_some() => {
                refuse!(InvalidOption, "a dataset with a `radius` scores new points only under `weighting` uniform")
            }
            Weighting::Density => self.density(true, control)?.score(cloud, options, &points, classes, control),
        }
    }
}

/// A radius is in the caller's units, so with one there is nothing to advise.
fn dominance_warning(cloud: &Cloud, options: &GraphOptions) -> Option<Warning> {
    let points = cloud.points.as_ref().filter(|_| options.geometry.is_none())?;
    points.transform.dominance_warning(points.distinct())
}
