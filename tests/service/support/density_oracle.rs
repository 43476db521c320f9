//! The teleport distribution of density weighting, from the formulas in docs/method.md, in plain `f64`. It shares no
//! code with the product, and is for one class of distinct points.

use super::oracle::{distance2, eliminate, knn_weights};

const K: usize = 10;

pub fn teleport(points: &[Vec<f64>]) -> Vec<f64> {
    let logs: Vec<f64> = remoteness(points).iter().map(|remoteness| remoteness.ln()).collect();
    let edges = knn_weights(points, K, |_| 1.0);
    let mean_step_into = |target: usize| {
        let sources = (0..points.len()).filter(|&source| edges[source][target] > 0.0);
        let steps: Vec<f64> = sources.map(|source| (logs[source] - logs[target]).abs()).collect();
        (!steps.is_empty()).then(|| mean(&steps))
    };
    let steps: Vec<f64> = (0..points.len()).filter_map(mean_step_into).collect();
    let central_power = quantile(&steps, 0.5).recip().clamp(1.0, 128.0);
    let power = central_power.min(16.0);
    let weight = |log: &f64| {
        let excess = log - quantile(&logs, 0.5);
        let damped = if excess.abs() > 4.0 { excess.signum() * (4.0 + (excess.abs() - 3.0).ln()) } else { excess };
        (-power * damped - (central_power - power) * excess.tanh()).exp()
    };
    let weights: Vec<f64> = logs.iter().map(weight).collect();
    let total: f64 = weights.iter().sum();
    weights.iter().map(|weight| weight / total).collect()
}

fn remoteness(points: &[Vec<f64>]) -> Vec<f64> {
    let bulk = bulk(points);
    let mut far = Vec::new();
    let mut near = Vec::new();
    let mut residual_ratios = Vec::new();
    let mut neighbor_rows = Vec::new();
    for point in points {
        let mut rows: Vec<usize> = (0..points.len()).collect();
        rows.sort_by(|&a, &b| distance2(point, &points[a]).total_cmp(&distance2(point, &points[b])));
        let neighbors: &[Vec<f64>] = &rows[1..=K].iter().map(|&row| points[row].clone()).collect::<Vec<_>>();
        neighbor_rows.push(rows[1..=K].to_vec());
        let distances: Vec<f64> = neighbors.iter().map(|other| distance2(point, other).sqrt()).collect();
        let from_bulk = distance_from(&bulk, point, 0.0, distances[0]);
        far.push(from_bulk);
        near.push(mean(&distances));
        residual_ratios.push(residual(point, neighbors) / from_bulk);
    }
    let columns = points[0].len() as f64;
    let residual_weight = if columns >= 32.0 { 6.0 * (columns / 512.0).min(1.0).powi(2) } else { 0.0 };
    let combine = |row: usize| {
        let isolation = ((near[row] / (1.5 * quantile(&near, 0.75))).powf(1.5) - 1.0).clamp(0.0, 1.2);
        let ratio = residual_ratios[row].max(quantile(&residual_ratios, 0.1));
        (far[row] + isolation * quantile(&far, 0.5)) * (1.0 + residual_weight * ratio)
    };
    let own: Vec<f64> = (0..points.len()).map(combine).collect();
    if residual_weight == 0.0 {
        return own;
    }
    let (far_median, far_spread) = log_median_and_spread(&far);
    let (own_median, own_spread) = log_median_and_spread(&own);
    let with_neighbors = |(own, rows): (&f64, &Vec<usize>)| {
        let theirs = mean(&rows.iter().map(|&row| far[row]).collect::<Vec<_>>());
        let excess = ((theirs.ln() - far_median) / far_spread - 0.75).min(3.0);
        if excess > 0.0 { own.max((own_median + own_spread * 5.0 * excess).exp()) } else { *own }
    };
    own.iter().zip(&neighbor_rows).map(with_neighbors).collect()
}

