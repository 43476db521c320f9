//! The limits on the size of a request.

use super::error::{Result, refuse};

/// Each field is set by the `--max-*` flag of the same name.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub body_bytes: u64,
    pub points: u64,
    pub dimensions: u64,
    pub k: u64,
    pub classes: u64,
    pub answer_points: u64,
}

impl Default for Limits {
    fn default() -> Self {
        Self::DEFAULT
    }
}

impl Limits {
    pub const DEFAULT: Self = Self {
        body_bytes: 1 << 30,
        points: 50_000_000,
        dimensions: 65_536,
        k: 10_000,
        classes: 10_000,
        answer_points: 20_000_000,
    };

    pub fn check_body(&self, bytes: u64) -> Result<()> {
        check_limit(bytes, self.body_bytes, "bytes in the body", "body-bytes")
    }

    pub fn check_shape(&self, points: usize, dimensions: usize) -> Result<()> {
        check_limit(points as u64, self.points, "points", "points")?;
        check_limit(dimensions as u64, self.dimensions, "dimensions", "dimensions")
    }

    pub fn check_k(&self, k: usize) -> Result<()> {
        check_limit(k as u64, self.k, "neighbours a point (`k`)", "k")
    }

    pub fn check_classes(&self, classes: usize) -> Result<()> {
        check_limit(classes as u64, self.classes, "different labels", "classes")
    }

    pub fn check_answer(&self, listed: u64) -> Result<()> {
        let what = "listed points in the answer (`top` and `bottom` shorten it)";
        check_limit(listed, self.answer_points, what, "answer-points")
    }
}

fn check_limit(count: u64, limit: u64, what: &str, flag: &str) -> Result<()> {
    if count > limit {
        refuse!(TooLarge, "{count} {what} exceed the limit of {limit}; raise it with --max-{flag}");
    }
    Ok(())
}
