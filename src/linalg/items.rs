//! The storage behind a matrix: an owned buffer, or a view of the file or request body that the numbers came in.

use std::ops::Deref;

use bytemuck::Pod;
use bytes::Bytes;

use crate::prelude::*;

/// The number of bytes that one thread copies at a time.
const COPY_CHUNK_BYTES: usize = 1 << 21;

/// A slice of numbers that is either owned, or shared and copied on write.
pub enum Items<T> {
    Owned(Buffer<T>),
    /// The bytes must be aligned for `T`.
    Shared(Bytes),
}

impl<T: Pod> Items<T> {
    /// The numbers in `part`, which is a slice of `file`. Sharing keeps the whole file in memory, so they are shared
    /// only if they are aligned and make up more than half of it. Otherwise they are copied.
    pub fn within(file: &Bytes, part: &[u8], control: &Control) -> Result<Self> {
        if 2 * part.len() > file.len() && bytemuck::try_cast_slice::<_, T>(part).is_ok() {
            return Ok(Self::Shared(file.slice_ref(part)));
        }
        // A large copy spends most of its time on page faults, which threads can take in parallel.
        let mut buffer = Buffer::<T>::zeroed(part.len() / size_of::<T>(), control)?;
        let chunks = bytemuck::cast_slice_mut(&mut buffer)
            .par_chunks_mut(COPY_CHUNK_BYTES)
            .zip(part.par_chunks(COPY_CHUNK_BYTES));
        chunks.par_for_each(|(to, from): (&mut [u8], _)| to.copy_from_slice(&from[..to.len()]));
        Ok(Self::Owned(buffer))
    }

    /// Moves owned numbers to other storage, such as a mapped file. `store` gets their bytes and returns an aligned
    /// copy, or `None` to leave them where they are.
    pub fn relocate(&mut self, store: impl FnOnce(&[u8]) -> Option<Bytes>) {
        if let Self::Owned(buffer) = self
            && let Some(copy) = store(bytemuck::cast_slice(buffer))
        {
            *self = Self::Shared(copy);
        }
    }

    /// Returns two handles on the same numbers.
    pub fn into_pair(self) -> [Self; 2]
    where
        T: Send,
    {
        let bytes = match self {
            Self::Owned(buffer) => Bytes::from_owner(AsBytes(buffer)),
            Self::Shared(bytes) => bytes,
        };
        [bytes.clone(), bytes].map(Self::Shared)
    }

    /// Returns the owned buffer, after copying the numbers into one if they are shared.
    #[inline(always)]
    pub fn to_mut(&mut self, control: &Control) -> Result<&mut Buffer<T>> {
        if let Self::Shared(_) = self {
            *self = Self::Owned(Buffer::copied(self, control)?);
        }
        match self {
            Self::Owned(buffer) => Ok(buffer),
            Self::Shared(_) => unreachable!("they were just copied"),
        }
    }
}

struct AsBytes<T>(Buffer<T>);

impl<T: Pod> AsRef<[u8]> for AsBytes<T> {
    fn as_ref(&self) -> &[u8] {
        let Self(buffer) = self;
        bytemuck::cast_slice(buffer)
    }
}

impl<T> From<Buffer<T>> for Items<T> {
    fn from(buffer: Buffer<T>) -> Self {
        Self::Owned(buffer)
    }
}

impl<T: Pod> Deref for Items<T> {
    type Target = [T];

    #[inline(always)]
    fn deref(&self) -> &[T] {
        match self {
            Self::Owned(buffer) => buffer,
            Self::Shared(bytes) => bytemuck::cast_slice(bytes),
        }
    }
}
