//! The default model, *density weighting*: PageRank on a k-nearest-neighbour graph, with a random walk that restarts
//! mostly where the points are dense. A high score means a typical ("deep") point, and a low one an outlying point.
//!
//! # Notation
//!
//! All files of this module use these symbols, as does `docs/method.md`. Any other symbol is local to the file that
//! defines it.
//!
//! | Symbol | Meaning |
//! |---|---|
//! | class | The rows that have one label, its *members*. Without labels, all rows are one class |
//! | node | A distinct point of a class. The rows that lie on one node are its *copies* |
//! | cloud | All points of one input, with their ids and labels |
//! | n, D | The number of members of the class, and the number of dimensions |
//! | ‖x − y‖ | Euclidean distance |
//! | N(x) | The k nearest other members of the class. By default k = min(10, n − 1) |
//! | d₁(x), d_k(x) | The distances from x to the first and the last point of N(x) |
//! | s(x) | The *spacing*: the mean distance from x to N(x) |
//! | Q_p(f) | The p-quantile of m values f: the one at index ⌊p·m⌋ in ascending order, counted from 0 |
//! | Φ⁻¹(p) | The standard normal quantile, approximated by formula 26.2.23 of Abramowitz and Stegun |
//! | L₀(x), L(x) | The logarithm of *remoteness*, an inverse of density, before and after the vote of other classes |
//!
//! # The score
//!
//! Each class is ranked separately, on a graph of its own members.
//!
//! 1. **Coordinates** ([`space`]). The input is either *vectors*, which are used as they are, or a *table*, whose
//!    columns are scaled and whitened.
//! 2. **Distance from the bulk** ([`bulk`]). B(x) is the mean distance from x to the nearest part of its class.
//! 3. **Log remoteness.** For vectors ([`vectors`]), L₀(x) is ln B(x) with corrections for isolation, for the
//!    [`residual`], for [`remote_clumps`] and for points [`off_span`]. For a table ([`tables`]), it combines five measures, of which three are
//!    B(x) in different coordinates and two come from s(x), and is bounded for [`incomplete_rows`]. For points on a [`surface`], it is ln B(x) within bounds,
//!    unless the point lies off the surface. Those take no vote, and have their own edge weights and threshold.
//! 4. **The vote of other classes** ([`vote`]). With labels, L(x) = L₀(x) + penalty(x), where the penalty is positive
//!    for a point that lies among other classes. Without labels, L = L₀.
//! 5. **Teleport distribution** ([`teleport`]). v(x) = w(x) / Σ w, where w falls as a power of the remoteness:
//!    ln w(x) is about −β · (L(x) − Q_0.5(L₀)), with a fitted exponent β between 1 and 128.
//! 6. **PageRank** ([`rank`]). The scores r solve r = (1 − α) Pᵀ r + α v with α = 0.8, where P(x, y) is proportional
//!    to exp(−4 ‖x − y‖² / d_k(x)²) for y in N(x). Points are ranked by descending score.
//! 7. **Outlyingness** ([`outlyingness`]). With ℓ_0 ≤ ℓ_1 ≤ … the sorted values of L, the point that has i deeper
//!    points gets the outlyingness 5^((ℓ_i − Q_0.5(L)) / τ). It is flagged as an outlier if that is at least 5. The
//!    threshold τ comes from the Benjamini-Hochberg procedure. A caller who gives `contamination` has that fraction of
//!    the points flagged instead.
//!
//! [`model`] runs these steps, on the neighbours from [`neighbors`]. [`score`] applies a fitted model to new points, and
//! [`feedback`] adjusts a ranking to the caller's verdicts on some rows.
//!
//! # How the constants were chosen
//!
//! The constants of the edge weights are in [`crate::graph`], and those that scale a table are in [`crate::transform`].
//! The comment on each constant here names its formula, and ends with its origin:
//!
//! - **Derived**: it follows from the mathematics, or from the range of a number type.
//! - **Tuned on tables**: the constants of [`tables`] that say so were chosen together, mostly on alternate tables
//!   among the 143 scraped ones of `bench/run outliers`. The other half was held out. No trial of a single constant
//!   is recorded.
//! - **Tuned on scans**: the constants of [`surface`] that say so were chosen among a few round values, on the first draw of
//!   noise for the real scans and the simulated lidars of `bench/run scans`.
//! - **Tuned on held-out classes**: the constants of [`novelty`] that say so were chosen among a few round values, by
//!   `bench/run novelty`.
//! - **Hand-set**: a value chosen by judgement. No derivation, source or tuning run is recorded for it, so a nearby value
//!   may do as well. `docs/quality.md` has the results that these values give together, and the commands that measure them.
//! - **Speed only**: a round value that changes no result.

mod baseline;
mod bulk;
mod class;
mod class_units;
mod feedback;
mod feedback_state;
mod incomplete_rows;
mod model;
mod neighbors;
mod normal_scores;
mod novelty;
mod off_span;
mod outlyingness;
mod rank;
mod remote_clumps;
mod remoteness;
mod residual;
mod score;
mod space;
mod sparse_bulk;
mod surface;
mod tables;
mod teleport;
mod vectors;
mod vote;
mod voter_sample;

pub use feedback::Verdict;
pub use model::DensityModel;
pub use neighbors::KnownLists;
pub use outlyingness::OUTLIER_THRESHOLD;
pub use rank::{DENSITY_SOLVER, rank_on_graph};
pub use space::DensitySpace;
