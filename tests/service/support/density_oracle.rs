//! Density weighting by brute force, transcribed from docs/method.md and meant to be read beside it. It shares no code
//! with the product. This file has the remoteness of vectors, and the steps that vectors and tables have in common.
//!
//! The points must be distinct, and within the sizes up to which the page says that nothing is sampled.

use std::collections::BTreeSet;
use std::f64::consts::LN_10;

use serde_json::Value;

use super::clouds::Cloud;
use super::oracle::{self, distance2};
use super::{assert_relatively_close, column, numbers};

const K: usize = 10;
const ALPHA: f64 = 0.8;
const MAX_CELLS: usize = 128;
const VOTER_GROUPS: usize = 16;
/// The outlyingness at which outliers begin.
const OUTLIER_THRESHOLD: f64 = 5.0;

// Notation

pub fn sorted(values: &[f64]) -> Vec<f64> {
    let mut values = values.to_vec();
    values.sort_by(f64::total_cmp);
    values
}

/// Q_p(f), without interpolation.
pub fn quantile(f: &[f64], p: f64) -> f64 {
    sorted(f)[(p * f.len() as f64) as usize]
}

pub fn median(f: &[f64]) -> f64 {
    quantile(f, 0.5)
}

pub fn mean(f: &[f64]) -> f64 {
    f.iter().sum::<f64>() / f.len() as f64
}

/// Φ⁻¹(p), by formula 26.2.23 of Abramowitz and Stegun.
pub fn normal_quantile(p: f64) -> f64 {
    let t = (-2.0 * p.min(1.0 - p).ln()).sqrt();
    let numerator = 2.515517 + 0.802853 * t + 0.010328 * t.powi(2);
    let denominator = 1.0 + 1.432788 * t + 0.189269 * t.powi(2) + 0.001308 * t.powi(3);
    (t - numerator / denominator).copysign(p - 0.5)
}

/// The p of the upper quantile Q_p, to which a tail is fitted in a class of n points.
pub fn tail_probability(n: f64) -> f64 {
    (1.0 - 2.5 / n).clamp(0.5, 0.95)
}

pub fn distance(x: &[f64], y: &[f64]) -> f64 {
    distance2(x, y).sqrt()
}

pub fn coordinates(points: &[Vec<f64>], dimension: usize) -> Vec<f64> {
    points.iter().map(|x| x[dimension]).collect()
}

pub fn centroid(points: &[Vec<f64>]) -> Vec<f64> {
    (0..points[0].len()).map(|dimension| mean(&coordinates(points, dimension))).collect()
}

pub fn difference(x: &[f64], y: &[f64]) -> Vec<f64> {
    x.iter().zip(y).map(|(x, y)| x - y).collect()
}

pub fn dot(x: &[f64], y: &[f64]) -> f64 {
    x.iter().zip(y).map(|(x, y)| x * y).sum()
}

/// Solves A x = b for a positive definite A.
pub fn solve(a: &[Vec<f64>], b: &[f64]) -> Vec<f64> {
    oracle::eliminate(a.iter().zip(b).map(|(row, &b)| [row.as_slice(), &[b]].concat()).collect())
}

pub fn select<T: Clone>(items: &[T], indices: &[usize]) -> Vec<T> {
    indices.iter().map(|&index| items[index].clone()).collect()
}

/// The rows of each class, in ascending order of the labels.
pub fn classes(labels: &[usize]) -> Vec<Vec<usize>> {
    let distinct: BTreeSet<usize> = labels.iter().copied().collect();
    distinct.into_iter().map(|label| (0..labels.len()).filter(|&row| labels[row] == label).collect()).collect()
}

/// N(x), d₁(x) and s(x) for each point x of a class.
pub struct Neighbours {
    pub of: Vec<Vec<usize>>,
    pub d1: Vec<f64>,
    pub spacing: Vec<f64>,
}

impl Neighbours {
    pub fn among(points: &[Vec<f64>]) -> Self {
        let mut neighbours = Self { of: Vec::new(), d1: Vec::new(), spacing: Vec::new() };
        for x in 0..points.len() {
            let distances: Vec<f64> = points.iter().map(|y| distance(&points[x], y)).collect();
            let mut nearest: Vec<usize> = (0..points.len()).filter(|&y| y != x).collect();
            nearest.sort_by(|&a, &b| distances[a].total_cmp(&distances[b]));
            nearest.truncate(K);
            neighbours.d1.push(distances[nearest[0]]);
            neighbours.spacing.push(mean(&select(&distances, &nearest)));
            neighbours.of.push(nearest);
        }
        neighbours
    }
}