fn log_median_and_spread(values: &[f64]) -> (f64, f64) {
    let median = quantile(values, 0.5).ln();
    (median, (quantile(values, 0.9).ln() - median).max(1.0 / values.len() as f64).max(0.002))
}

/// The mean and the variance of each cell that is not far out itself.
fn bulk(points: &[Vec<f64>]) -> Vec<(Vec<f64>, f64)> {
    let middle = centroid(points);
    let mut ordered = points.to_vec();
    ordered.sort_by(|a, b| distance2(a, &middle).total_cmp(&distance2(b, &middle)));
    let count = points.len().min(128);
    let bounds: Vec<usize> = (0..=count).map(|cell| cell * points.len() / count).collect();
    bisect(&mut ordered, &bounds);
    let moments = |bounds: &[usize]| {
        let members = &ordered[bounds[0]..bounds[1]];
        let centre = centroid(members);
        let squares: Vec<f64> = members.iter().map(|member| distance2(member, &centre)).collect();
        (centre, mean(&squares))
    };
    let cells: Vec<_> = bounds.windows(2).map(moments).collect();
    let far: Vec<f64> = cells.iter().map(|(centre, variance)| distance_from(&cells, centre, *variance, 0.0)).collect();
    let limit = 1.25 * quantile(&far, 0.5);
    cells.into_iter().zip(far).filter(|(_, far)| *far <= limit).map(|(cell, _)| cell).collect()
}

/// Sorts the points between the first and the last of `bounds` along their longest extent, and then each half.
fn bisect(points: &mut [Vec<f64>], bounds: &[usize]) {
    let cells = bounds.len() - 1;
    if cells > 1 {
        let part = &mut points[bounds[0]..bounds[cells]];
        let farthest_from = |from: &[f64]| {
            part.iter().max_by(|a, b| distance2(from, a).total_cmp(&distance2(from, b))).unwrap().clone()
        };
        let one_end = farthest_from(&part[0]);
        let other_end = farthest_from(&one_end);
        let along = |point: &[f64]| distance2(point, &one_end) - distance2(point, &other_end);
        part.sort_by(|a, b| along(a).total_cmp(&along(b)));
        bisect(points, &bounds[..=cells / 2]);
        bisect(points, &bounds[cells / 2..]);
    }
}

fn distance_from(cells: &[(Vec<f64>, f64)], point: &[f64], own_variance: f64, floor: f64) -> f64 {
    let distance =
        |(centre, variance): &(Vec<f64>, f64)| (distance2(point, centre) + own_variance + variance).sqrt().max(floor);
    let mut distances: Vec<f64> = cells.iter().map(distance).collect();
    distances.sort_by(f64::total_cmp);
    let near = (0.18 * cells.len() as f64).round() as usize;
    (mean(&distances[..near]) + 0.15 * mean(&distances)) / 1.15
}

/// The root of the least `|point − Σ wᵢ neighborᵢ|² + ridge |w|²` with `Σ w = 1`. That least is `1 / (1ᵀ G⁻¹ 1)`.
fn residual(point: &[f64], neighbors: &[Vec<f64>]) -> f64 {
    let squares: Vec<f64> = neighbors.iter().map(|other| distance2(point, other)).collect();
    let gram = |i: usize, j: usize| {
        let product = (squares[i] + squares[j] - distance2(&neighbors[i], &neighbors[j])) / 2.0;
        product + if i == j { 0.02 * mean(&squares) } else { 0.0 }
    };
    let system = (0..K).map(|i| (0..K).map(|j| gram(i, j)).chain([1.0]).collect()).collect();
    eliminate(system).iter().sum::<f64>().recip().sqrt()
}

fn centroid(points: &[Vec<f64>]) -> Vec<f64> {
    (0..points[0].len())
        .map(|column| points.iter().map(|point| point[column]).sum::<f64>() / points.len() as f64)
        .collect()
}

fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

fn quantile(values: &[f64], share: f64) -> f64 {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted[(share * values.len() as f64) as usize]
}
