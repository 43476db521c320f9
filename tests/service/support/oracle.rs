//! The method by brute force and dense elimination, point by point. It shares no code with the product.

pub fn distance2(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| (a - b) * (a - b)).sum()
}

/// `weights[x][y]` is the weight from x to y.
pub fn knn_weights(points: &[Vec<f64>], k: usize, kernel: fn(f64) -> f64) -> Vec<Vec<f64>> {
    let from = |x: usize| {
        let key = |y: usize| (distance2(&points[x], &points[y]), &points[y]);
        let mut others: Vec<usize> = (0..points.len()).filter(|&y| y != x).collect();
        others.sort_by(|&a, &b| key(a).partial_cmp(&key(b)).unwrap());
        let reach2 = key(others[k - 1]).0;
        let (mut weights, mut left) = (vec![0.0; points.len()], k);
        for copies in others.chunk_by(|&a, &b| points[a] == points[b]) {
            let places = left.min(copies.len());
            if places == 0 {
                break;
            }
            left -= places;
            // What flows into a group is split among all of it, even if the sender is one of them.
            let group: Vec<usize> =
                copies.iter().copied().chain((points[x] == points[copies[0]]).then_some(x)).collect();
            for &y in &group {
                weights[y] =
                    kernel(if reach2 > 0.0 { key(y).0 / reach2 } else { 0.0 }) * places as f64 / group.len() as f64;
            }
        }
        weights
    };
    (0..points.len()).map(from).collect()
}

pub fn gaussian(t2: f64) -> f64 {
    (-4.0 * t2).exp()
}

/// Solves `r = (1 − α) Pᵀ r + α v`. A walker with no way out teleports.
pub fn pagerank(weights: &[Vec<f64>], v: &[f64], alpha: f64) -> Vec<f64> {
    let count = v.len();
    let degrees: Vec<f64> = weights.iter().map(|row| row.iter().sum()).collect();
    let step = |from: usize, to: usize| if degrees[from] > 0.0 { weights[from][to] / degrees[from] } else { v[to] };
    let row = |to: usize| {
        (0..count).map(|from| f64::from(from == to) - (1.0 - alpha) * step(from, to)).chain([alpha * v[to]]).collect()
    };
    eliminate((0..count).map(row).collect())
}

/// Solves a linear system, whose right-hand side is the last column of `rows`. It does not pivot, so the matrix must be
/// diagonally dominant or positive definite.
pub fn eliminate(mut rows: Vec<Vec<f64>>) -> Vec<f64> {
    let count = rows.len();
    for column in 0..count {
        let pivot: Vec<f64> = rows[column].iter().map(|value| value / rows[column][column]).collect();
        for row in rows.iter_mut().filter(|row| row[column] != 0.0) {
            let factor = row[column];
            row.iter_mut().zip(&pivot).for_each(|(value, pivot)| *value -= factor * pivot);
        }
        rows[column] = pivot;
    }
    rows.iter().map(|row| row[count]).collect()
}

/// The paper's ranking: Gaussian weights and α = 0.05, for teleport weights of any scale.
pub fn scores(points: &[Vec<f64>], k: usize, teleport: &[f64]) -> Vec<f64> {
    let total: f64 = teleport.iter().sum();
    pagerank(&knn_weights(points, k, gaussian), &teleport.iter().map(|weight| weight / total).collect::<Vec<_>>(), 0.05)
}

pub fn uniform_scores(points: &[Vec<f64>], k: usize) -> Vec<f64> {
    scores(points, k, &vec![1.0; points.len()])
}

/// [`pagerank`] for a graph too large to eliminate, to about 1e-4.
pub fn power_iteration(weights: &[Vec<f64>], teleport: &[f64], alpha: f64) -> Vec<f64> {
    let (total, degrees): (f64, Vec<f64>) =
        (teleport.iter().sum(), weights.iter().map(|row| row.iter().sum()).collect());
    let mut scores: Vec<f64> = teleport.iter().map(|weight| weight / total).collect();
    for _ in 0..(9.0 / alpha) as usize {
        let mut next: Vec<f64> = teleport.iter().map(|weight| alpha * weight / total).collect();
        for ((row, score), degree) in weights.iter().zip(&scores).zip(&degrees) {
            let sent = (1.0 - alpha) * score / degree;
            next.iter_mut().zip(row).for_each(|(next, weight)| *next += sent * weight);
        }
        scores = next;
    }
    scores
}
