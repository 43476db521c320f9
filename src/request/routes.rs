//! A typed request for each route: the fields that it accepts, and how it is read from a [`RawRequest`].

use super::body::{Body, Expects, IDS, LABELS, METADATA, POINTS, RowNames, TELEPORT};
use super::input::{CLOUD, GEOMETRY, KERNEL, NEAREST, RADIUS, read_geometry, read_input};
use super::params::{Accepted, COUNT, Kind, Parameter, VECTOR, parameters};
use super::ranking::{
    CONTAMINATION, ESCAPE_FORMULAS, EXEMPLARS, EXPLAIN, MIN_OUTLYINGNESS, OFFSET, ORDER, RANKING, SOLVER,
    TELEPORT_PROBABILITY, TOLERANCE, TOP, WEIGHTING, read_exact_names, read_plan, read_rank_options,
};
use super::table_options::{CATEGORICAL_COLUMNS, DIALECT, FOR_TABLES, INCLUDE, MISSING, ROLES, read_table_options};
use super::upload::{MainFile, RawRequest};
use crate::dataset::{Change, Dataset, GivenTeleport, Input, Plan, ScoreOptions};
use crate::model::{Cloud, Equation};
use crate::pagerank::SolverOptions;
use crate::prelude::*;
use crate::read::{Opened, Preview, format, preview};
use crate::table::{Features, Ids, Name, Reading, SentRows, TableOptions, without_nulls};

parameters! {
    SOURCE "source" VECTOR, "The right-hand side v: n numbers of any sign, used as given.";
    INITIAL "initial" VECTOR, "The walk's normalized state u at time 0: n numbers. Needs `steps`.";
    STEPS "steps" COUNT, "Return the state N steps after `initial`, instead of the steady state.";
    FALSE_ALARM_RATE "false_alarm_rate" Kind::Number { least: 1e-9, most: 1.0 }, "Flag the points whose `p_value` is at most this. Default: those with an `outlyingness` of 5 or more.";
    LABEL "label" Kind::Text, "Rank only the class with this label.";
    OTHER_CELLS "other_cells" Kind::Flag, "Also return every cell of the columns that are left out. Default: false.";
}

pub const NO_FIELDS: Accepted = Accepted(&[]);

pub struct RankRequest {
    pub input: Input,
    pub plan: Plan,
    pub sent: SentRows,
    pub exact_names: bool,
}

impl RankRequest {
    pub const FIELDS: Accepted =
        Accepted(&[CLOUD, &[METADATA], NEAREST, GEOMETRY, SOLVER, &[TELEPORT], RANKING, FOR_TABLES]);