// The distance from the bulk

struct Cell {
    mean: Vec<f64>,
    variance: f64,
}

fn cells(points: &[Vec<f64>]) -> Vec<Cell> {
    let (n, centre) = (points.len(), centroid(points));
    let count = n.min(MAX_CELLS);
    let start = |cell: usize| cell * n / count;
    let mut points = points.to_vec();
    sort_by_value(&mut points, |x| distance2(x, &centre));

    let mut unsplit = vec![(0, count)];
    while let Some((i, j)) = unsplit.pop() {
        if j - i > 1 {
            let part = &mut points[start(i)..start(j)];
            let a = farthest(part, &part[0]);
            let b = farthest(part, &a);
            sort_by_value(part, |x| distance2(x, &a) - distance2(x, &b));
            let h = i + (j - i) / 2;
            unsplit.extend([(i, h), (h, j)]);
        }
    }

    let summarise = |cell: usize| {
        let members = &points[start(cell)..start(cell + 1)];
        let centre = centroid(members);
        let squares: Vec<f64> = members.iter().map(|x| distance2(x, &centre)).collect();
        Cell { mean: centre, variance: mean(&squares) }
    };
    (0..count).map(summarise).collect()
}

fn sort_by_value(points: &mut [Vec<f64>], value: impl Fn(&[f64]) -> f64) {
    points.sort_by(|x, y| value(x).total_cmp(&value(y)));
}

fn farthest(points: &[Vec<f64>], from: &[f64]) -> Vec<f64> {
    points.iter().max_by(|x, y| distance2(x, from).total_cmp(&distance2(y, from))).unwrap().clone()
}

fn average(distances: impl Iterator<Item = f64>, phi: f64) -> f64 {
    let distances = sorted(&distances.collect::<Vec<_>>());
    let near = ((phi * distances.len() as f64).round() as usize).max(2).min(distances.len());
    (mean(&distances[..near]) + 0.15 * mean(&distances)) / 1.15
}

/// B(x) for each point of a class.
pub fn bulk_distances(points: &[Vec<f64>], phi: f64, floors: &[f64]) -> Vec<f64> {
    let cells = cells(points);
    let between = |c: &Cell, e: &Cell| (distance2(&c.mean, &e.mean) + c.variance + e.variance).sqrt();
    let of_cells: Vec<f64> = cells.iter().map(|c| average(cells.iter().map(|e| between(c, e)), phi)).collect();
    let limit = 1.25 * median(&of_cells);
    let kept: Vec<&Cell> = (0..cells.len()).filter(|&c| of_cells[c] <= limit).map(|c| &cells[c]).collect();

    let to_cell = |x: usize, c: &Cell| (distance2(&points[x], &c.mean) + c.variance).sqrt().max(floors[x]);
    (0..points.len()).map(|x| average(kept.iter().map(|c| to_cell(x, c)), phi)).collect()
}

// The remoteness of a vector

/// R(x). Since Σ w = 1, the objective is wᵀ G w, where G is the Gram matrix of the offsets y − x with the ridge added
/// to its diagonal. Its minimum is 1 / (1ᵀ G⁻¹ 1).
fn residual(x: &[f64], neighbours: &[Vec<f64>], rho: f64) -> f64 {
    let offsets: Cloud = neighbours.iter().map(|y| difference(y, x)).collect();
    let ridge = rho * mean(&offsets.iter().map(|offset| dot(offset, offset)).collect::<Vec<_>>());
    let mut gram: Cloud = offsets.iter().map(|a| offsets.iter().map(|b| dot(a, b)).collect()).collect();
    for (i, row) in gram.iter_mut().enumerate() {
        row[i] += ridge;
    }
    solve(&gram, &vec![1.0; gram.len()]).iter().sum::<f64>().recip().sqrt()
}

