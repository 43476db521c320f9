//! The state of all classes of a model after one list of verdicts, and the rankings that follow from it.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::baseline::{Baseline, Placement};
use super::class::{ClassModel, ClassModels};
use super::feedback::{ClassFeedback, FeedbackInput, Verdict};
use super::rank::{for_each_teleport, sort_and_flag};
use super::remoteness::MIN_TASK_SIZE;
use crate::model::cloud::Context;
use crate::model::ranking::{RankSpec, Ranked, Ranking, SortKey};
use crate::pagerank::Convergence;
use crate::prelude::*;

/// The memory that is leased for each entry of a map of verdicts. Hand-set, as an estimate; it changes no score.
const BYTES_PER_VERDICT: usize = 32;

/// The caller's verdicts as `(row, verdict)`, in ascending order of rows.
pub type RowVerdicts = [(u32, Verdict)];

/// Every class of a model, before and after feedback.
pub struct FeedbackState {
    /// The verdicts that this state results from. There may be none.
    pub verdicts: Buffer<(u32, Verdict)>,
    /// Each class before feedback.
    pub baselines: Arc<[Arc<Baseline>]>,
    /// Each class after feedback, or `None` if none of its rows has a verdict.
    pub classes: Vec<Option<ClassFeedback>>,
}

impl FeedbackState {
    /// Applies each of the `verdicts` within the class of its row. A row that is in no class is skipped.
    pub fn new(
        context: Context,
        ClassModels { classes: models, space, .. }: ClassModels,
        baselines: Arc<[Arc<Baseline>]>,
        verdicts: &RowVerdicts,
    ) -> Result<Self> {
        let Context { cloud, options, control } = context;
        let _maps_memory = control.lease(BYTES_PER_VERDICT * verdicts.len())?;
        let mut verdicts_by_class = vec![BTreeMap::new(); models.len()];
        for &(row, verdict) in verdicts {
            let Some((class, member)) = cloud.labels.membership(row) else { continue };
            // If copies of one point have different verdicts, the outlier verdict wins.
            let node = models[class].graph.nodes.of_row[member];
            let node_verdict = verdicts_by_class[class].entry(node).or_insert(verdict);
            *node_verdict = verdict.max(*node_verdict);
        }
        let is_table = space.points.transform.table_encoding().is_some();
        let apply_to_class = |(class, verdicts): (usize, &BTreeMap<u32, Verdict>)| {
            if verdicts.is_empty() {
                return Ok(None);
            }
            let model = &models[class];
            let table_points = is_table.then(|| model.graph.nodes.within(space.coordinates().scaled));
            let input = FeedbackInput { model, baseline: &baselines[class], kernel: options.kernel, table_points };
            Ok(Some(ClassFeedback::new(input, verdicts, control)?))
        };
        let classes = verdicts_by_class.par_iter().enumerate().map(apply_to_class).par_try_collect()?;
        Ok(Self { verdicts: Buffer::copied(verdicts, control)?, baselines, classes })
    }

    /// Ranks each class by its placements after feedback. Each teleport set must be a class, or all points if there are no
    /// labels.
    pub fn rank(
        &self,
        context: Context,
        models: &[ClassModel],
        spec: &RankSpec,
    ) -> Result<(Vec<Ranking>, Convergence)> {
        let Context { cloud, control, .. } = context;
        for_each_teleport(spec, control, |teleport| {
            let class = teleport.class().unwrap_or(0);
            let Baseline { placements, scale, convergence, .. } = &*self.baselines[class];
            let placements = self.classes[class].as_ref().map_or(placements, |feedback| &feedback.placements);
            let node_of_member = &models[class].graph.nodes.of_row;
            let rows = spec.members(teleport, &cloud.labels);
            let key = |(member, &node): (usize, &u32)| {
                let Placement { score, log_remoteness } = placements[node as usize];
                SortKey { score, tie_breaker: log_remoteness, row: rows.map_or(member as u32, |rows| rows[member]) }
            };
            let members = node_of_member.par_iter().enumerate().with_min_len(MIN_TASK_SIZE);
            let mut keys = members.map(key).par_collect_in(control)?;
            spec.remove_hidden(&mut keys);
            let outlier_count = keys.iter().filter(|key| scale.is_outlier(key.tie_breaker)).count();
            let outlyingness = |point: &Ranked| {
                let member = cloud.labels.membership(point.row).map_or(0, |(_, member)| member);
                scale.at_log_remoteness(placements[node_of_member[member] as usize].log_remoteness)
            };
            let ranking = sort_and_flag(keys, teleport, spec, outlier_count, outlyingness, control)?;
            Ok((ranking, *convergence))
        })
    }
}
