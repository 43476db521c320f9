//! A vector that leases its capacity from the memory budget, so that callers need not track their memory by hand.

use std::io::{self, Write};
use std::ops::{Deref, DerefMut};

use bytes::Bytes;
use rayon::prelude::*;

use super::control::Control;
use super::error::Result;
use super::memory::Lease;
use super::parallel::ParallelLoop;

/// Like `Vec`, but it takes a lease before it allocates, so any operation that grows it can fail.
pub struct Buffer<T> {
    items: Vec<T>,
    lease: Lease,
}

/// A value that owns heap memory. [`Buffer::push_deep`] leases that memory along with the value.
pub trait HeapSize {
    fn heap_bytes(&self) -> usize;
}

impl<T> HeapSize for Vec<T> {
    fn heap_bytes(&self) -> usize {
        self.capacity() * size_of::<T>()
    }
}

impl HeapSize for Box<str> {
    fn heap_bytes(&self) -> usize {
        self.len()
    }
}

impl<K: Copy, T: HeapSize> HeapSize for (K, T) {
    fn heap_bytes(&self) -> usize {
        let (_, value) = self;
        value.heap_bytes()
    }
}

impl<T: HeapSize> HeapSize for Option<T> {
    fn heap_bytes(&self) -> usize {
        self.as_ref().map_or(0, T::heap_bytes)
    }
}

impl<T> Buffer<T> {
    pub fn new(control: &Control) -> Self {
        Self { items: Vec::new(), lease: control.empty_lease() }
    }

    /// Wraps `items` without a lease. Use it for a few values, or where there is no memory limit.
    pub fn unleased(items: Vec<T>) -> Self {
        Self { items, lease: Lease::default() }
    }

    /// Wraps `items` with an existing `lease`. The lease need not cover spare capacity, so the buffer must not grow.
    pub fn from_parts(items: Vec<T>, lease: Lease) -> Self {
        Self { items, lease }
    }

    /// Leases memory for `capacity` items, and then calls `allocate` to create them.
    pub fn made_by(capacity: usize, control: &Control, allocate: impl FnOnce() -> Vec<T>) -> Result<Self> {
        let lease = control.lease(capacity.saturating_mul(size_of::<T>()))?;
        Ok(Self { items: allocate(), lease })
    }

    pub fn with_capacity(capacity: usize, control: &Control) -> Result<Self> {
        Self::made_by(capacity, control, || Vec::with_capacity(capacity))
    }

    /// Reserves capacity for `additional` items. During a reallocation, both the old and the new memory are leased.
    #[inline(always)]
    pub fn reserve(&mut self, additional: usize) -> Result<()> {
        if additional > self.items.capacity() - self.items.len() { self.grow(additional) } else { Ok(()) }
    }

    #[cold]
    fn grow(&mut self, additional: usize) -> Result<()> {
        let len = self.items.len();
        let old_bytes = self.items.heap_bytes();
        // Doubling minimizes copying, but near the limit, growing by a quarter lets a request use more of the budget.
        let step = if self.lease.available_bytes() / 8 > old_bytes { len.max(16) } else { len / 4 };
        let additional = additional.max(step);
        self.lease.grow(len.saturating_add(additional).saturating_mul(size_of::<T>()))?;
        self.items.reserve_exact(additional);
        self.lease.shrink_by(old_bytes);
        Ok(())
    }

    #[inline(always)]
    pub fn push(&mut self, item: T) -> Result<()> {
        self.reserve(1)?;
        self.items.push(item);
        Ok(())
    }

    #[inline(always)]
    pub fn extend(&mut self, items: impl IntoIterator<Item = T>) -> Result<()> {
        let mut items = items.into_iter();
        let (min_len, max_len) = items.size_hint();
        self.reserve(min_len)?;
        if max_len == Some(min_len) {
            self.items.extend(items);
            return Ok(());
        }
        items.try_for_each(|item| self.push(item))
    }

    pub fn truncate(&mut self, len: usize) {
        self.items.truncate(len);
    }

    pub fn retain(&mut self, is_kept: impl FnMut(&T) -> bool) {
        self.items.retain(is_kept);
    }

    pub fn dedup(&mut self)
    where
        T: PartialEq,
    {
        self.items.dedup();
    }

    pub fn shrink_to_fit(&mut self) {
        let old_bytes = self.items.heap_bytes();
        self.items.shrink_to_fit();
        self.lease.shrink_by(old_bytes - self.items.heap_bytes());
    }

    /// Returns the `Vec` and its lease, for APIs that need a `Vec`. Keep the lease for as long as the `Vec` lives.
    pub fn into_parts(self) -> (Vec<T>, Lease) {
        (self.items, self.lease)
    }
}

impl<T: Clone> Buffer<T> {
    pub fn filled(value: T, len: usize, control: &Control) -> Result<Self> {
        Self::made_by(len, control, || vec![value; len])
    }