/// G(x) for each vector of a class.
fn global_remoteness(points: &[Vec<f64>], lambda: f64) -> Vec<f64> {
    let (n, neighbours) = (points.len(), Neighbours::among(points));
    let b = bulk_distances(points, 0.18, &neighbours.d1);
    let b_median = median(&b);
    let b_prime: Vec<f64> = b.iter().map(|b| b.max(b_median / 100.0)).collect();

    let wide_spacing = 1.5 * quantile(&neighbours.spacing, 0.75);
    let isolation = |x: usize| ((neighbours.spacing[x] / wide_spacing).powf(1.5) - 1.0).clamp(0.0, 1.2);
    let r: Vec<f64> = (0..n).map(|x| residual(&points[x], &select(points, &neighbours.of[x]), 0.02)).collect();
    let min_ratio = quantile(&(0..n).map(|x| r[x] / b[x]).collect::<Vec<_>>(), 0.1);
    let residual_factor = |x: usize| 1.0 + lambda * (r[x] / b_prime[x]).max(min_ratio);
    let a: Vec<f64> = (0..n).map(|x| ((b_prime[x] + isolation(x) * b_median) * residual_factor(x)).ln()).collect();
    if lambda == 0.0 {
        return a;
    }

    let spread = |f: &[f64]| (quantile(f, 0.9) - median(f)).max(0.002).max(1.0 / n as f64);
    let ln_b: Vec<f64> = b_prime.iter().map(|b| b.ln()).collect();
    let with_remote_neighbours = |x: usize| {
        let t = (mean(&select(&b_prime, &neighbours.of[x])).ln() - median(&ln_b)) / spread(&ln_b) - 0.75;
        if t > 0.0 { a[x].max(median(&a) + 5.0 * spread(&a) * t.min(3.0)) } else { a[x] }
    };
    (0..n).map(with_remote_neighbours).collect()
}

/// L₀(x) for each vector of a class, and whether any has off(x) ≥ 1.
fn vector_remoteness(points: &[Vec<f64>], lambda: f64) -> (Vec<f64>, bool) {
    let (n, g) = (points.len(), global_remoteness(points, lambda));
    let Neighbours { of, spacing, .. } = Neighbours::among(points);
    let sine = |x: usize, rho: f64| residual(&points[x], &select(points, &of[x]), rho) / spacing[x];
    let mut lexicographic: Vec<usize> = (0..n).collect();
    lexicographic.sort_by(|&a, &b| points[a].partial_cmp(&points[b]).unwrap());
    let m = n.min(32);
    let sigma = median(&(0..m).map(|i| sine(lexicographic[(2 * i + 1) * n / (2 * m)], 0.02)).collect::<Vec<_>>());
    if points[0].len() < 32 || sigma > 0.3 {
        return (g, false);
    }
    let u: Vec<f64> = (0..n).map(|x| sine(x, 0.001).ln()).collect();
    let unit = (2.5 * (quantile(&u, 0.95) - median(&u))).max(2f64.ln()).max(0.35f64.ln() - median(&u));
    let t: Vec<f64> = u.iter().map(|u_x| 2.5 * (u_x - median(&u)) / unit - 1.5).collect();
    let tau = threshold(&sorted(&g), Tail::WideVectors);
    let l0 = (0..n).map(|x| if t[x] > 0.0 { g[x].max(median(&g) + tau * t[x]) } else { g[x] }).collect();
    (l0, t.iter().any(|&t| t >= 1.0))
}

/// The default ranking of vectors. For a request without labels, `labels` are all equal.
pub fn rank_vectors(points: &[Vec<f64>], labels: &[usize]) -> Expected {
    let (d, classes) = (points[0].len(), classes(labels));
    let lambda = if d >= 32 && classes.len() == 1 { 6.0 * (d as f64 / 512.0).min(1.0).powi(2) } else { 0.0 };
    let tail = if d < 32 { Tail::NarrowVectors } else { Tail::WideVectors };
    let measure = |rows: Vec<usize>| {
        let (l0, weighs_targets) = vector_remoteness(&select(points, &rows), lambda);
        Class { l0, rows, tail, weighs_targets, bounds: Vec::new() }
    };
    rank(&classes.into_iter().map(measure).collect::<Vec<_>>(), points, points)
}

// The vote of other classes

/// The rows that vote, in the order in which they are numbered. There are none if no vote takes place.
fn voters(classes: &[Class], graph_points: &[Vec<f64>]) -> Vec<usize> {
    let large: Vec<&Class> = classes.iter().filter(|class| class.rows.len() >= 16).collect();
    let mut voters = Vec::new();
    if large.len() >= 2 {
        for class in large {
            let mut rows = class.rows.clone();
            rows.sort_by(|&x, &y| graph_points[x].partial_cmp(&graph_points[y]).unwrap());
            voters.extend(rows);
        }
    }
    voters
}

