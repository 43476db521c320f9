//! The graph of a dataset's default ranking, as a sparse matrix over its rows.

use sprs::{CsMat, TriMat};

use super::fitted::{Dataset, DefaultModel};
use crate::graph::Graph;
use crate::prelude::*;

impl Dataset {
    /// The transition matrix P in CSR form. A step to a node with copies goes to the first of its rows.
    pub fn transition_matrix(&self, control: &Control) -> Result<CsMat<f64>> {
        let labels = &self.cloud.labels;
        let mut steps = TriMat::new((self.cloud.len(), self.cloud.len()));
        match self.default_model(control)? {
            None => {}
            Some(DefaultModel::Uniform(model)) => add_steps(&mut steps, model.graph(), None, control)?,
            Some(DefaultModel::Density(model)) => {
                for (class, class_model) in model.classes.iter().enumerate() {
                    let members = (labels.class_count() > 0).then(|| labels.members(class));
                    add_steps(&mut steps, &class_model.graph, members, control)?;
                }
            }
        }
        Ok(steps.to_csr())
    }
}

/// `members` has the dataset's row for each row of the `graph`, unless those are the same.
fn add_steps(steps: &mut TriMat<f64>, graph: &Graph, members: Option<&[u32]>, control: &Control) -> Result<()> {
    let rows_by_node = graph.nodes.rows_by_node(control)?;
    let nodes_by_position = graph.transitions.nodes_by_position(control)?;
    let rows_at = |position: u32| rows_by_node.get(nodes_by_position[position as usize] as usize);
    let dataset_row = |row: u32| members.map_or(row, |members| members[row as usize]) as usize;
    for (&probability, (target, source)) in graph.transitions.matrix.iter() {
        let target_row = dataset_row(rows_at(target)[0]);
        for &source_row in rows_at(source) {
            steps.add_triplet(dataset_row(source_row), target_row, probability);
        }
    }
    Ok(())
}
