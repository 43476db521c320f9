//! Whether a batch is like the stored rows: a permutation test. The batch is pooled with a sample of those, and compared
//! with random subsets of the pool. Every statistic treats all pooled rows alike, so the p-value is exact.
//!
//! Each statistic is made of sums over the subset of numbers that are worked out once for each row: its *traits*.

use super::traits::{Traits, column_traits, isolation_traits, kernel_traits};
use crate::linalg::Matrix;
use crate::prelude::*;
use crate::table::FeatureKind;
use crate::util::sampling::quantile_of;

/// There are as many subsets as take about this many additions, within [`SUBSETS`].
const ADDITIONS: usize = 300_000_000;
const SUBSETS: [usize; 2] = [2000, 10_000];
/// The most rows in all subsets together.
const MAX_MEMBERS: usize = 4_000_000;
/// A column is named if its p-value is at most this.
const LEVEL: f64 = 0.05;

pub struct Drift {
    pub p_value: f64,
    /// The columns that drifted, clearest first. Their p-values allow for all columns being tested.
    pub columns: Vec<(usize, f64)>,
}

/// The batch's rows, and then the stored ones, in three forms.
pub struct Pool<'a> {
    pub batch_rows: usize,
    pub features: &'a Matrix,
    pub kinds: &'a [FeatureKind],
    pub scaled: &'a Matrix,
    pub whitened: &'a Matrix,
}

/// The batch, and then random subsets of the pool of the same size.
struct Subsets {
    members: Buffer<u32>,
    size: usize,
}

impl Subsets {
    fn draw(pool: &Pool, control: &Control) -> Result<Self> {
        let size = pool.batch_rows;
        let count = (ADDITIONS / pool.kinds.len()).min(MAX_MEMBERS) / size;
        let mut order = (0..pool.features.rows() as u32).collect_in(control)?;
        let mut members = Buffer::new(control);
        let mut random = fastrand::Rng::with_seed(0);
        for _ in 0..count.clamp(SUBSETS[0], SUBSETS[1]) {
            members.extend_from_slice(&order[..size])?;
            for at in 0..size {
                let other = random.usize(at..order.len());
                order.swap(at, other);
            }
        }
        Ok(Self { members, size })
    }

    fn len(&self) -> usize {
        self.members.len() / self.size
    }

    /// For each subset, the sums of its rows' traits, in their standard deviations.
    fn sums<'a>(&'a self, traits: &'a Traits) -> impl Iterator<Item = [f32; 4]> {
        let add = |sum: [f32; 4], &row: &u32| std::array::from_fn(|at| sum[at] + traits[row as usize][at]);
        self.members.chunks(self.size).map(move |rows| rows.iter().fold([0.0; 4], add))
    }
}

/// For each subset: its largest sum in any column, and the squares of the columns' shifts added up.
struct ColumnStatistics {
    largest: Vec<f32>,
    total: Vec<f32>,
    /// Columns, each with its largest sum in the batch.
    of_batch: Vec<(usize, f32)>,
}

impl ColumnStatistics {
    fn new(subsets: usize) -> Self {
        Self { largest: vec![0.0; subsets], total: vec![0.0; subsets], of_batch: Vec::new() }
    }

    fn of(columns: &[usize], pool: &Pool, subsets: &Subsets, control: &Control) -> Result<Self> {
        let mut statistics = Self::new(subsets.len());
        for &column in columns {
            let mut of_batch = 0.0;
            let is_category = pool.kinds[column] == FeatureKind::Category;
            for traits in column_traits(pool.features, column, is_category, subsets.size, control)? {
                for (at, sums) in subsets.sums(&traits).enumerate() {
                    let largest = sums.iter().fold(0.0, |largest: f32, sum| largest.max(sum.abs()));
                    statistics.largest[at] = statistics.largest[at].max(largest);
                    statistics.total[at] +=
                        sums[..if is_category { 4 } else { 1 }].iter().map(|sum| sum * sum).sum::<f32>();
                    of_batch = if at == 0 { largest.max(of_batch) } else { of_batch };
                }
                control.check()?;
            }
            statistics.of_batch.push((column, of_batch));
        }
        Ok(statistics)
    }

    fn joined(mut self, other: Self) -> Self {
        self.largest.iter_mut().zip(other.largest).for_each(|(own, other)| *own = own.max(other));
        self.total.iter_mut().zip(other.total).for_each(|(own, other)| *own += other);
        self.of_batch.extend(other.of_batch);
        self
    }
}

pub fn drift(pool: &Pool, control: &Control) -> Result<Drift> {
    let subsets = Subsets::draw(pool, control)?;
    let all: Vec<usize> = (0..pool.kinds.len()).collect();
    // The parts are cut by size and joined in order, so that threads change no bit.
    let parts = all.par_chunks(all.len().div_ceil(32)).map(|part| ColumnStatistics::of(part, pool, &subsets, control));
    let parts = parts.collect::<Result<Vec<_>>>()?.into_iter();
    let by_column = parts.fold(ColumnStatistics::new(subsets.len()), ColumnStatistics::joined);

    let mut kernel = vec![0.0; subsets.len()];
    for traits in kernel_traits(pool.scaled, subsets.size, control)? {
        let squares = subsets.sums(&traits).map(|sums| sums.iter().map(|sum| sum * sum).sum::<f32>());
        kernel.iter_mut().zip(squares).for_each(|(total, squares)| *total += squares);
    }
    let isolation: Vec<f32> =
        subsets.sums(&isolation_traits(pool.whitened, subsets.size, control)?).map(|sums| sums[0]).collect();

    // A subset counts by the statistic in whose tail it lies farthest. The column's is the most often right, and leads.
    let mut combined = vec![f64::NEG_INFINITY; subsets.len()];
    for (statistic, lead) in [(&by_column.largest, 0.3), (&by_column.total, 0.0), (&kernel, 0.15), (&isolation, -0.2)] {
        let quantile = |share| {
            quantile_of(statistic.iter().map(|&value| value.into()), share, control).map(Option::unwrap_or_default)
        };
        let start = quantile(0.9)?;
        let tenfold = (quantile(0.99)? - start).max(1e-6);
        for (combined, &value) in combined.iter_mut().zip(statistic) {
            *combined = combined.max((f64::from(value) - start) / tenfold + lead);
        }
    }
    let share = |count: usize| count as f64 / subsets.len() as f64;
    let mut columns = by_column.of_batch;
    columns.sort_by(|a, b| b.1.total_cmp(&a.1));
    let with_p_value = |(column, own)| (column, share(by_column.largest.iter().filter(|&&other| other >= own).count()));
    Ok(Drift {
        p_value: share(combined.iter().filter(|&&other| other >= combined[0]).count()),
        columns: columns.into_iter().map(with_p_value).take_while(|&(_, p_value)| p_value <= LEVEL).collect(),
    })
}
