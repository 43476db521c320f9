//! The types of coordinates that the library accepts.

use std::sync::Arc;

use crate::linalg::Matrix;
use crate::prelude::*;
use crate::table::{Features, LevelNames};

/// A type of coordinates: `f32` or `f64`. It cannot be implemented for other types.
pub trait Float: sealed::Sealed {}

impl Float for f32 {}
impl Float for f64 {}

mod sealed {
    use crate::linalg::Values;
    use crate::prelude::*;

    pub trait Sealed: Copy + Into<f64> {
        fn into_values(numbers: Vec<Self>) -> Values;
    }

    impl Sealed for f32 {
        fn into_values(numbers: Vec<Self>) -> Values {
            Values::Single(Buffer::unleased(numbers).into())
        }
    }

    impl Sealed for f64 {
        fn into_values(numbers: Vec<Self>) -> Values {
            Values::Double(Buffer::unleased(numbers).into())
        }
    }
}

/// The features of `points` in row-major order. Fails if they are empty, ragged or not finite.
pub(super) fn features<T: Float>(points: Vec<T>, dimensions: usize) -> Result<Features> {
    let matrix = Matrix::new(T::into_values(points), dimensions)?;
    Ok(Features { matrix, columns: Arc::default(), levels: LevelNames::default() })
}
