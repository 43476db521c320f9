//! Compressed bodies and parts.

use std::io::Read;

use bytes::Bytes;

use super::meter::Meter;
use crate::error::{Code, Result};

/// zstd keeps this much of what it has written, at most.
const ZSTD_WINDOW: usize = 1 << 27;

#[derive(Clone, Copy, Debug, PartialEq, strum::Display)]
#[strum(serialize_all = "snake_case")]
pub enum Compression {
    Gzip,
    Zstd,
}

impl Compression {
    pub fn of(content: &[u8]) -> Option<Self> {
        match content {
            [0x1f, 0x8b, 8, ..] => Some(Self::Gzip),
            // The second is a frame to skip, which pzstd begins with.
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Some(Self::Zstd),
            _ => None,
        }
    }

    pub fn expand(self, content: &[u8], meter: Meter) -> Result<Bytes> {
        let damaged = |error| Code::UnreadableBody.because(format!("the {self} data is damaged or cut short: {error}"));
        let check = |bytes: u64| meter.limits.check_body(bytes).map_err(|error| error.within(&format!("after {self}")));
        let (mut decoder, claimed): (Box<dyn Read>, _) = match self {
            Self::Gzip => (Box::new(flate2::read::MultiGzDecoder::new(content)), 0),
            Self::Zstd => (
                Box::new(zstd::Decoder::with_buffer(content).map_err(damaged)?),
                zstd::zstd_safe::get_frame_content_size(content).ok().flatten().unwrap_or(0),
            ),
        };
        check(claimed)?;
        let (mut expanded, mut window) = (meter.control.buffer(claimed as usize)?, meter.control.lease(0)?);
        let mut piece = vec![0; 1 << 16];
        loop {
            let read = decoder.read(&mut piece).map_err(damaged)?;
            if read == 0 {
                return Ok(expanded.into_bytes());
            }
            check((expanded.len() + read) as u64)?;
            window.resize(if self == Self::Zstd { expanded.len().min(ZSTD_WINDOW) } else { 0 })?;
            expanded.append(&piece[..read])?;
            meter.control.check()?;
        }
    }
}

pub fn expand_if_compressed(content: Bytes, meter: Meter) -> Result<Bytes> {
    Compression::of(&content).map_or(Ok(content.clone()), |compression| compression.expand(&content, meter))
}
