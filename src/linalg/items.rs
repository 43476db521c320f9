//! The numbers of a matrix: in a buffer of its own, or still in the file or the body that they came in.

use std::ops::Deref;

use bytemuck::Pod;
use bytes::Bytes;

use crate::prelude::*;

pub enum Items<T> {
    Own(Buffer<T>),
    /// Aligned for `T`.
    Shared(Bytes),
}

impl<T: Pod> Items<T> {
    /// The numbers in a `part` of a `file`. They stay there if they are aligned, and are most of what that keeps in memory.
    pub fn within(file: &Bytes, part: &[u8], control: &Control) -> Result<Self> {
        if 2 * part.len() > file.len() && bytemuck::try_cast_slice::<_, T>(part).is_ok() {
            return Ok(Self::Shared(file.slice_ref(part)));
        }
        // In parallel, since most of a large copy's time goes to the faults of its new pages.
        let mut own = Buffer::<T>::zeroed(part.len() / size_of::<T>(), control)?;
        let pieces = bytemuck::cast_slice_mut(&mut own).par_chunks_mut(1 << 21).zip(part.par_chunks(1 << 21));
        pieces.for_each(|(to, from): (&mut [u8], _)| to.copy_from_slice(&from[..to.len()]));
        Ok(Self::Own(own))
    }

    /// Frees a buffer of its own, if `keep` gives an aligned copy of those bytes.
    pub fn move_out(&mut self, keep: impl FnOnce(&[u8]) -> Option<Bytes>) {
        if let Self::Own(buffer) = self
            && let Some(copy) = keep(bytemuck::cast_slice(buffer))
        {
            *self = Self::Shared(copy);
        }
    }

    /// Copies them first if they are shared.
    #[inline(always)]
    pub fn to_mut(&mut self, control: &Control) -> Result<&mut Buffer<T>> {
        if let Self::Shared(_) = self {
            *self = Self::Own(Buffer::copied(self, control)?);
        }
        match self {
            Self::Own(buffer) => Ok(buffer),
            Self::Shared(_) => unreachable!("they were just copied"),
        }
    }
}

impl<T> From<Buffer<T>> for Items<T> {
    fn from(buffer: Buffer<T>) -> Self {
        Self::Own(buffer)
    }
}

impl<T: Pod> Deref for Items<T> {
    type Target = [T];

    #[inline(always)]
    fn deref(&self) -> &[T] {
        match self {
            Self::Own(buffer) => buffer,
            Self::Shared(bytes) => bytemuck::cast_slice(bytes),
        }
    }
}
