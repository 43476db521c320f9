//! Where the walkers of one ranking restart.

use crate::cloud::Cloud;

/// A teleport distribution over the rows of a cloud.
pub enum Start {
    Everywhere,
    Class(usize),
    /// Shares that sum to 1. It is always solved for alone.
    Rows(Vec<(u32, f64)>),
}

impl Start {
    /// One for each class, or without labels one for all points.
    pub fn defaults(classes: usize) -> Vec<Self> {
        if classes == 0 { vec![Self::Everywhere] } else { (0..classes).map(Self::Class).collect() }
    }

    pub fn class(&self) -> Option<usize> {
        if let Self::Class(class) = self { Some(*class) } else { None }
    }

    pub fn shares(&self, cloud: &Cloud) -> Vec<(u32, f64)> {
        match self {
            Self::Everywhere => (0..cloud.len() as u32).map(|row| (row, 1.0 / cloud.len() as f64)).collect(),
            Self::Class(class) => {
                let members = cloud.labels.members(*class);
                members.iter().map(|&row| (row, 1.0 / members.len() as f64)).collect()
            }
            Self::Rows(shares) => shares.clone(),
        }
    }
}
