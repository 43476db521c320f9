//! Runs parallel loops through one instance of rayon's scheduler.
//!
//! Rayon's own `for_each`, `collect` and `join` compile a copy of its scheduler for every closure, which would be a fifth of
//! this crate's code. Here only the loop itself is generic, and the scheduler is reached through trait objects.
//! `clippy.toml` lists the methods that these replace.

use std::iter::Sum;

use rayon::iter::plumbing::{Consumer, Folder, Producer, ProducerCallback, Reducer, UnindexedConsumer};
use rayon::prelude::*;

use super::error::Result;

/// A loop is split into about this many tasks for each thread, so that uneven work is still shared evenly.
const TASKS_PER_THREAD: usize = 16;

/// Runs two closures, in parallel if a thread is free.
pub fn join<A: Send, B: Send>(first: impl FnOnce() -> A + Send, second: impl FnOnce() -> B + Send) -> (A, B) {
    let mut first = Pending { work: Some(first), output: None };
    let mut second = Pending { work: Some(second), output: None };
    run_both(&mut first, &mut second);
    first.output.zip(second.output).expect("both closures have run")
}

#[allow(clippy::disallowed_methods, reason = "this is the one instance")]
fn run_both(first: &mut dyn Run, second: &mut dyn Run) {
    rayon::join(|| first.run(), || second.run());
}

/// Like `FnMut()`, whose trait objects would need a second copy of each closure for `FnOnce`.
trait Run: Send {
    fn run(&mut self);
}

struct Pending<F, T> {
    work: Option<F>,
    output: Option<T>,
}

impl<T: Send, F: FnOnce() -> T + Send> Run for Pending<F, T> {
    fn run(&mut self) {
        self.output = self.work.take().map(|work| work());
    }
}

/// The ways to run a parallel iterator.
#[allow(clippy::disallowed_methods, reason = "`Scheduled` does not instantiate the scheduler")]
pub trait ParallelLoop: IndexedParallelIterator {
    fn par_for_each(self, work: impl Fn(Self::Item) + Send + Sync) {
        Scheduled(self).for_each(work);
    }

    /// After an error, no further item is started.
    fn par_try_for_each(self, work: impl Fn(Self::Item) -> Result<()> + Send + Sync) -> Result<()> {
        Scheduled(self).try_for_each(work)
    }

    fn par_all(self, predicate: impl Fn(Self::Item) -> bool + Send + Sync) -> bool {
        Scheduled(self).all(predicate)
    }

    fn par_sum<S: Send + Sum<Self::Item> + Sum<S>>(self) -> S {
        Scheduled(self).sum()
    }

    fn par_collect(self) -> Vec<Self::Item> {
        let mut items = Vec::new();
        Scheduled(self).collect_into_vec(&mut items);
        items
    }

    /// Collects the values of an iterator of results. After an error, no further item is started.
    fn par_try_collect<T: Send>(self) -> Result<Vec<T>>
    where
        Self: ParallelIterator<Item = Result<T>>,
    {
        let mut slots = Vec::new();
        slots.resize_with(self.len(), || None);
        self.zip(&mut slots).par_try_for_each(|(result, slot)| {
            *slot = Some(result?);
            Ok(())
        })?;
        Ok(slots.into_iter().map(|slot| slot.expect("every item has run")).collect())
    }
}

impl<I: IndexedParallelIterator> ParallelLoop for I {}

/// An iterator that is split into tasks by [`join`].
struct Scheduled<I>(I);

impl<I: IndexedParallelIterator> ParallelIterator for Scheduled<I> {
    type Item = I::Item;

    fn drive_unindexed<C: UnindexedConsumer<I::Item>>(self, consumer: C) -> C::Result {
        self.drive(consumer)
    }
}

impl<I: IndexedParallelIterator> IndexedParallelIterator for Scheduled<I> {
    fn len(&self) -> usize {
        self.0.len()
    }

    fn drive<C: Consumer<I::Item>>(self, consumer: C) -> C::Result {
        let len = self.len();
        self.0.with_producer(Task { len, consumer })
    }

    fn with_producer<C: ProducerCallback<I::Item>>(self, callback: C) -> C::Output {
        self.0.with_producer(callback)
    }
}

/// A consumer that is still to receive `len` items.
struct Task<C> {
    len: usize,
    consumer: C,
}

impl<T, C: Consumer<T>> ProducerCallback<T> for Task<C> {
    type Output = C::Result;

    fn callback<P: Producer<Item = T>>(self, producer: P) -> C::Result {
        let max_len = max_task_len(self.len, producer.min_len(), producer.max_len());
        self.run(producer, max_len)
    }
}

impl<C> Task<C> {
    /// Halves the task until it has at most `max_len` items.
    #[inline(never)]
    fn run<P: Producer>(self, producer: P, max_len: usize) -> C::Result
    where
        C: Consumer<P::Item>,
    {
        let Self { len, consumer } = self;
        if consumer.full() {
            return consumer.into_folder().complete();
        } else if len <= max_len {
            return producer.fold_with(consumer.into_folder()).complete();
        }
        let half = len / 2;
        let (left_items, right_items) = producer.split_at(half);
        let (left, right, reducer) = consumer.split_at(half);
        let (left, right) = join(
            move || Self { len: half, consumer: left }.run(left_items, max_len),
            move || Self { len: len - half, consumer: right }.run(right_items, max_len),
        );
        reducer.reduce(left, right)
    }
}

/// The longest task that is not halved, in a loop of `len` items with the limits of `with_min_len` and `with_max_len`.
fn max_task_len(len: usize, min_len: usize, max_len: usize) -> usize {
    let threads = rayon::current_num_threads();
    let tasks = if threads == 1 { 1 } else { TASKS_PER_THREAD * threads };
    len.div_ceil(tasks).min(max_len).max(2 * min_len.max(1) - 1)
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::AtomicUsize;
    use std::sync::atomic::Ordering::Relaxed;

    use super::*;
    use crate::util::error::Code;

    #[test]
    fn loops_keep_the_order_of_their_items_and_stop_at_an_error() {
        for threads in [1, 3] {
            rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap().install(|| {
                for (len, min_len) in [(0, 1), (1, 1), (2, 0), (1001, 1), (1001, 400)] {
                    let squares = || (0..len).into_par_iter().with_min_len(min_len).map(|item: usize| item * item);
                    let expected: Vec<_> = (0..len).map(|item| item * item).collect();
                    assert_eq!(squares().par_collect(), expected);
                    assert_eq!(squares().map(Ok).par_try_collect().unwrap(), expected);
                }
                let started = AtomicUsize::new(0);
                let fail = |_| -> Result<()> {
                    started.fetch_add(1, Relaxed);
                    Err(Code::TooLarge.because("on purpose"))
                };
                let error = (0..1000).into_par_iter().map(fail).par_try_collect().unwrap_err();
                assert!(error.code == Code::TooLarge && started.into_inner() <= threads);
            });
        }
    }
}