    pub fn copied(items: &[T], control: &Control) -> Result<Self> {
        Self::made_by(items.len(), control, || items.to_vec())
    }

    pub fn extend_from_slice(&mut self, items: &[T]) -> Result<()> {
        self.reserve(items.len())?;
        self.items.extend_from_slice(items);
        Ok(())
    }

    #[inline]
    pub fn resize(&mut self, len: usize, value: T) -> Result<()> {
        self.reserve(len.saturating_sub(self.len()))?;
        self.items.resize(len, value);
        Ok(())
    }
}

impl<T: Clone + Send + Sync> Buffer<T> {
    /// Like [`Self::filled`], for a large buffer. The first write to a page makes the system clear it, which can take as
    /// long as the work that follows, so the threads share those writes.
    pub fn par_filled(value: T, len: usize, control: &Control) -> Result<Self> {
        /// One huge page.
        const MIN_TASK_BYTES: usize = 2 << 20;
        let min_task_len = MIN_TASK_BYTES / size_of::<T>();
        (0..len).into_par_iter().with_min_len(min_task_len).map(|_| value.clone()).par_collect_in(control)
    }
}

impl<T: bytemuck::Pod> Buffer<T> {
    /// Faster than [`Self::filled`], since fresh pages are zero already.
    pub fn zeroed(len: usize, control: &Control) -> Result<Self> {
        Self::made_by(len, control, || bytemuck::zeroed_vec(len))
    }

    pub fn cast<U: bytemuck::Pod>(self) -> Buffer<U> {
        Buffer { items: bytemuck::cast_vec(self.items), lease: self.lease }
    }
}

impl<T: HeapSize> Buffer<T> {
    /// Pushes `item`, and also leases the heap memory that it owns.
    pub fn push_deep(&mut self, item: T) -> Result<()> {
        self.lease.grow(item.heap_bytes())?;
        self.push(item)
    }
}

impl Buffer<u8> {
    /// Converts to `Bytes`. The lease stays on the request's account until the last clone is dropped.
    pub fn into_bytes(self) -> Bytes {
        Bytes::from_owner(self)
    }

    /// Like [`Self::into_bytes`], for bytes that outlive the request and should not count against it.
    pub fn into_shared_bytes(mut self) -> Bytes {
        self.lease.move_to_new_account();
        self.into_bytes()
    }
}

/// Like `Iterator::collect`, but into a [`Buffer`].
pub trait CollectIn: Iterator + Sized {
    fn collect_in(self, control: &Control) -> Result<Buffer<Self::Item>> {
        let (min_len, _) = self.size_hint();
        let mut buffer = Buffer::with_capacity(min_len, control)?;
        buffer.extend(self)?;
        Ok(buffer)
    }

    /// Also leases the heap memory that the items own.
    fn collect_deep_in(mut self, control: &Control) -> Result<Buffer<Self::Item>>
    where
        Self::Item: HeapSize,
    {
        let (min_len, _) = self.size_hint();
        let mut buffer = Buffer::with_capacity(min_len, control)?;
        self.try_for_each(|item| buffer.push_deep(item))?;
        Ok(buffer)
    }
}

impl<I: Iterator> CollectIn for I {}

/// Like [`CollectIn`], for parallel iterators of known length.
pub trait ParCollectIn: IndexedParallelIterator {
    fn par_collect_in(self, control: &Control) -> Result<Buffer<Self::Item>> {
        Buffer::made_by(self.len(), control, || self.par_collect())
    }
}

impl<I: IndexedParallelIterator> ParCollectIn for I {}

impl<T> Default for Buffer<T> {
    fn default() -> Self {
        Self::unleased(Vec::new())
    }
}

impl<T> Deref for Buffer<T> {
    type Target = [T];

    #[inline(always)]
    fn deref(&self) -> &[T] {
        &self.items
    }
}

impl<T> DerefMut for Buffer<T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.items
    }
}

impl AsRef<[u8]> for Buffer<u8> {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl<'a, T> IntoIterator for &'a Buffer<T> {
    type Item = &'a T;
    type IntoIter = std::slice::Iter<'a, T>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

impl Write for Buffer<u8> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.extend_from_slice(bytes).map_err(io::Error::other)?;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::util::error::Code;
    use crate::util::memory::Budget;

    #[test]
    fn the_lease_tracks_the_capacity_and_a_failed_push_keeps_the_items() {
        let budget = Budget::new(10_000);
        let mut buffer = Buffer::new(&Control::default().on_account(budget.open()));
        let error = (0u64..).find_map(|item| buffer.push(item).err()).unwrap();
        assert!(error.code == Code::TooLarge && buffer.iter().copied().eq(0..buffer.len() as u64));
        assert_eq!(budget.leased(), 8 * buffer.items.capacity());
        buffer.truncate(3);
        buffer.shrink_to_fit();
        assert_eq!(budget.leased(), 24);
        drop(buffer);
        assert_eq!(budget.leased(), 0);
    }
}
