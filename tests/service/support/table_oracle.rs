//! The default ranking of a table by brute force, transcribed from docs/method.md and meant to be read beside it. It
//! shares no code with the product. The steps that follow remoteness are those of [`density_oracle`].
//!
//! The rows must be distinct, so the grid step g is 0. A table needs a number, at most 128 dimensions, and categories
//! of 2 to 16 levels, none of which occurs only once.

use std::collections::BTreeSet;
use std::f64::consts::{LN_2, LN_10, SQRT_2};
use std::ops::Range;

use super::clouds::Cloud;
use super::density_oracle::{
    self, Class, Expected, Neighbours, Tail, bulk_distances, centroid, classes, coordinates, difference, distance, dot,
    mean, median, normal_quantile, quantile, select, solve, sorted, tail_probability,
};

/// The distance between two levels of a category.
const LEVEL_DISTANCE: f64 = 2.5;

/// A table, column by column. A missing value is an empty level or NaN.
#[derive(Clone)]
pub struct Table {
    pub categories: Vec<Vec<&'static str>>,
    pub numbers: Vec<Vec<f64>>,
    /// For a table without labels, these are all equal.
    pub labels: Vec<usize>,
}

// Scaling a table

fn non_missing(values: &[f64]) -> Vec<f64> {
    values.iter().copied().filter(|value| !value.is_nan()).collect()
}

fn distinct(values: &[f64]) -> Vec<f64> {
    let mut values = sorted(values);
    values.dedup();
    values
}

/// The u of f(x) = asinh(x / u), if the number gets a logarithm.
fn logarithm_unit(x: &[f64]) -> Option<f64> {
    if distinct(x).len() < 11 || quantile(x, 0.01) < 0.0 {
        return None;
    }
    let positive: Vec<f64> = x.iter().copied().filter(|&x| x > 0.0).collect();
    let u = quantile(&positive, 0.05);
    let t = (1.5 / x.len() as f64).max(0.05);
    let quantiles = [t, 0.5, 1.0 - t].map(|p| quantile(x, p) / u);
    let skew = |[a, b, c]: [f64; 3]| (a + c - 2.0 * b).abs() / (c - a);
    (skew(quantiles.map(f64::asinh)) < skew(quantiles) - 0.1).then_some(u)
}

/// A number's dimension of z.
fn scale_number(column: &[f64]) -> Vec<f64> {
    let x = non_missing(column);
    let (m, u) = (x.len(), logarithm_unit(&x));
    let f = |x: f64| u.map_or(x, |u| (x / u).asinh());

    let centre = f(median(&x));
    let e = sorted(&x.iter().map(|&x| (f(x) - centre).abs()).collect::<Vec<_>>());
    let positive: Vec<f64> = e.iter().copied().filter(|&e| e > 0.0).collect();
    let typical = positive[(positive.len() - 1) / 2];
    let cap = e[49 * (m - 1) / 50].clamp(typical, 20.0 * typical);
    let unit = e.iter().map(|e| e.min(cap)).sum::<f64>() / (m as f64).min(positive.len() as f64 / 0.3);

    column.iter().map(|&x| 5.0 * ((f(x) - centre) / (5.0 * unit)).asinh()).collect()
}

/// A category's dimensions of z.
fn scale_category(column: &[&str]) -> Vec<Vec<f64>> {
    let mut levels: Vec<&str> = column.iter().copied().filter(|level| !level.is_empty()).collect();
    levels.sort_by_key(|level| crc32fast::hash(level.as_bytes()));
    levels.dedup();
    let indicator = |level: &str, height: f64| -> Vec<f64> {
        column.iter().map(|&cell| if cell.is_empty() { f64::NAN } else { height * f64::from(cell == level) }).collect()
    };
    if levels.len() == 2 {
        vec![indicator(levels[1], LEVEL_DISTANCE)]
    } else {
        levels.iter().map(|level| indicator(level, LEVEL_DISTANCE / SQRT_2)).collect()
    }
}

// Whitening

/// The lower triangular G with G Gᵀ = K.
fn cholesky(k: &[Vec<f64>]) -> Cloud {
    let mut g = vec![vec![0.0; k.len()]; k.len()];
    for i in 0..k.len() {
        for j in 0..=i {
            let remainder = k[i][j] - dot(&g[i][..j], &g[j][..j]);
            g[i][j] = if i == j { remainder.sqrt() } else { remainder / g[j][j] };
        }
    }
    g
}

