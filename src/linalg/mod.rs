//! Dense arithmetic on points. Each inner loop is compiled for several instruction sets and tested
//! against plain sums.

pub mod bisect;
pub mod distance;
pub mod frame;
pub mod leaf;
pub mod masks;
pub mod panel;
pub mod pca;
