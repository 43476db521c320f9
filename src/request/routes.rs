//! The typed requests of the routes that do not use a stored dataset. Each declares the fields that it accepts, and
//! reads them from a [`RawRequest`].

use super::body::{Body, Expects, METADATA, POINTS, TELEPORT};
use super::duplicates::FOR_DUPLICATES;
use super::feedback::FEEDBACK;
use super::input::{CLOUD, GEOMETRY, KERNEL, NEAREST, RADIUS, read_geometry, read_input};
use super::params::{Accepted, COUNT, Kind, Parameter, VECTOR, parameters};
use super::ranking::{ORDER, RANKING, SOLVER, TELEPORT_PROBABILITY, TOLERANCE, read_plan, read_verbatim_text};
use super::table_options::{DIALECT, FOR_TABLES, read_table_options};
use super::upload::{MainFile, RawRequest};
use crate::dataset::{Feedback, Input, Order, Plan};
use crate::model::{Equation, GraphOptions};
use crate::pagerank::SolverOptions;
use crate::prelude::*;
use crate::read::scan::ScanFile;
use crate::read::{Opened, Preview, format, preview};
use crate::table::{Reading, SentRows, TableOptions};

parameters! {
    SOURCE "source" VECTOR, "The right-hand side v: n numbers of any sign, used as given.";
    INITIAL "initial" VECTOR, "The normalized state u of the random walk at time 0, with one number per point. Requires `steps`.";
    STEPS "steps" COUNT, "Return the state N steps after `initial`, instead of the steady state.";
    OTHER_CELLS "other_cells" Kind::Flag, "Also return every cell of the ignored columns. Default: false.";
}

pub const NO_FIELDS: Accepted = Accepted(&[]);

pub struct RankRequest {
    pub input: Input,
    pub plan: Plan,
    pub sent: SentRows,
    /// Whether text in CSV output is written verbatim.
    pub verbatim_text: bool,
    /// The input, if the answer is to be a scan.
    pub scan: Option<ScanFile>,
}

impl RankRequest {
    pub const FIELDS: Accepted = Accepted(&[
        CLOUD,
        &[METADATA],
        NEAREST,
        GEOMETRY,
        SOLVER,
        &[TELEPORT, FEEDBACK],
        RANKING,
        FOR_DUPLICATES,
        FOR_TABLES,
    ]);

    /// `wants_scan` says whether the answer is to be in a scan format, which implies the order of the input.
    pub fn read(raw: RawRequest, wants_scan: bool, control: &Control) -> Result<Self> {
        let mut body = Body::unpack(raw, Expects::CloudToRank, control)?;
        let scan = match body.scan.take() {
            Some(content) if wants_scan => Some(ScanFile::parse(content, control)?),
            None if wants_scan => {
                refuse!(InvalidOption, "an answer in LAS, LAZ or PLY needs an input in one of those; ask for a table")
            }
            _ => None,
        };
        if wants_scan && !body.params.has(&ORDER) {
            body.params.add_untyped(ORDER.name, "input".into())?;
        }
        let input = read_input(&mut body)?;
        let plan = read_plan(&mut body, &input.ids, &input.labels, input.weighting(), &Feedback::default())?;
        plan.weighting.check_density_options(&[("surface", input.options.surface == Some(true))])?;
        if wants_scan && plan.options.order != Order::Input {
            refuse!(["order"], "a scan comes back in the order of its points, so `order` can only be input");
        }
        if wants_scan && !plan.drop_ids.is_empty() {
            refuse!(["drop_ids"], "`drop_ids` only applies to an answer that is a table");
        }
        let sent = body.sent_rows(input.ids.len())?;
        Ok(Self { input, plan, sent, verbatim_text: read_verbatim_text(&mut body.params)?, scan })
    }
}

pub struct SolveRequest {
    pub equation: Equation,
    pub reading: Option<Reading>,
    pub warnings: Vec<Warning>,
}

impl SolveRequest {
    pub const FIELDS: Accepted = Accepted(&[&[POINTS, SOURCE, INITIAL, STEPS, KERNEL], GEOMETRY, SOLVER, DIALECT]);

    pub fn read(raw: RawRequest, control: &Control) -> Result<Self> {
        let mut body = Body::unpack(raw, Expects::Points, control)?;
        let features = body.features(&GraphOptions::default())?;
        let count = features.matrix.rows();
        let geometry = read_geometry(&mut body, &features.matrix)?.ok_or_else(|| RADIUS.missing())?;
        let source = body.numbers(&SOURCE, count, "points")?.ok_or_else(|| SOURCE.missing())?;
        let time = match (body.numbers(&INITIAL, count, "points")?, body.params.integer(&STEPS)?) {
            (None, None) => None,
            (Some(initial), Some(steps)) => Some((initial, steps)),
            _ => refuse!(InvalidOption, "`initial` and `steps` must be given together"),
        };
        let kernel = body.params.choice(&KERNEL)?.unwrap_or_default();
        let mut settings = SolverOptions::default();
        settings.alpha = body.params.number(&TELEPORT_PROBABILITY)?.unwrap_or(settings.alpha);
        settings.tolerance = body.params.number(&TOLERANCE)?.unwrap_or(settings.tolerance);
        let equation = Equation { features, geometry, kernel, settings, source, time };
        Ok(Self { equation, reading: body.rows.reading, warnings: body.rows.warnings })
    }
}

pub const PREVIEW_FIELDS: Accepted = Accepted(&[FOR_TABLES, &[OTHER_CELLS]]);

/// Reads a preview of a table. The preview is empty if the file is not a table.
pub fn read_preview(mut raw: RawRequest, control: &Control) -> Result<Preview> {
    let MainFile { content, format, charset, .. } = raw.main_file(control)?;
    // Id and label columns are detected as they would be for a ranking.
    let options = TableOptions { wants_labels: true, wants_ids: true, charset, ..read_table_options(&mut raw.params)? };
    let other_cells = raw.params.flag(&OTHER_CELLS)?.unwrap_or(false);
    format::open(&content, format, &options, control, |opened, _| match opened {
        Opened::Table(reader) => preview(&*reader, &options, other_cells, control),
        _ => Ok(Preview::default()),
    })
}
