//! The jobs that store nothing: read on the pool, wait for a turn, compute and write on the pool.

use super::forecast::{self, Size};
use super::job::Job;
use super::reply::Reply;
use crate::control::Control;
use crate::depth::{self, Dataset};
use crate::error::Result;
use crate::request::{Fields, Upload, read_equation, read_ranking};
use crate::response::{RankAnswer, SolveAnswer};

impl Job {
    pub async fn rank(mut self, fields: Fields, upload: Upload) -> Result<Reply> {
        let ((input, plan), reading) = self.read(fields, upload, read_ranking).await?;
        let (size, encoding) =
            (Size::new(input.ids.len(), input.source.matrix().columns(), &input.options), self.encoding);
        let forecast = size.graph() + size.ranking(&plan, &input.labels);
        let work = move |control: &Control| {
            let dataset = Dataset::new(input, control)?;
            let result = depth::rank(&dataset, &plan, control)?;
            Reply::new(&RankAnswer::new(&dataset, &plan, &result, reading.as_ref(), control)?, encoding, control)
        };
        self.compute(forecast, work).await
    }

    pub async fn solve(mut self, fields: Fields, upload: Upload) -> Result<Reply> {
        let (equation, reading) = self.read(fields, upload, read_equation).await?;
        let (forecast, settings, encoding) = (forecast::of_equation(&equation), equation.settings, self.encoding);
        let work = move |control: &Control| {
            let solved = depth::solve_equation(equation, control)?;
            Reply::new(&SolveAnswer::new(&solved, settings, reading.as_ref(), control), encoding, control)
        };
        self.compute(forecast, work).await
    }

    pub async fn preview(mut self, fields: Fields, upload: Upload) -> Result<Reply> {
        let encoding = self.encoding.json();
        self.on_body(upload, move |upload, meter| Reply::new(&upload.preview(fields, meter)?, encoding, meter.control))
            .await
    }
}
