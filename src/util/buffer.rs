//! A vector that leases its own capacity, so that the memory limit needs no sums by hand.

use std::io::{self, Write};
use std::ops::{Deref, DerefMut};

use bytes::Bytes;
use rayon::prelude::*;

use super::control::Control;
use super::error::Result;
use super::memory::Lease;

/// Like `Vec`, but it asks the request's memory budget before it allocates, and so can be refused.
pub struct Buffer<T> {
    items: Vec<T>,
    lease: Lease,
}

/// A value that owns memory on the heap, which a buffer of such values leases too.
pub trait HeapSize {
    fn heap_bytes(&self) -> usize;
}

impl<T> HeapSize for Vec<T> {
    fn heap_bytes(&self) -> usize {
        self.capacity() * size_of::<T>()
    }
}

impl<K: Copy, T: HeapSize> HeapSize for (K, T) {
    fn heap_bytes(&self) -> usize {
        self.1.heap_bytes()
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

    /// Outside any budget: for a few values, or where there is no limit.
    pub fn unleased(items: Vec<T>) -> Self {
        Self { items, lease: Lease::default() }
    }

    /// The `lease` covers the items, and not their spare capacity. So this buffer must not grow.
    pub fn from_parts(items: Vec<T>, lease: Lease) -> Self {
        Self { items, lease }
    }

    /// Leases room for `capacity` items, which `make` then allocates.
    pub fn made_by(capacity: usize, control: &Control, make: impl FnOnce() -> Vec<T>) -> Result<Self> {
        let lease = control.lease(capacity.saturating_mul(size_of::<T>()))?;
        Ok(Self { items: make(), lease })
    }

    pub fn with_capacity(capacity: usize, control: &Control) -> Result<Self> {
        Self::made_by(capacity, control, || Vec::with_capacity(capacity))
    }

    /// Makes room for `additional` items. The old and the new allocation exist together for a moment.
    #[inline(always)]
    pub fn reserve(&mut self, additional: usize) -> Result<()> {
        if additional > self.items.capacity() - self.items.len() { self.grow(additional) } else { Ok(()) }
    }

    #[cold]
    fn grow(&mut self, additional: usize) -> Result<()> {
        let len = self.items.len();
        let old_bytes = self.items.heap_bytes();
        // Doubling copies least, but smaller steps let a request come closer to the limit.
        let step = if self.lease.spare_bytes() / 8 > old_bytes { len.max(16) } else { len / 4 };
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
        let (least, most) = items.size_hint();
        self.reserve(least)?;
        if most == Some(least) {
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

    /// For a library that wants a `Vec`. The lease must be kept for as long as that lives.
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
        self.reserve(items.len()).map(|()| self.items.extend_from_slice(items))
    }

    #[inline]
    pub fn resize(&mut self, len: usize, value: T) -> Result<()> {
        self.reserve(len.saturating_sub(self.len())).map(|()| self.items.resize(len, value))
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
    /// Also leases what the item owns.
    pub fn push_deep(&mut self, item: T) -> Result<()> {
        self.lease.grow(item.heap_bytes())?;
        self.push(item)
    }
}

impl Buffer<u8> {
    /// Bytes that keep their lease for as long as any copy lives, on the request's account.
    pub fn into_bytes(self) -> Bytes {
        Bytes::from_owner(self)
    }

    /// The same, for bytes that outlive the request and do not count against it.
    pub fn into_shared_bytes(mut self) -> Bytes {
        self.lease.move_to_own_account();
        self.into_bytes()
    }
}

/// `collect`, into a [`Buffer`].
pub trait CollectIn: Iterator + Sized {
    fn collect_in(self, control: &Control) -> Result<Buffer<Self::Item>> {
        let mut buffer = Buffer::with_capacity(self.size_hint().0, control)?;
        buffer.extend(self).map(|()| buffer)
    }

    /// Also leases what the items own.
    fn collect_deep_in(mut self, control: &Control) -> Result<Buffer<Self::Item>>
    where
        Self::Item: HeapSize,
    {
        let mut buffer = Buffer::with_capacity(self.size_hint().0, control)?;
        self.try_for_each(|item| buffer.push_deep(item)).map(|()| buffer)
    }
}

impl<I: Iterator> CollectIn for I {}

pub trait ParCollectIn: IndexedParallelIterator {
    fn par_collect_in(self, control: &Control) -> Result<Buffer<Self::Item>> {
        Buffer::made_by(self.len(), control, || self.collect())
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
        self.extend_from_slice(bytes).map(|()| bytes.len()).map_err(io::Error::other)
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
    fn the_lease_follows_the_capacity_and_a_refusal_loses_nothing() {
        let budget = Budget::new(10_000);
        let mut buffer = Buffer::new(&Control::default().on_account(budget.open()));
        let refusal = (0u64..).find_map(|item| buffer.push(item).err()).unwrap();
        assert!(refusal.code == Code::TooLarge && buffer.iter().copied().eq(0..buffer.len() as u64));
        assert_eq!(budget.leased(), 8 * buffer.items.capacity());
        buffer.truncate(3);
        buffer.shrink_to_fit();
        assert_eq!(budget.leased(), 24);
        drop(buffer);
        assert_eq!(budget.leased(), 0);
    }
}
