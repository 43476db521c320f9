//! The entry point of the fuzzer under `fuzz/`. It is not part of the API.

use std::sync::LazyLock;

use crate::dataset::{RankedDataset, rank_input};
use crate::prelude::*;
use crate::request::{Packaging, Params, RankRequest, RawRequest};
use crate::response::{Encoding, RankAnswer};
use crate::util::limits::Limits;
use crate::util::memory::Budget;

/// Parses and ranks `body`, and panics unless the result is an answer or an ordinary error for bad input.
pub fn read_and_rank(content_type: &str, body: &[u8]) {
    static THREAD: LazyLock<rayon::ThreadPool> =
        LazyLock::new(|| rayon::ThreadPoolBuilder::new().num_threads(1).use_current_thread().build().unwrap());
    let work = || -> Result<()> {
        let limits = Limits { body_bytes: 1 << 16, points: 64, ..Limits::DEFAULT };
        let control = &Control::with_limits(limits).on_account(Budget::new(1 << 28).open());
        let raw = RawRequest {
            params: Params::new(RankRequest::FIELDS),
            packaging: Packaging::of_content_type(content_type)?,
            compression: None,
            content: body.to_vec().into(),
        };
        let RankRequest { input, plan, sent, .. } = RankRequest::read(raw, false, control)?;
        let RankedDataset { dataset, plan, rankings: result } = rank_input(input, plan, control)?;
        let mut points = result.rankings.iter().flat_map(|ranking| &ranking.points);
        assert!(points.all(|point| (0.0..=1.0 + 1e-9).contains(&point.score)));
        Encoding::default().to_bytes(&RankAnswer::new(&dataset, &plan, &result, &sent, control)?, control).map(drop)
    };
    if let Err(error) = THREAD.install(work) {
        assert_ne!(error.code, Code::Internal, "{error}");
    }
}
