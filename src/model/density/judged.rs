//! All classes of a model as they stand, with or without feedback, and their rankings.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::class::ClassModels;
use super::feedback::{JudgedClass, Unjudged, Verdict};
use super::outlyingness::OUTLIER;
use super::rank::{each_teleport, with_verdicts};
use super::standing::{Placing, Standing};
use crate::model::cloud::Context;
use crate::model::ranking::{RankSpec, Ranked, Ranking, SortKey};
use crate::pagerank::Convergence;
use crate::prelude::*;

/// Judged rows, in rising order.
pub type RowVerdicts = [(u32, Verdict)];

pub struct Judged {
    pub verdicts: Buffer<(u32, Verdict)>,
    /// By class, without feedback.
    pub standings: Arc<Vec<Standing>>,
    /// `None` for a class in which no row is judged.
    pub classes: Vec<Option<JudgedClass>>,
}

impl Judged {
    pub fn new(
        context: Context,
        ClassModels { classes: models, space, .. }: ClassModels,
        standings: Arc<Vec<Standing>>,
        verdicts: &RowVerdicts,
    ) -> Result<Self> {
        let Context { cloud, options, control } = context;
        let _maps_memory = control.lease(32 * verdicts.len())?;
        let mut by_class = vec![BTreeMap::new(); models.len()];
        for &(row, verdict) in verdicts {
            let Some((class, member)) = cloud.labels.membership(row) else { continue };
            // Where copies of one point are judged differently, the suspicion stays.
            let of_node = by_class[class].entry(models[class].graph.nodes.of_row[member]).or_insert(verdict);
            *of_node = verdict.max(*of_node);
        }
        let judge = |(class, verdicts): (usize, &BTreeMap<u32, Verdict>)| {
            let model = &models[class];
            let is_table = space.points.transform.table_encoding().is_some();
            let cells = is_table.then(|| model.graph.nodes.within(space.coordinates().scaled));
            let unjudged = Unjudged { model, standing: &standings[class], kernel: options.kernel, cells };
            (!verdicts.is_empty()).then(|| JudgedClass::new(unjudged, verdicts, control)).transpose()
        };
        let classes = by_class.par_iter().enumerate().map(judge).collect::<Result<_>>()?;
        Ok(Self { verdicts: Buffer::copied(verdicts, control)?, standings, classes })
    }

    /// Each teleport set must be a class, or without labels all points.
    pub fn rank(&self, context: Context, models: ClassModels, spec: &RankSpec) -> Result<(Vec<Ranking>, Convergence)> {
        let Context { cloud, control, .. } = context;
        each_teleport(spec, control, |teleport| {
            let class = teleport.class().unwrap_or(0);
            let Standing { placings, scale, report, .. } = &self.standings[class];
            let placings = self.classes[class].as_ref().map_or(placings, |judged| &judged.placings);
            let nodes = &models.classes[class].graph.nodes.of_row;
            let rows = spec.members(teleport, &cloud.labels);
            let key = |(member, &node): (usize, &u32)| {
                let Placing { score, log } = placings[node as usize];
                SortKey { score, tie_breaker: log, row: rows.map_or(member as u32, |rows| rows[member]) }
            };
            let keys = nodes.par_iter().enumerate().with_min_len(4096).map(key).par_collect_in(control)?;
            let is_outlier = |key: &&SortKey| scale.of_log(key.tie_breaker) >= OUTLIER;
            let outliers = keys.iter().filter(is_outlier).count();
            let outlyingness = |point: &Ranked| {
                let member = cloud.labels.membership(point.row).map_or(0, |(_, member)| member);
                scale.of_log(placings[nodes[member] as usize].log)
            };
            Ok((with_verdicts(keys, teleport, spec, outliers, outlyingness, control)?, *report))
        })
    }
}