fn submatrix(matrix: &[Vec<f64>], indices: &[usize]) -> Cloud {
    indices.iter().map(|&i| select(&matrix[i], indices)).collect()
}

fn missing_dimensions(z: &[f64]) -> Vec<usize> {
    (0..z.len()).filter(|&i| z[i].is_nan()).collect()
}

/// The normal distribution (μ, K).
struct Fit {
    mu: Vec<f64>,
    k: Cloud,
}

impl Fit {
    fn new(rows: &[Vec<f64>]) -> Self {
        let (m, mu) = (rows.len() as f64, centroid(rows));
        let offsets: Cloud = rows.iter().map(|z| difference(z, &mu)).collect();
        let columns: Cloud = (0..mu.len()).map(|i| coordinates(&offsets, i)).collect();
        let mut k: Cloud = columns.iter().map(|a| columns.iter().map(|b| dot(a, b) / m).collect()).collect();
        let v = (0..k.len()).filter(|&i| k[i][i] > 0.0).count() as f64;
        for (i, row) in k.iter_mut().enumerate() {
            row[i] += 0.001 + 0.25 * v / m;
        }
        Self { mu, k }
    }

    /// Steps 1 and 2.
    fn trimmed(rows: &[Vec<f64>]) -> Self {
        let zero_if_missing = |z: &Vec<f64>| z.iter().map(|&z| if z.is_nan() { 0.0 } else { z }).collect();
        let mut fit = Self::new(&rows.iter().map(zero_if_missing).collect::<Cloud>());
        for _ in 0..2 {
            let rows: Cloud = rows.iter().map(|z| fit.impute(z)).collect();
            let rho: Vec<f64> = rows.iter().map(|z| fit.whiten(z).iter().map(|w| w * w).sum()).collect();
            let limit = quantile(&rho, 0.95);
            let kept: Vec<usize> = (0..rows.len()).filter(|&row| rho[row] <= limit).collect();
            fit = Self::new(&select(&rows, &kept));
        }
        fit
    }

    /// G⁻¹(z − μ), by forward substitution.
    fn whiten(&self, z: &[f64]) -> Vec<f64> {
        let mut whitened = Vec::new();
        for (i, row) in cholesky(&self.k).iter().enumerate() {
            whitened.push((z[i] - self.mu[i] - dot(&row[..i], &whitened)) / row[i]);
        }
        whitened
    }

    /// Replaces each missing value by its conditional mean, μ_i + K_io K_oo⁻¹ (z_o − μ_o) for the observed dimensions o.
    fn impute(&self, z: &[f64]) -> Vec<f64> {
        let observed: Vec<usize> = (0..z.len()).filter(|&i| !z[i].is_nan()).collect();
        let weights = solve(&submatrix(&self.k, &observed), &select(&difference(z, &self.mu), &observed));
        let mut imputed = z.to_vec();
        for i in missing_dimensions(z) {
            imputed[i] = self.mu[i] + dot(&select(&self.k[i], &observed), &weights);
        }
        imputed
    }

    /// The variance that remains in a row's missing dimensions.
    fn remaining_variance(&self, z: &[f64]) -> f64 {
        let unit_vector = |i: usize| (0..z.len()).map(|j| f64::from(i == j)).collect::<Vec<_>>();
        let inverse: Cloud = (0..z.len()).map(|i| solve(&self.k, &unit_vector(i))).collect();
        let h = cholesky(&submatrix(&inverse, &missing_dimensions(z)));
        (0..h.len()).map(|i| h[i][i].powi(-2)).sum()
    }
}

/// The fit on each row's offset from the mean of its class, if the classes allow one. Missing values stay missing.
fn fit_within_classes(z: &[Vec<f64>], classes: &[Vec<usize>]) -> Option<Fit> {
    let large: Vec<&Vec<usize>> = classes.iter().filter(|rows| rows.len() >= 8).collect();
    let mut offsets = Vec::new();
    for rows in &large {
        let members = select(z, rows);
        let centre: Vec<f64> = (0..z[0].len()).map(|i| mean(&non_missing(&coordinates(&members, i)))).collect();
        offsets.extend(members.iter().map(|z| difference(z, &centre)));
    }
    (large.len() >= 2 && 2 * offsets.len() > z.len()).then(|| Fit::trimmed(&offsets))
}

/// The scaled and the whitened points of some rows.
struct Points {
    scaled: Cloud,
    whitened: Cloud,
    /// The dimensions of the numbers.
    numbers: Range<usize>,
}

