//! The arrays of the neighbour graph over all points, which format 4 added.

use serde::{Deserialize, Serialize};

use super::arrays::ArrayReader;
use super::container::{ArrayWriter, damaged};
use super::header::to_json;
use crate::prelude::*;
use crate::similarity::{KnnLists, SearchRecord};

#[derive(Serialize, Deserialize)]
struct StoredSearch {
    /// `None` if it could not be estimated.
    intrinsic_dimension: Option<f64>,
    changes_since_search: usize,
    method: String,
    recall: f64,
}

pub fn add_knn_lists<'a>(file: &mut ArrayWriter<'a>, lists: &'a KnnLists, control: &Control) -> Result<()> {
    let search = StoredSearch {
        intrinsic_dimension: Some(lists.intrinsic_dimension).filter(|dimension| dimension.is_finite()),
        changes_since_search: lists.changes_since_search,
        method: lists.last_search.method.clone(),
        recall: lists.last_search.recall,
    };
    file.add("similar.neighbors", &lists.neighbors);
    file.add_owned("similar.search", to_json(&search, control)?);
    Ok(())
}

pub fn read_knn_lists(file: &ArrayReader, nodes: usize) -> Result<KnnLists> {
    let search: StoredSearch = serde_json::from_slice(&file.take("similar.search")?).map_err(damaged)?;
    let dimension = search.intrinsic_dimension.unwrap_or(f64::INFINITY);
    let last_search = SearchRecord { method: search.method, recall: search.recall };
    KnnLists::new(file.take("similar.neighbors")?, nodes, dimension, search.changes_since_search, last_search)
        .ok_or_else(|| damaged("its neighbour graph is malformed"))
}