    pub fn read(raw: RawRequest, control: &Control) -> Result<Self> {
        let mut body = Body::unpack(raw, Expects::Cloud, control)?;
        let input = read_input(&mut body)?;
        let plan = read_plan(&mut body, &input.ids, &input.labels, input.weighting())?;
        let sent = body.sent_rows(input.ids.len())?;
        Ok(Self { input, plan, sent, exact_names: read_exact_names(&mut body.params)? })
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
        let features = body.features()?;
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

/// The preview is empty for a file that is not a table.
pub fn read_preview(mut raw: RawRequest, control: &Control) -> Result<Preview> {
    let MainFile { content, format, charset, .. } = raw.main_file(control)?;
    // It looks for ids and labels as a ranking would.
    let options = TableOptions { wants_labels: true, wants_ids: true, charset, ..read_table_options(&mut raw.params)? };
    let other_cells = raw.params.flag(&OTHER_CELLS)?.unwrap_or(false);
    format::open(&content, format, &options, control, |opened, _| match opened {
        Opened::Table(reader) => preview(&*reader, &options, other_cells, control),
        _ => Ok(Preview::default()),
    })
}

pub struct PutRequest {
    pub input: Input,
    pub reading: Option<Reading>,
}

impl PutRequest {
    pub const FIELDS: Accepted = Accepted(&[CLOUD, NEAREST, GEOMETRY, ROLES, DIALECT, &[CATEGORICAL_COLUMNS, MISSING]]);

    pub fn read(raw: RawRequest, control: &Control) -> Result<Self> {
        let mut body = Body::unpack(raw, Expects::Cloud, control)?;
        Ok(Self { input: read_input(&mut body)?, reading: body.rows.reading })
    }
}

/// Reads a request about a stored dataset.
pub type ReadFor<T> = fn(RawRequest, &Dataset, &Control) -> Result<T>;

pub struct StoredRankRequest {
    pub plan: Plan,
    pub exact_names: bool,
}

impl StoredRankRequest {
    pub const FIELDS: Accepted = Accepted(&[SOLVER, &[TELEPORT], RANKING]);
    pub const MEDIANS_FIELDS: Accepted = Accepted(&[&[TOP, OFFSET, EXEMPLARS, LABEL, WEIGHTING, ESCAPE_FORMULAS]]);

    pub fn read(raw: RawRequest, dataset: &Dataset, control: &Control) -> Result<Self> {
        let mut body = Body::unpack(raw, Expects::Nothing, control)?;
        let plan = read_plan(&mut body, &dataset.cloud.ids, &dataset.cloud.labels, dataset.weighting())?;
        Ok(Self { plan, exact_names: read_exact_names(&mut body.params)? })
    }

    /// A request for medians is a ranking whose `top` defaults to 1, optionally of a single class.
    pub fn read_medians(raw: RawRequest, dataset: &Dataset, control: &Control) -> Result<Self> {
        let Cloud { ids, labels, .. } = &dataset.cloud;
        let params = &mut Body::unpack(raw, Expects::Nothing, control)?.params;
        let mut options = read_rank_options(params)?;
        options.top.get_or_insert(1);
        let class = params.text(&LABEL)?.map(|label| labels.find(&Name::Text(label.into()))).transpose()?;
        let teleport = class.map(|class| GivenTeleport::Label(labels.name(class).clone()));
        let plan = Plan::new(ids, labels, dataset.weighting(), teleport, options, control)?;
        Ok(Self { plan, exact_names: read_exact_names(params)? })
    }
}

pub struct ScoreRequest {
    pub points: Features,
    pub ids: Ids,
    pub classes: Buffer<Option<usize>>,
    pub options: ScoreOptions,
    pub sent: SentRows,
    pub warnings: Vec<Warning>,
    pub exact_names: bool,
}

impl ScoreRequest {
    const OPTIONS: &[Parameter] =
        &[WEIGHTING, MIN_OUTLYINGNESS, CONTAMINATION, FALSE_ALARM_RATE, EXPLAIN, ORDER, ESCAPE_FORMULAS];
    pub const FIELDS: Accepted =
        Accepted(&[&[POINTS, IDS, LABELS, METADATA], Self::OPTIONS, ROLES, DIALECT, &[INCLUDE, MISSING]]);

    pub fn read(raw: RawRequest, dataset: &Dataset, control: &Control) -> Result<Self> {
        let mut body = Body::unpack(raw, Expects::NewPoints(&dataset.cloud), control)?;
        let options = ScoreOptions {
            weighting: body.params.choice(&WEIGHTING)?.unwrap_or(dataset.weighting()),
            min_outlyingness: body.params.number(&MIN_OUTLYINGNESS)?,
            contamination: body.params.number(&CONTAMINATION)?,
            false_alarm_rate: body.params.number(&FALSE_ALARM_RATE)?,
            explain: body.params.flag(&EXPLAIN)?.unwrap_or(false),
            order: body.params.choice(&ORDER)?.unwrap_or_default(),
        };
        options.check()?;
        let points = body.features()?.matching(&dataset.cloud.columns())?;
        let count = points.matrix.rows();
        control.limits.check_answer(count as u64)?;
        let RowNames { ids, labels, .. } = body.row_names(count)?;
        let mut classes = Buffer::filled(None, count, control)?;
        for (row, label) in labels.iter().flatten().enumerate() {
            let class = label.as_ref().map(|label| dataset.cloud.labels.find(label)).transpose();
            classes[row] = class.map_err(|error| error.within(&format!("`labels`: row {}", control.input_row(row))))?;
        }
        let sent = body.sent_rows(count)?;
        let exact_names = read_exact_names(&mut body.params)?;
        Ok(Self { points, ids, classes, options, sent, warnings: body.rows.warnings, exact_names })
    }
}

pub struct ChangeRequest {
    pub change: Change,
    pub reading: Option<Reading>,
    pub warnings: Vec<Warning>,
}

impl ChangeRequest {
    pub const FIELDS: Accepted = Accepted(&[&[POINTS, IDS, LABELS], ROLES, DIALECT, &[MISSING]]);
    pub const DELETION_FIELDS: Accepted = Accepted(&[&[IDS]]);

    /// Adds or replaces points, or with only ids and labels relabels them.
    pub fn read(raw: RawRequest, dataset: &Dataset, control: &Control) -> Result<Self> {
        let mut body = Body::unpack(raw, Expects::Change(&dataset.cloud), control)?;
        let change = if body.has_points() {
            let points = body.features()?.matching(&dataset.cloud.columns())?;
            let RowNames { ids, has_ids, labels } = body.row_names(points.matrix.rows())?;
            Change::Add { points, ids, has_ids, labels }
        } else {
            let ids = body.names(&IDS, None)?.ok_or_else(|| POINTS.missing())?;
            let Some(labels) = body.names(&LABELS, Some(ids.len()))? else {
                refuse!(InvalidData, "`ids` need `points` to add or replace, or `labels` to relabel")
            };
            Change::Relabel { ids: Ids::given(ids, control)?, labels }
        };
        Ok(Self { change, reading: body.rows.reading, warnings: body.rows.warnings })
    }

    pub fn read_deletion(raw: RawRequest, dataset: &Dataset, control: &Control) -> Result<Self> {
        let mut body = Body::unpack(raw, Expects::Ids(&dataset.cloud), control)?;
        let ids = body.names(&IDS, None)?.ok_or_else(|| IDS.missing())?;
        let ids = without_nulls(ids, "`ids`: an id cannot be null or empty", control)?;
        Ok(Self { change: Change::Delete { ids }, reading: body.rows.reading, warnings: body.rows.warnings })
    }
}