fn transform(table: &Table, classes: &[Vec<usize>]) -> Points {
    let mut dimensions: Cloud = table.categories.iter().flat_map(|column| scale_category(column)).collect();
    let numbers = dimensions.len()..dimensions.len() + table.numbers.len();
    dimensions.extend(table.numbers.iter().map(|column| scale_number(column)));
    let incomplete: Cloud = (0..table.labels.len()).map(|row| coordinates(&dimensions, row)).collect();
    let has_missing_values = dimensions.iter().flatten().any(|z| z.is_nan());
    if dimensions.len() < 2 {
        assert!(!has_missing_values, "a row with no value is not covered");
        return Points { scaled: incomplete.clone(), whitened: incomplete, numbers };
    }

    let overall = Fit::trimmed(&incomplete);
    let mut scaled: Cloud = incomplete.iter().map(|z| overall.impute(z)).collect();
    let within_classes = fit_within_classes(&incomplete, classes);
    let fit = within_classes.as_ref().unwrap_or(&overall);
    let mut whitened: Cloud =
        scaled.iter().map(|z| [&z[..numbers.start], &fit.whiten(z)[numbers.clone()]].concat()).collect();
    if has_missing_values {
        for (row, z) in incomplete.iter().enumerate() {
            let deviation = overall.remaining_variance(z).sqrt();
            scaled[row].push(deviation);
            whitened[row].push(0.05 * deviation);
        }
    }
    Points { scaled, whitened, numbers }
}

// The remoteness of a table's row

/// The scaled points of a class, in the class's units.
fn in_class_units(points: &Points) -> Cloud {
    let spread = |dimension: usize| -> f64 {
        let z = coordinates(&points.scaled, dimension);
        let centre = median(&z);
        let e: Vec<f64> = z.iter().map(|z| (z - centre).abs()).collect();
        let cap = quantile(&e, 0.9);
        e.iter().map(|e| e.min(cap)).sum()
    };
    let largest = points.numbers.clone().map(spread).fold(0.0, f64::max);
    let mut stretched = points.scaled.clone();
    for dimension in points.numbers.clone() {
        let factor = if spread(dimension) > 0.0 { (largest / spread(dimension)).min(1000.0) } else { 1.0 };
        for z in &mut stretched {
            z[dimension] *= factor;
        }
    }
    stretched
}

struct Knot {
    value: f64,
    score: f64,
}

fn knots(values: &[f64]) -> Vec<Knot> {
    let distinct = distinct(values);
    let mut knots: Vec<Knot> = Vec::new();
    for (index, &value) in distinct.iter().enumerate() {
        let ranks = sorted(values).into_iter().zip(1..).filter(|&(other, _)| other == value);
        let rank = mean(&ranks.map(|(_, rank)| f64::from(rank)).collect::<Vec<_>>());
        let score = normal_quantile(rank / (values.len() + 1) as f64);
        if index + 1 == distinct.len() || knots.last().is_none_or(|previous| score >= previous.score + 1.0 / 32.0) {
            knots.push(Knot { value, score });
        }
    }
    knots
}

fn interpolate(knots: &[Knot], value: f64) -> f64 {
    match knots.iter().position(|knot| knot.value >= value).unwrap() {
        0 => knots[0].score,
        index => {
            let (below, above) = (&knots[index - 1], &knots[index]);
            below.score + (above.score - below.score) * (value - below.value) / (above.value - below.value)
        }
    }
}

/// The scaled points of a class, with each number replaced by its normal score.
fn normal_scores(points: &Points) -> Cloud {
    let mut scores = points.scaled.clone();
    for dimension in points.numbers.clone() {
        let knots = knots(&coordinates(&points.scaled, dimension));
        for z in &mut scores {
            z[dimension] = interpolate(&knots, z[dimension]);
        }
    }
    scores
}

struct View {
    measure: Vec<f64>,
    min_spread: f64,
    handicap: f64,
    threshold: f64,
}

