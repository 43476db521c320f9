//! The one-shot jobs: read on the pool, wait for memory, compute and write on the pool.

use bytes::Bytes;

use super::estimate;
use super::job::Job;
use super::memory::Reservation;
use super::pool::Lane;
use crate::control::Control;
use crate::depth::{self, Model, Plan, Rankings};
use crate::error::Result;
use crate::formats::answer::{RankAnswer, SolveAnswer};
use crate::formats::output::Encoding;
use crate::formats::{Fields, GraphRequest, RankRequest, Upload, read_equation, read_preview};
use crate::limits::Limits;

#[derive(Clone)]
pub struct Reply {
    pub body: Bytes,
    pub encoding: Encoding,
    /// Whether the request made something that was not there before.
    pub created: bool,
}

/// An answer keeps its memory reserved until the client has taken it.
struct Reserved {
    bytes: Vec<u8>,
    _memory: Reservation,
}

impl AsRef<[u8]> for Reserved {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

pub fn build(request: GraphRequest, control: &Control) -> Result<Model> {
    let mut model = Model::build(request.cloud, &request.options, control)?;
    model.warnings.splice(..0, request.warnings);
    Ok(model)
}

/// The whole of a ranking, for the server and the command line alike.
pub fn build_and_rank(request: GraphRequest, plan: &Plan, control: &Control) -> Result<(Model, Rankings)> {
    let model = build(request, control)?;
    let rankings = depth::rank(&model, plan, control)?;
    Ok((model, rankings))
}

impl Job {
    pub async fn rank(mut self, fields: Fields, upload: Upload, encoding: Encoding) -> Result<Reply> {
        let read = |upload, limits: &Limits, control: &Control| {
            RankRequest::read(fields, upload, limits, control).map(|request| (estimate::of_ranking(&request), request))
        };
        let (estimate, RankRequest { graph, plan }) = self.read(upload, read).await?;
        let work = move |control: &Control| {
            let (model, rankings) = build_and_rank(graph, &plan, control)?;
            encoding.to_bytes(&RankAnswer::new(&model, &plan, &rankings, control), control)
        };
        let bytes = self.compute(estimate, work).await?;
        Ok(self.reply(bytes, encoding))
    }

    pub async fn solve(mut self, fields: Fields, upload: Upload, encoding: Encoding) -> Result<Reply> {
        let equation =
            self.read(upload, |upload, limits, control| read_equation(fields, upload, limits, control)).await?;
        let (estimate, settings) = (estimate::of_equation(&equation), equation.settings);
        let work = move |control: &Control| {
            encoding.to_bytes(&SolveAnswer::new(&depth::solve_equation(equation, control)?, settings, control), control)
        };
        let bytes = self.compute(estimate, work).await?;
        Ok(self.reply(bytes, encoding))
    }

    pub async fn preview(mut self, fields: Fields, upload: Upload, encoding: Encoding) -> Result<Reply> {
        let encoding = encoding.json();
        let bytes = self
            .read(upload, move |upload, limits, control| {
                encoding.to_bytes(&read_preview(fields, upload, limits, control)?, control)
            })
            .await?;
        Ok(self.reply(bytes, encoding))
    }

    pub(super) async fn read<T: Send + 'static>(
        &mut self,
        upload: Upload,
        read: impl FnOnce(Upload, &Limits, &Control) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        // A small gzip body may hold a thousand times its size.
        let size = upload.content.len() as u64 * if upload.is_compressed() { 100 } else { 1 };
        let limits = self.service.limits;
        self.run(Lane::for_body(size), move |control| read(upload, &limits, control)).await
    }

    pub(super) fn reply(&self, mut bytes: Vec<u8>, encoding: Encoding) -> Reply {
        bytes.shrink_to_fit();
        let memory = self.memory.split_off(bytes.len() as u64);
        Reply { body: Bytes::from_owner(Reserved { bytes, _memory: memory }), encoding, created: false }
    }
}
