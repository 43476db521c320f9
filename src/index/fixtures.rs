//! What the tests of the searches share.

use crate::cloud::{Matrix, Sites, Values};

pub fn normal(random: &mut fastrand::Rng) -> f64 {
    (-2.0 * (1.0 - random.f64()).ln()).sqrt() * (std::f64::consts::TAU * random.f64()).cos()
}

pub fn matrix_of(rows: usize, columns: usize, mut value: impl FnMut(usize, usize) -> f64) -> Matrix {
    Matrix::new(Values::Double((0..rows * columns).map(|at| value(at / columns, at % columns)).collect()), columns)
        .unwrap()
}

pub fn brute_force(matrix: &Matrix, sites: &Sites, site: usize, k: usize) -> Vec<(f64, u32)> {
    let query = matrix.row(sites.rows[site]);
    let distance2 = |row| query.iter().zip(matrix.row(row)).map(|(a, b)| (a - b) * (a - b)).sum::<f64>();
    let mut all: Vec<(f64, u32)> = sites
        .rows
        .iter()
        .zip(0..)
        .filter(|other| other.1 as usize != site)
        .map(|(&row, other)| (distance2(row), other))
        .collect();
    all.sort_by(|a, b| a.0.total_cmp(&b.0));
    all.truncate(k);
    all
}
