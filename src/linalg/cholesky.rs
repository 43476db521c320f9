//! The Cholesky factorisation, for solving small symmetric positive definite systems.

/// The lower triangular factor L of a matrix A = L Lᵀ.
pub struct Cholesky {
    entries: Vec<f64>,
    size: usize,
}

impl Cholesky {
    /// Factorises a square, row-major `matrix`, of which only the lower triangle is read. Pivots are raised to
    /// `min_pivot` before their square root is taken, so rounding cannot make one negative.
    pub fn new(matrix: Vec<f64>, min_pivot: f64) -> Self {
        let size = matrix.len().isqrt();
        let mut entries = matrix;
        // The factor is computed column by column, because the entries of a column are independent of each other.
        for j in 0..size {
            let (pivot_row, below) = entries[j * size..].split_at_mut(size);
            let residual =
                |row: &[f64], other: &[f64]| row[j] - row[..j].iter().zip(other).map(|(a, b)| a * b).sum::<f64>();
            pivot_row[j] = residual(pivot_row, pivot_row).max(min_pivot).sqrt();
            for row in below.chunks_exact_mut(size) {
                row[j] = residual(row, pivot_row) / pivot_row[j];
            }
        }
        Self { entries, size }
    }

    /// The diagonal of L.
    pub fn diagonal(&self) -> impl Iterator<Item = f64> {
        self.entries.iter().copied().step_by(self.size + 1)
    }

    /// Computes `L⁻¹ · vector` by forward substitution.
    pub fn forward(&self, mut vector: Vec<f64>) -> Vec<f64> {
        for (i, row) in self.entries.chunks_exact(self.size).enumerate() {
            vector[i] = (vector[i] - (0..i).map(|j| row[j] * vector[j]).sum::<f64>()) / row[i];
        }
        vector
    }

    /// Computes `A⁻¹ · vector` by forward and back substitution.
    pub fn solve(&self, vector: Vec<f64>) -> Vec<f64> {
        let mut vector = self.forward(vector);
        for (i, row) in self.entries.chunks_exact(self.size).enumerate().rev() {
            vector[i] /= row[i];
            for j in 0..i {
                vector[j] -= row[j] * vector[i];
            }
        }
        vector
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_solves_a_system_with_a_known_answer() {
        let factor = Cholesky::new(vec![4.0, 2.0, 2.0, 2.0, 10.0, 4.0, 2.0, 4.0, 3.0], 0.0);
        assert_eq!(factor.diagonal().collect::<Vec<_>>(), [2.0, 3.0, 1.0]);
        assert_eq!(factor.solve(vec![6.0, -6.0, 3.0]), [1.0, -2.0, 3.0]);
    }
}
