//! The coordinates of one point in an answer.

use serde::Serialize;
use utoipa::ToSchema;

use crate::linalg::Matrix;
use crate::model::Cloud;
use crate::prelude::*;

/// A point's coordinates: all of them, or for a sparse point those that are not zero.
#[derive(Serialize, ToSchema)]
#[serde(untagged)]
pub enum Vector {
    Dense(Vec<f64>),
    Sparse {
        /// The columns, which are numbered from 0.
        indices: Vec<u32>,
        /// The coordinate in each of them.
        values: Vec<f64>,
    },
}

impl Vector {
    pub fn of_row(matrix: &Matrix, row: u32) -> Self {
        if !matrix.is_sparse() {
            return Self::Dense(matrix.row(row));
        }
        let (indices, values) = matrix.entries(row).unzip();
        Self::Sparse { indices, values }
    }
}

impl HeapSize for Vector {
    fn heap_bytes(&self) -> usize {
        match self {
            Self::Dense(values) => values.heap_bytes(),
            Self::Sparse { indices, values } => indices.heap_bytes() + values.heap_bytes(),
        }
    }
}

/// Returns a row's coordinates, or `None` if the cloud was built from neighbour lists.
pub fn vector_of(cloud: &Cloud, row: u32) -> Option<Vector> {
    cloud.points.as_ref().map(|points| Vector::of_row(points.shown(), row))
}