/// The five views of a class. `far` holds the coordinates of the first.
fn views(points: &Points, far: &[Vec<f64>]) -> [View; 5] {
    let (n, neighbours) = (far.len(), Neighbours::among(&points.whitened));
    let bulk = |view: &[Vec<f64>]| {
        let floor = |x: usize| neighbours.d1[x].min(distance(&view[x], &view[neighbours.of[x][0]]));
        bulk_distances(view, 0.25, &(0..n).map(floor).collect::<Vec<_>>())
    };
    let s = &neighbours.spacing;
    let epsilon = if far[0].len() == 1 { 0.2 } else { 0.1 } + 0.35 * median(s);
    let isolated = (0..n).map(|x| (s[x] + epsilon) / (median(&select(s, &neighbours.of[x])) + epsilon)).collect();
    let sparse = s.iter().map(|s| s + 0.6).collect();
    [
        View { measure: bulk(far), min_spread: 0.05, handicap: 0.0, threshold: 0.0 },
        View { measure: bulk(&normal_scores(points)), min_spread: 0.05, handicap: 0.0, threshold: 0.0 },
        View { measure: bulk(&points.whitened), min_spread: 0.1, handicap: 2.0, threshold: 2.5 },
        View { measure: isolated, min_spread: 0.26, handicap: 1.0, threshold: 2.5 },
        View { measure: sparse, min_spread: 0.15, handicap: 2.0, threshold: 2.5 },
    ]
}

/// The power law that turns a view's measure into a surprise.
struct PowerLaw {
    offset: f64,
    mu: f64,
    sigma: f64,
}

impl PowerLaw {
    fn new(view: &View) -> Self {
        let n = view.measure.len() as f64;
        let (middle, upper) = (median(&view.measure), quantile(&view.measure, tail_probability(n)));
        let offset = 0.05 * middle + 0.01 * upper + 0.000001;
        let mu = (middle + offset).ln();
        Self { offset, mu, sigma: ((upper + offset).ln() - mu).max(view.min_spread).max(4.0 / n) }
    }

    fn surprise(&self, measure: f64) -> f64 {
        LN_2 + LN_10 * ((measure + self.offset).ln() - self.mu) / self.sigma
    }
}

fn combine(views: &[View; 5], rows: Vec<usize>) -> Class {
    let laws = views.each_ref().map(PowerLaw::new);
    let remoteness = |x: usize| {
        let mut e = 0.0;
        for (j, (view, law)) in (1..).zip(views.iter().zip(&laws)) {
            let s = law.surprise(view.measure[x]);
            let t = if j == 1 { s + 2.0 * (s - 5.0).max(0.0) } else { s - view.handicap };
            e += (t.exp() - view.threshold).max(0.0);
        }
        laws[0].mu + laws[0].sigma * (e / 4.0).ln() / LN_10
    };
    Class {
        l0: (0..rows.len()).map(remoteness).collect(),
        rows,
        tail: Tail::Table { sigma_1: laws[0].sigma },
        weighs_targets: false,
        bounds: Vec::new(),
    }
}

/// V: the variance of a row without any cell.
fn total_variance(table: &Table) -> f64 {
    let of_category = |column: &Vec<&str>| {
        let levels: BTreeSet<&str> = column.iter().copied().filter(|level| !level.is_empty()).collect();
        LEVEL_DISTANCE.powi(2) / 2.0 * (1.0 - 1.0 / levels.len() as f64)
    };
    table.categories.iter().map(of_category).sum::<f64>() + table.numbers.len() as f64
}

fn bound_incomplete_rows(class: &mut Class, v: &[f64], total_variance: f64) {
    let v_0 = quantile(v, 0.05);
    let q = |x: usize| (2.0 * (v[x] - v_0) / total_variance).min(0.65);
    assert!(10 * (0..v.len()).filter(|&x| q(x) == 0.65).count() <= v.len(), "fitting on a part is not covered");
    let complete: Vec<f64> = (0..v.len()).filter(|&x| v[x] <= v_0).map(|x| class.l0[x]).collect();
    for x in (0..v.len()).filter(|&x| v[x] > v_0) {
        let bound = quantile(&complete, q(x));
        class.l0[x] = class.l0[x].max(bound);
        class.bounds.push((x, bound));
    }
}

/// The default ranking of a table.
pub fn rank(table: &Table) -> Expected {
    let classes = classes(&table.labels);
    let Points { scaled, whitened, numbers } = transform(table, &classes);
    let measure = |rows: &Vec<usize>| {
        let points =
            Points { scaled: select(&scaled, rows), whitened: select(&whitened, rows), numbers: numbers.clone() };
        let far = if classes.len() > 1 { in_class_units(&points) } else { points.scaled.clone() };
        let mut class = combine(&views(&points, &far), rows.clone());
        if points.scaled[0].len() > numbers.end {
            let v: Vec<f64> = points.scaled.iter().map(|z| z[numbers.end].powi(2)).collect();
            bound_incomplete_rows(&mut class, &v, total_variance(table));
        }
        class
    };
    density_oracle::rank(&classes.iter().map(measure).collect::<Vec<_>>(), &whitened, &scaled)
}
