//! Decides which models a plan runs on. Ranking and the forecast of its cost both follow this one decision.

use super::cache::ModelKey;
use super::fitted::Dataset;
use super::plan::Plan;
use crate::model::{Scope, Weighting};

pub(super) struct Requirements {
    pub method: RankingMethod,
    /// The model whose graph suspect labels and the layout use, if the plan asks for either.
    pub analysis_graph: Option<ModelKey>,
    /// The model whose graph duplicates are found on. Its distances are in the metric space.
    pub duplicates_graph: Option<ModelKey>,
}

#[derive(Clone, Copy)]
pub(super) enum RankingMethod {
    /// The paper's method.
    Uniform(ModelKey),
    /// Density weighting, with each class on its own graph.
    WithinClasses(ModelKey),
    /// Density weighting on one `graph` over all points. A dataset from `neighbors` has no `density` model.
    OnGraph { graph: ModelKey, density: Option<ModelKey> },
}

impl RankingMethod {
    pub fn density(self) -> Option<ModelKey> {
        match self {
            Self::Uniform(_) => None,
            Self::WithinClasses(density) => Some(density),
            Self::OnGraph { density, .. } => density,
        }
    }

    fn graph(self) -> Option<ModelKey> {
        match self {
            Self::Uniform(graph) | Self::OnGraph { graph, .. } => Some(graph),
            Self::WithinClasses(_) => None,
        }
    }
}

impl Dataset {
    pub(super) fn requirements(&self, plan: &Plan) -> Requirements {
        let options = &plan.options;
        let needs_analysis_graph = options.suspects.is_some() || options.layout;
        Requirements {
            method: self.ranking_method(plan),
            analysis_graph: needs_analysis_graph.then(|| self.local_key(plan.weighting)),
            duplicates_graph: options.duplicates.is_some().then(|| self.local_key(Weighting::Uniform)),
        }
    }

    fn ranking_method(&self, plan: &Plan) -> RankingMethod {
        if plan.weighting == Weighting::Uniform {
            let model = if plan.is_seeded { self.local_key(Weighting::Uniform) } else { ModelKey::Uniform };
            return RankingMethod::Uniform(model);
        }
        if self.cloud.points.is_none() {
            return RankingMethod::OnGraph { graph: ModelKey::Uniform, density: None };
        }
        let density = self.density_key(!plan.has_given_teleport());
        let crosses_classes =
            plan.has_given_teleport() || plan.spec.scope == Scope::All && self.cloud.labels.class_count() > 0;
        if crosses_classes || self.options.geometry.is_some() {
            RankingMethod::OnGraph { graph: self.local_key(Weighting::Density), density: Some(density) }
        } else {
            RankingMethod::WithinClasses(density)
        }
    }

    /// Whether every model that `plan` needs has been fitted.
    pub fn has_models_for(&self, plan: &Plan) -> bool {
        if plan.options.label_next.is_some() && !self.has_neighbor_graph() {
            return false;
        }
        if plan.options.propagate {
            let propagated = self.models.get::<Self>(ModelKey::Propagated);
            return propagated.is_some_and(|propagated| propagated.meets_requirements(plan));
        }
        match plan.options.clusters {
            Some(clusters) => {
                let clustered = self.models.get::<Self>(ModelKey::Clusters(clusters));
                clustered.is_some_and(|clustered| clustered.meets_requirements(plan))
            }
            None => self.meets_requirements(plan),
        }
    }

    fn meets_requirements(&self, plan: &Plan) -> bool {
        let Requirements { method, analysis_graph, duplicates_graph } = self.requirements(plan);
        let keys = [method.graph(), method.density(), analysis_graph, duplicates_graph];
        keys.into_iter().flatten().all(|key| self.models.contains(key))
    }
}
