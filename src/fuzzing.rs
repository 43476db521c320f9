//! The way in for the fuzzer under `fuzz/`. It is not part of the API.

use std::sync::LazyLock;

use crate::error::{Code, Result};
use crate::formats::answer::RankAnswer;
use crate::formats::output::Encoding;
use crate::formats::{Fields, Format, RankRequest, Upload, parameters};
use crate::limits::Limits;
use crate::service::{Allowance, build_and_rank};

/// Panics unless `body` gets an answer or an ordinary refusal.
pub fn read_and_rank(content_type: &str, body: &[u8]) {
    static THREAD: LazyLock<rayon::ThreadPool> =
        LazyLock::new(|| rayon::ThreadPoolBuilder::new().num_threads(1).use_current_thread().build().unwrap());
    let work = || -> Result<()> {
        let (allowance, limits) =
            (Allowance::new(1 << 28), Limits { body_bytes: 1 << 16, points: 64, ..Limits::DEFAULT });
        let upload =
            Upload { format: Format::of_content_type(content_type)?, gzip: false, content: body.to_vec().into() };
        let request = RankRequest::read(Fields::new(parameters::RANK), upload, &limits, &allowance.control)?;
        allowance.admit(&request)?;
        let (model, result) = build_and_rank(request.graph, &request.plan, &allowance.control)?;
        assert!(
            result
                .rankings
                .iter()
                .flat_map(|ranking| &ranking.points)
                .all(|point| (0.0..=1.0 + 1e-9).contains(&point.score))
        );
        Encoding::default()
            .to_bytes(&RankAnswer::new(&model, &request.plan, &result, &allowance.control), &allowance.control)
            .map(drop)
    };
    if let Err(error) = THREAD.install(work) {
        assert_ne!(error.code, Code::Internal, "{error}");
    }
}
