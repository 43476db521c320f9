//! Compressed bodies and parts.

use std::io::Read;

use bytes::Bytes;

use super::meter::Meter;
use crate::error::{Code, Result};

pub fn is_gzip(content: &[u8]) -> bool {
    content.starts_with(b"\x1f\x8b\x08")
}

pub fn inflate_if_gzip(content: Bytes, meter: Meter) -> Result<Bytes> {
    if is_gzip(&content) { inflate(&content, meter) } else { Ok(content) }
}

pub fn inflate(content: &[u8], meter: Meter) -> Result<Bytes> {
    let (mut decoder, mut inflated) = (flate2::read::MultiGzDecoder::new(content), meter.control.buffer(0)?);
    let mut piece = vec![0; 1 << 16];
    loop {
        let read = decoder.read(&mut piece);
        let read = read.map_err(|error| Code::UnreadableBody.because(format!("the gzip data is damaged: {error}")))?;
        if read == 0 {
            return Ok(inflated.into_bytes());
        }
        meter.limits.check_body((inflated.len() + read) as u64).map_err(|error| error.within("after gzip"))?;
        inflated.append(&piece[..read])?;
        meter.control.check()?;
    }
}