/// u(x).
fn support(x: &[f64], class: &Class, voters: &[usize], points: &[Vec<f64>]) -> f64 {
    let squares: Vec<f64> = voters.iter().map(|&y| distance2(x, &points[y])).collect();
    let mut group_minima = [f64::INFINITY; VOTER_GROUPS];
    for (i, &square) in squares.iter().enumerate() {
        group_minima[i % VOTER_GROUPS] = group_minima[i % VOTER_GROUPS].min(square);
    }
    let rho2 = sorted(&group_minima)[9];
    let voting = (0..voters.len()).filter(|&i| 0.001 * rho2 < squares[i] && squares[i] <= rho2);
    let votes: Vec<f64> = voting.map(|i| f64::from(class.rows.contains(&voters[i]))).collect();
    if votes.is_empty() { 1.0 } else { mean(&votes) }
}

/// L(x) = L₀(x) + penalty(x).
fn with_penalties(class: &Class, voters: &[usize], points: &[Vec<f64>]) -> Vec<f64> {
    if voters.is_empty() {
        return class.l0.clone();
    }
    assert!(points[0].len() <= 32, "wider points are projected from a seeded start");
    let u: Vec<f64> = class.rows.iter().map(|&x| support(&points[x], class, voters, points)).collect();
    let chance = voters.iter().filter(|y| class.rows.contains(y)).count() as f64 / voters.len() as f64;
    let reliability = (3.0 * (median(&u) - chance) / (1.0 - chance) - 0.3).clamp(0.0, 1.0);
    let weight = 3.5 * reliability * (quantile(&class.l0, 0.75) - median(&class.l0));
    let penalty = |x: usize| weight * ((0.8 * median(&u) + 0.02) / (u[x] + 0.02)).ln().max(0.0);
    (0..u.len()).map(|x| class.l0[x] + penalty(x)).collect()
}

// The teleport distribution

/// v(x).
fn teleport(l0: &[f64], l: &[f64], neighbours: &Neighbours) -> Vec<f64> {
    let mut changes = vec![Vec::new(); l0.len()];
    for (x, nearest) in neighbours.of.iter().enumerate() {
        for &y in nearest {
            changes[y].push((l0[x] - l0[y]).abs());
        }
    }
    let delta: Vec<f64> = changes.iter().filter(|changes| !changes.is_empty()).map(|changes| mean(changes)).collect();
    let beta_c = (1.0 / median(&delta)).clamp(1.0, 128.0);
    let beta = beta_c.min(16.0);
    let damp = |t: f64| if t.abs() <= 4.0 { t } else { t.signum() * (4.0 + (t.abs() - 3.0).ln()) };
    let weight = |t: f64| (-beta * damp(t) - (beta_c - beta) * t.tanh()).exp();
    let w: Vec<f64> = l.iter().map(|l| weight(l - median(l0))).collect();
    let total: f64 = w.iter().sum();
    w.iter().map(|w| w / total).collect()
}

// Outlyingness

#[derive(Clone, Copy)]
pub enum Tail {
    Table { sigma_1: f64 },
    NarrowVectors,
    WideVectors,
}

/// τ, for the values ℓ in ascending order.
fn threshold(ell: &[f64], tail: Tail) -> f64 {
    let (n, middle) = (ell.len() as f64, median(ell));
    let p = tail_probability(n);
    let upper = (quantile(ell, p) - middle).max(0.02).max(3.0 / n);
    let lower = (middle - quantile(ell, 1.0 - p)).max(0.02).max(3.0 / n);
    let gamma = (2.0 * (upper / lower).ln() / normal_quantile(0.95)).clamp(0.001, 1.0);
    let excess = |s: f64| match tail {
        Tail::Table { sigma_1 } => sigma_1 * s / LN_10,
        Tail::NarrowVectors => upper * s / LN_10,
        Tail::WideVectors => {
            upper * (-gamma * normal_quantile((-s).exp())).exp_m1() / (gamma * normal_quantile(0.95)).exp_m1()
        }
    };
    let s_min = if matches!(tail, Tail::WideVectors) { 5.0 } else { 6.5 };
    let tau = |m: usize| excess(((n / m as f64).ln() + 1.0).max(s_min) + 4.0 * (30.0 / n).min(1.0));
    let max_m = (n * (1.0 - s_min).exp()).ceil() as usize;
    tau((1..=max_m).rfind(|&m| ell[ell.len() - m] - middle >= tau(m)).unwrap_or(1))
}

