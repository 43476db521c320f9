//! The attributes that a scan gains, and their values.

use crate::model::Weighting;
use crate::prelude::*;
use crate::read::strided::Storage;
use crate::response::ranking_table::RankingTables;

/// The result for one point of the file.
#[derive(Clone, Copy)]
pub struct ScanPoint {
    /// NaN for a point that was not ranked.
    pub depth: f32,
    pub is_outlier: bool,
}

/// An attribute that is added to each point.
pub struct AddedField {
    pub name: &'static str,
    pub storage: Storage,
    pub description: &'static str,
    pub value: fn(ScanPoint) -> f64,
}

const ADDED_FIELDS: [AddedField; 2] = [
    AddedField {
        name: "depth",
        storage: Storage::Float(4),
        description: "1 is typical, 0 is outlying",
        value: |point| point.depth.into(),
    },
    AddedField {
        name: "outlier",
        storage: Storage::Unsigned(1),
        description: "1 if flagged as an outlier",
        value: |point| point.is_outlier.into(),
    },
];

/// The results for all points of the file, in its order.
pub struct ScanResults {
    pub points: Buffer<ScanPoint>,
    /// Uniform weighting has no outlier flag.
    pub fields: &'static [AddedField],
    drops_outliers: bool,
}

impl ScanResults {
    pub fn new(RankingTables { plan, result, sent, .. }: RankingTables, control: &Control) -> Result<Self> {
        const UNRANKED: ScanPoint = ScanPoint { depth: f32::NAN, is_outlier: false };
        let by_row = result.by_row.as_deref().unwrap_or_default();
        let mut points = Buffer::filled(UNRANKED, by_row.len() + sent.skipped().len(), control)?;
        let mut skipped = sent.skipped().iter().peekable();
        let mut ranked = by_row.iter();
        for (point, row) in points.iter_mut().zip(0..) {
            if skipped.next_if(|skipped| skipped.row == row).is_none()
                && let Some(Some(ranked)) = ranked.next()
            {
                *point = ScanPoint { depth: ranked.depth as f32, is_outlier: ranked.outlier == Some(true) };
            }
        }
        let fields = if plan.weighting == Weighting::Density { &ADDED_FIELDS[..] } else { &ADDED_FIELDS[..1] };
        Ok(Self { points, fields, drops_outliers: plan.options.drop_outliers })
    }

    pub fn keeps(&self, point: ScanPoint) -> bool {
        !(self.drops_outliers && point.is_outlier)
    }

    pub fn kept_count(&self) -> usize {
        self.points.iter().filter(|&&point| self.keeps(point)).count()
    }
}

/// Returns `name` with as many copies of `prefix` as it takes to differ from the names that are taken.
pub fn unused_name(name: &str, prefix: &str, is_taken: impl Fn(&str) -> bool) -> String {
    let mut name = name.to_owned();
    while is_taken(&name) {
        name.insert_str(0, prefix);
    }
    name
}
