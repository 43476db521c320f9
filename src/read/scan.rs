//! A 3D scan as a whole file, with all that its table leaves out. An answer in a scan format is written from it.

use bytes::Bytes;

use super::las::{self, LasFile};
use super::ply::PlyFile;
use crate::prelude::*;

pub enum ScanFile {
    Las(LasFile),
    Ply(PlyFile),
}

impl ScanFile {
    /// Parses the header of a file that has been read as a scan.
    pub fn parse(content: Bytes, control: &Control) -> Result<Self> {
        if content.starts_with(las::MAGIC) {
            LasFile::parse(content, control).map(Self::Las)
        } else {
            PlyFile::parse(content, control).map(Self::Ply)
        }
    }
}
