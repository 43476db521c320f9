//! Writes the input scan back, with the depth and the outlier flag of each point as further attributes.
//!
//! Within one format, everything else is copied byte for byte. For another format, the scan is converted first.

mod las;
mod las_points;
mod las_to_ply;
#[cfg(feature = "laz")]
mod laz;
mod ply;
mod ply_to_las;
mod results;

use std::io::{self, Write};

use self::results::ScanResults;
use super::encoding::Media;
use super::ranking_table::RankingTables;
use super::table::not_shown;
use crate::prelude::*;
use crate::read::scan::ScanFile;

/// Returns warnings about what an answer in the scan format `media` leaves out.
pub fn warnings(scan: &ScanFile, ranking: RankingTables, media: Media) -> impl Iterator<Item = Warning> + use<> {
    let options = &ranking.plan.options;
    let needs_table = [
        ("explain", options.explain),
        ("clusters", options.clusters.is_some()),
        ("suspects", options.suspects.is_some()),
        ("exemplars", options.exemplars.is_some()),
        ("duplicates", options.duplicates.is_some()),
        ("review", options.review.is_some()),
        ("layout", options.layout),
        ("projection", options.projection),
    ];
    not_shown(&needs_table, "a table does").into_iter().chain(conversion_warning(scan, media))
}

fn conversion_warning(scan: &ScanFile, media: Media) -> Option<Warning> {
    let message = match (scan, media) {
        (ScanFile::Las(_), Media::Ply) => {
            "PLY has no place for a LAS header or its records; a coordinate system in WKT is kept as a comment"
        }
        (ScanFile::Ply(_), Media::Las | Media::Laz) => {
            "LAS has only points on a grid, so coordinates are rounded to nine digits of the scan's extent, and any faces \
             and lists are left out"
        }
        _ => return None,
    };
    Some(Warning::new("scan_converted", message))
}

/// Writes the `scan` as `media`, which is a scan format. The ranking must be in input order.
pub fn write(
    scan: &ScanFile,
    ranking: RankingTables,
    media: Media,
    out: &mut dyn Write,
    control: &Control,
) -> io::Result<()> {
    let results = &ScanResults::new(ranking, control)?;
    let is_compressed = media == Media::Laz;
    match (scan, media) {
        (ScanFile::Ply(file), Media::Ply) => ply::write(file, results, out, control),
        (ScanFile::Las(file), Media::Ply) => ply::write(&las_to_ply::convert(file, control)?, results, out, control),
        (ScanFile::Las(file), _) => las::write(file, results, is_compressed, out, control),
        (ScanFile::Ply(file), _) => {
            las::write(&ply_to_las::convert(file, control)?, results, is_compressed, out, control)
        }
    }
}
