//! Solves small systems whose matrix is symmetric and positive definite.

/// The lower triangle L of such a matrix L Lᵀ.
pub struct Cholesky {
    entries: Vec<f64>,
    size: usize,
}

impl Cholesky {
    /// Reads only the lower triangle of the square `matrix`. No pivot falls below `least_pivot`, whatever rounding does.
    pub fn new(matrix: Vec<f64>, least_pivot: f64) -> Self {
        let size = matrix.len().isqrt();
        let mut entries = matrix;
        // Column by column, since the entries of one column need not wait for each other.
        for j in 0..size {
            let (pivot_row, below) = entries[j * size..].split_at_mut(size);
            let rest =
                |row: &[f64], other: &[f64]| row[j] - row[..j].iter().zip(other).map(|(a, b)| a * b).sum::<f64>();
            pivot_row[j] = rest(pivot_row, pivot_row).max(least_pivot).sqrt();
            for row in below.chunks_exact_mut(size) {
                row[j] = rest(row, pivot_row) / pivot_row[j];
            }
        }
        Self { entries, size }
    }

    pub fn diagonal(&self) -> impl Iterator<Item = f64> {
        self.entries.iter().copied().step_by(self.size + 1)
    }

    /// L⁻¹ times `vector`.
    pub fn forward(&self, mut vector: Vec<f64>) -> Vec<f64> {
        for (i, row) in self.entries.chunks_exact(self.size).enumerate() {
            vector[i] = (vector[i] - (0..i).map(|at| row[at] * vector[at]).sum::<f64>()) / row[i];
        }
        vector
    }

    /// The whole matrix's inverse times `vector`.
    pub fn solve(&self, vector: Vec<f64>) -> Vec<f64> {
        let mut vector = self.forward(vector);
        for (i, row) in self.entries.chunks_exact(self.size).enumerate().rev() {
            vector[i] /= row[i];
            (0..i).for_each(|at| vector[at] -= row[at] * vector[i]);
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
