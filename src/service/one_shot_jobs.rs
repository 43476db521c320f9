//! The jobs that store nothing: read on the pool, wait for a turn, compute and write on the pool.

use super::forecast::{self, Size};
use super::job::Job;
use super::reply::Reply;
use crate::control::Control;
use crate::depth::{self, Dataset};
use crate::error::Result;
use crate::request::{Fields, Upload, read_equation, read_ranking};
use crate::response::{Encoding, RankAnswer, SolveAnswer};

impl Job {
    pub async fn rank(mut self, fields: Fields, upload: Upload, encoding: Encoding) -> Result<Reply> {
        let (input, plan) = self.read(fields, upload, read_ranking).await?;
        let size = Size::new(input.ids.len(), input.source.matrix().columns(), &input.options);
        let forecast = size.graph() + size.ranking(&plan, &input.labels);
        let work = move |control: &Control| {
            let dataset = Dataset::new(input, control)?;
            encoding
                .to_bytes(&RankAnswer::new(&dataset, &plan, &depth::rank(&dataset, &plan, control)?, control)?, control)
        };
        Ok(Reply::new(self.compute(forecast, work).await?, encoding))
    }

    pub async fn solve(mut self, fields: Fields, upload: Upload, encoding: Encoding) -> Result<Reply> {
        let equation = self.read(fields, upload, |mut fields, meter| read_equation(&mut fields, meter)).await?;
        let (forecast, settings) = (forecast::of_equation(&equation), equation.settings);
        let work = move |control: &Control| {
            encoding.to_bytes(&SolveAnswer::new(&depth::solve_equation(equation, control)?, settings, control), control)
        };
        Ok(Reply::new(self.compute(forecast, work).await?, encoding))
    }

    pub async fn preview(mut self, fields: Fields, upload: Upload, encoding: Encoding) -> Result<Reply> {
        let encoding = encoding.json();
        let body = self
            .on_body(upload, move |upload, meter| encoding.to_bytes(&upload.preview(fields, meter)?, meter.control));
        Ok(Reply::new(body.await?, encoding))
    }
}