fn outlyingness(l: &[f64], scores: &[f64], tail: Tail) -> Vec<f64> {
    let ell = sorted(l);
    let (middle, tau) = (median(&ell), threshold(&ell, tail));
    let deeper = |score: f64| scores.iter().filter(|&&other| other > score).count();
    scores.iter().map(|&score| OUTLIER_THRESHOLD.powf((ell[deeper(score)] - middle) / tau)).collect()
}

// From remoteness to the answer

/// The rows of a class, with their log remoteness before the vote.
pub struct Class {
    pub rows: Vec<usize>,
    pub l0: Vec<f64>,
    pub tail: Tail,
    /// Whether W(x, y) is multiplied by w(y).
    pub weighs_targets: bool,
    /// Each member that lacks cells, with the lower bound on its L₀.
    pub bounds: Vec<(usize, f64)>,
}

/// What the formulas give for each row, within its class.
pub struct Expected {
    pub scores: Vec<f64>,
    pub outlyingness: Vec<f64>,
}

/// Steps 3 to 5 of density weighting. Neighbours are found among `graph_points`, and voters among `vote_points`.
pub fn rank(classes: &[Class], graph_points: &[Vec<f64>], vote_points: &[Vec<f64>]) -> Expected {
    let count = graph_points.len();
    let voters = voters(classes, graph_points);
    let mut expected = Expected { scores: vec![0.0; count], outlyingness: vec![0.0; count] };
    for class in classes {
        let points = select(graph_points, &class.rows);
        let l = with_penalties(class, &voters, vote_points);
        let neighbours = Neighbours::among(&points);
        let v = teleport(&class.l0, &l, &neighbours);
        let mut weights = oracle::knn_weights(&points, K.min(points.len() - 1), oracle::gaussian);
        if class.weighs_targets {
            let w = teleport(&class.l0, &class.l0, &neighbours);
            weights.iter_mut().for_each(|row| row.iter_mut().zip(&w).for_each(|(weight, w)| *weight *= w));
        }
        let mut scores = oracle::pagerank(&weights, &v, ALPHA);
        for &(x, bound) in &class.bounds {
            let with_bound = teleport(&class.l0, &[l[x], bound], &neighbours);
            scores[x] = scores[x].min(v[x] * with_bound[1] / with_bound[0]);
        }
        let total: f64 = scores.iter().sum();
        scores.iter_mut().for_each(|score| *score /= total);
        let outlyingness = outlyingness(&l, &scores, class.tail);
        for (x, &row) in class.rows.iter().enumerate() {
            expected.scores[row] = scores[x];
            expected.outlyingness[row] = outlyingness[x];
        }
    }
    expected
}

impl Expected {
    /// The rows that have the outlier flag, in ascending order.
    pub fn outliers(&self) -> Vec<usize> {
        (0..self.scores.len()).filter(|&row| self.outlyingness[row] >= OUTLIER_THRESHOLD).collect()
    }

    /// Compares every row's score and outlyingness by ratio, and its flag.
    #[track_caller]
    pub fn assert_matches(&self, answer: &Value, tolerance: f64) {
        let (mut listed, mut flagged) = (Vec::new(), Vec::new());
        for ranking in answer["rankings"].as_array().unwrap() {
            let field = |name: &str| numbers(&column(&ranking["points"], name));
            let rows: Vec<usize> = field("id").into_iter().map(|id| id as usize).collect();
            assert_relatively_close(&field("score"), &select(&self.scores, &rows), tolerance);
            // Outlyingness goes by rank, and rounding can swap two points whose scores are nearly equal.
            assert!(field("score").is_sorted_by(|a, b| a >= b));
            assert_relatively_close(&field("outlyingness"), &sorted(&select(&self.outlyingness, &rows)), tolerance);
            for (index, &row) in rows.iter().enumerate() {
                listed.push(row);
                if ranking["points"][index]["outlier"] == true {
                    flagged.push(row);
                }
            }
        }
        listed.sort_unstable();
        flagged.sort_unstable();
        assert_eq!(listed, Vec::from_iter(0..self.scores.len()));
        assert_eq!(flagged, self.outliers());
    }
}
