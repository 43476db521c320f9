pub type Cloud = Vec<Vec<f64>>;

pub const DIGITS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/digits.csv");

pub fn uniform(count: usize, dimensions: usize, seed: u64) -> Cloud {
    let mut random = fastrand::Rng::with_seed(seed);
    (0..count).map(|_| (0..dimensions).map(|_| random.f64()).collect()).collect()
}

pub fn gaussian(count: usize, dimensions: usize, seed: u64) -> Cloud {
    let normal = |pair: &[f64]| (-2.0 * (1.0 - pair[0]).ln()).sqrt() * (std::f64::consts::TAU * pair[1]).cos();
    uniform(count, 2 * dimensions, seed).iter().map(|row| row.chunks(2).map(normal).collect()).collect()
}

pub fn mapped(cloud: &[Vec<f64>], change: impl Fn(f64) -> f64) -> Cloud {
    cloud.iter().map(|row| row.iter().copied().map(&change).collect()).collect()
}

pub fn length(point: &[f64]) -> f64 {
    point.iter().map(|value| value * value).sum::<f64>().sqrt()
}

/// The first `count` handwritten digits, and their labels.
pub fn digits(count: usize) -> (Cloud, Vec<u8>) {
    let row = |line: &str| {
        (
            line.split(',').skip(1).map(|cell| cell.parse::<f64>().unwrap()).collect::<Vec<_>>(),
            line.as_bytes()[0] - b'0',
        )
    };
    std::fs::read_to_string(DIGITS).unwrap().lines().skip(1).take(count).map(row).unzip()
}
