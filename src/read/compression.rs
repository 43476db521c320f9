//! Decompresses gzip and zstd bodies and multipart parts.

use std::io::Read;

use bytes::Bytes;

use crate::prelude::*;

/// The maximum number of bytes of past output that zstd's decoder keeps.
const MAX_ZSTD_WINDOW: usize = 1 << 27;

#[derive(Clone, Copy, Debug, PartialEq, strum::Display)]
#[strum(serialize_all = "snake_case")]
pub enum Compression {
    Gzip,
    Zstd,
}

impl Compression {
    /// Detects compression by its magic bytes.
    pub fn of(content: &[u8]) -> Option<Self> {
        match content {
            [0x1f, 0x8b, 8, ..] => Some(Self::Gzip),
            // The second pattern is a skippable frame, which starts a file written by pzstd.
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Some(Self::Zstd),
            _ => None,
        }
    }

    /// Decompresses `content`, and fails as soon as the output exceeds the limit on bodies.
    pub fn expand(self, content: &[u8], control: &Control) -> Result<Bytes> {
        let damaged = |error| Code::UnreadableBody.because(format!("the {self} data is damaged or cut short: {error}"));
        let check =
            |bytes: u64| control.limits.check_body(bytes).map_err(|error| error.within(&format!("after {self}")));
        let (mut decoder, declared_size): (Box<dyn Read>, _) = match self {
            Self::Gzip => (Box::new(flate2::read::MultiGzDecoder::new(content)), 0),
            Self::Zstd => (
                Box::new(zstd::Decoder::with_buffer(content).map_err(damaged)?),
                zstd::zstd_safe::get_frame_content_size(content).ok().flatten().unwrap_or(0),
            ),
        };
        check(declared_size)?;
        let mut expanded = Buffer::with_capacity(declared_size as usize, control)?;
        let mut window = control.empty_lease();
        let mut chunk = vec![0; 1 << 16];
        loop {
            let read = decoder.read(&mut chunk).map_err(damaged)?;
            if read == 0 {
                return Ok(expanded.into_bytes());
            }
            check((expanded.len() + read) as u64)?;
            if self == Self::Zstd && expanded.len() < MAX_ZSTD_WINDOW {
                window.grow(read)?;
            }
            expanded.extend_from_slice(&chunk[..read])?;
            control.check()?;
        }
    }
}

pub fn decompress_if_compressed(content: Bytes, control: &Control) -> Result<Bytes> {
    match Compression::of(&content) {
        Some(compression) => compression.expand(&content, control),
        None => Ok(content),
    }
}
