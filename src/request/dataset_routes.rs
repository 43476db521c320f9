//! The typed request of each route that concerns a stored dataset.

use std::sync::Arc;
use std::time::Duration;

use super::body::{Body, Expects, IDS, LABELS, METADATA, POINTS, RowNames, TELEPORT};
use super::duplicates::{DUPLICATE_DISTANCE, FOR_DUPLICATES};
use super::feedback::{FEEDBACK, VERDICTS, read_verdicts};
use super::filter::{WHERE, read_filter};
use super::input::{CLOUD, GEOMETRY, NEAREST, read_graph_options, read_input};
use super::params::{Accepted, Kind, Parameter, parameters};
use super::ranking::{
    CLUSTERS, CONTAMINATION, DROP_IDS, DROP_OUTLIERS, ESCAPE_FORMULAS, EXEMPLARS, EXPLAIN, LABEL_NEXT,
    MIN_CLUSTER_SIZE, MIN_OUTLYINGNESS, OFFSET, ORDER, PROPAGATE, RANKING, SOLVER, TOP, WEIGHTING, read_clusters,
    read_drop_ids, read_plan, read_rank_options, read_verbatim_text,
};
use super::table_options::{CATEGORICAL_COLUMNS, DIALECT, INCLUDE, MISSING, ROLES};
use super::upload::RawRequest;
use crate::dataset::{
    Change, Dataset, Feedback, GivenTeleport, Input, NewBatch, Plan, Revision, ScoreOptions, Selection, Slice,
    check_can_propagate, check_clusters, id_of_cursor,
};
use crate::model::{Cloud, GraphOptions, Weighting};
use crate::prelude::*;
use crate::table::{Filter, Ids, Labels, Name, Reading, Rows, SentRows, without_nulls};
use crate::transform::Metric;

parameters! {
    FALSE_ALARM_RATE "false_alarm_rate" Kind::Number { min: 1e-9, max: 1.0 }, "Flag the points whose `p_value` is at most this. Default: those with an `outlyingness` of 5 or more.";
    LABEL "label" Kind::Text, "Rank only the class with this label.";
    GROUP_BY "group_by" Kind::Text, "Use the values of this stored column as the classes.";
    MAX_AGE "max_age" Kind::Number { min: 0.0, max: 1e9 }, "Accept a model that lacks the changes of up to this many seconds, while a newer one is fitted in the background. Deleted points are never listed. Default: 0.";
    WITH_VECTORS "vectors" Kind::Flag, "Also list each point's features.";
    NEAREST_POINTS "nearest" Kind::Integer { min: 1 }, "List the N nearest stored points of each new one, up to 100, and the one that it is a `duplicate_of`.";
    LIMIT "limit" Kind::Integer { min: 1 }, "List at most N points. Default: 100 in JSON, and all in a table format.";
    CURSOR "cursor" Kind::Text, "Where the page starts: the `next` value of the previous page.";
}

/// A function that reads a change to a stored dataset.
pub type ReadChange = fn(RawRequest, &Revision, &Control) -> Result<ChangeRequest>;
/// A function that reads a request to rank a slice of a stored dataset.
pub type ReadRanking = fn(RawRequest, &Revision, &Slice, &Control) -> Result<StoredRankRequest>;

#[expect(clippy::large_enum_variant, reason = "only one exists per request")]
pub enum PutRequest {
    Rows { input: Input, sent: SentRows },
    Empty(GraphOptions),
}

impl PutRequest {
    pub const FIELDS: Accepted =
        Accepted(&[CLOUD, &[METADATA], NEAREST, GEOMETRY, ROLES, DIALECT, &[CATEGORICAL_COLUMNS, INCLUDE, MISSING]]);

    pub fn read(raw: RawRequest, control: &Control) -> Result<Self> {
        let mut body = Body::unpack(raw, Expects::Cloud, control)?;
        if !body.has_no_rows()? {
            let input = read_input(&mut body)?;
            return Ok(Self::Rows { sent: body.sent_rows(input.ids.len())?, input });
        }
        body.params.forbid(GEOMETRY, "needs points; an empty dataset links nearest neighbours")?;
        // These refuse any ids, labels or metadata, since there are no points for them.
        body.row_names(0)?;
        body.sent_rows(0)?;
        let options = read_graph_options(&mut body.params)?;
        if options.standardize && options.metric == Metric::Cosine {
            refuse!(InvalidOption, "`standardize` with `metric` cosine is fitted only once, so it needs points");
        }
        control.limits.check_k(options.k.unwrap_or(0))?;
        Ok(Self::Empty(options))
    }

    pub fn input(&self) -> Option<&Input> {
        if let Self::Rows { input, .. } = self { Some(input) } else { None }
    }
}

/// The part of a request that says which model must answer it.
#[derive(Clone, Default)]
pub struct ModelRequest {
    pub selection: Selection,
    pub max_age: Duration,
}

impl ModelRequest {
    pub const LOOK_UP_FIELDS: Accepted = Accepted(&[&[MAX_AGE]]);

    pub fn read(raw: RawRequest, control: &Control) -> Result<Self> {
        let params = &mut Body::unpack(raw, Expects::Nothing, control)?.params;
        let selection = Selection { filter: read_filter(params, control)?, group_by: params.text(&GROUP_BY)? };
        Ok(Self { selection, max_age: Duration::from_secs_f64(params.number(&MAX_AGE)?.unwrap_or(0.0)) })
    }
}

/// The rest of a request for a ranking, after its [`ModelRequest`].
pub struct StoredRankRequest {
    pub plan: Plan,
    /// The number of rows in the answer's table, as far as that is known in advance.
    pub table_rows: usize,
    pub verbatim_text: bool,
}

impl StoredRankRequest {
    const MODEL: &[Parameter] = &[WHERE, GROUP_BY, MAX_AGE];
    pub const FIELDS: Accepted = Accepted(&[Self::MODEL, SOLVER, &[TELEPORT, FEEDBACK], RANKING, FOR_DUPLICATES]);
    pub const MEDIANS_FIELDS: Accepted = Accepted(&[
        Self::MODEL,
        &[TOP, OFFSET, EXEMPLARS, CLUSTERS, MIN_CLUSTER_SIZE, LABEL, WEIGHTING, ESCAPE_FORMULAS],
        &[PROPAGATE, LABEL_NEXT],
    ]);

    pub fn read(raw: RawRequest, revision: &Revision, slice: &Slice, control: &Control) -> Result<Self> {
        Self::with_plan(raw, revision, slice, control, read_plan)
    }

    /// A request for medians is a ranking whose `top` defaults to 1, optionally of a single class.
    pub fn read_medians(raw: RawRequest, revision: &Revision, slice: &Slice, control: &Control) -> Result<Self> {
        Self::with_plan(raw, revision, slice, control, |body, ids, labels, weighting, stored| {
            let mut options = read_rank_options(&mut body.params)?;
            options.top.get_or_insert(1);
            let class = body.params.text(&LABEL)?.map(|label| labels.find(&Name::Text(label.into()))).transpose()?;
            let teleport = class.map(|class| GivenTeleport::Label(labels.name(class).clone()));
            Plan::new(ids, labels, weighting, teleport, options, control)?.with_feedback(stored, None, ids, control)
        })
    }

    fn with_plan(
        raw: RawRequest,
        revision: &Revision,
        slice: &Slice,
        control: &Control,
        read_plan: impl FnOnce(&mut Body, &Ids, &Labels, Weighting, &Feedback) -> Result<Plan>,
    ) -> Result<Self> {
        let mut body = Body::unpack(raw, Expects::Nothing, control)?;
        let Cloud { ids, labels, .. } = &slice.dataset.cloud;
        let plan = read_plan(&mut body, ids, labels, revision.base.weighting(), &revision.feedback)?;
        let table_rows = plan.table_rows(ids.len(), 0, labels);
        Ok(Self { plan, table_rows, verbatim_text: read_verbatim_text(&mut body.params)? })
    }
}

pub struct ListRequest {
    pub filter: Filter,
    pub first: Option<Name>,
    pub limit: Option<usize>,
    pub with_vectors: bool,
    pub verbatim_text: bool,
}

impl ListRequest {
    pub const FIELDS: Accepted = Accepted(&[&[WHERE, LIMIT, CURSOR, WITH_VECTORS, ESCAPE_FORMULAS]]);

    pub fn read(raw: RawRequest, control: &Control) -> Result<Self> {
        let params = &mut Body::unpack(raw, Expects::Nothing, control)?.params;
        let first = match params.text(&CURSOR)? {
            Some(cursor) if !cursor.is_empty() => Some(id_of_cursor(&cursor)?),
            _ => None,
        };
        Ok(Self {
            filter: read_filter(params, control)?,
            first,
            limit: params.integer(&LIMIT)?,
            with_vectors: params.flag(&WITH_VECTORS)?.unwrap_or(false),
            verbatim_text: read_verbatim_text(params)?,
        })
    }
}

pub struct ScoreRequest {
    pub batch: NewBatch,
    pub ids: Ids,
    /// In ascending order.
    pub drop_ids: Buffer<Name>,
    pub sent: SentRows,
    pub warnings: Vec<Warning>,
    pub verbatim_text: bool,
}

impl ScoreRequest {
    const BATCH: &[Parameter] = &[POINTS, IDS, LABELS, METADATA, FALSE_ALARM_RATE, EXPLAIN, DUPLICATE_DISTANCE];
    const LISTING: &[Parameter] = &[
        WEIGHTING,
        MIN_OUTLYINGNESS,
        CONTAMINATION,
        NEAREST_POINTS,
        WHERE,
        CLUSTERS,
        MIN_CLUSTER_SIZE,
        ORDER,
        DROP_OUTLIERS,
        DROP_IDS,
        ESCAPE_FORMULAS,
    ];
    pub const FIELDS: Accepted =
        Accepted(&[Self::BATCH, Self::LISTING, &[PROPAGATE], ROLES, DIALECT, &[INCLUDE, MISSING]]);
    pub const COMPARISON_FIELDS: Accepted = Accepted(&[Self::BATCH, ROLES, DIALECT, &[INCLUDE, MISSING]]);

    pub fn read(raw: RawRequest, dataset: &Dataset, control: &Control) -> Result<Self> {
        let request = Self::with_defaults(raw, dataset, dataset.weighting(), None, control)?;
        for (row, label) in request.batch.labels.iter().flat_map(|labels| labels.iter()).enumerate() {
            if let (Some(label), None) = (label, request.batch.classes[row]) {
                let within = |error: Error| error.within(&format!("`labels`: row {}", control.input_row(row)));
                dataset.cloud.labels.find(label).map_err(within)?;
            }
        }
        Ok(request)
    }

    /// Reads a batch to compare with the dataset. An unknown label is not an error here, because the comparison reports
    /// it.
    pub fn read_comparison(raw: RawRequest, dataset: &Dataset, control: &Control) -> Result<Self> {
        let weighting = if dataset.options.geometry.is_some() { Weighting::Uniform } else { Weighting::Density };
        let mut request = Self::with_defaults(raw, dataset, weighting, Some(1), control)?;
        request.batch.tests_drift = true;
        Ok(request)
    }

    fn with_defaults(
        raw: RawRequest,
        dataset: &Dataset,
        weighting: Weighting,
        nearest: Option<usize>,
        control: &Control,
    ) -> Result<Self> {
        let mut body = Body::unpack(raw, Expects::PointsToScore(dataset), control)?;
        let options = ScoreOptions {
            weighting: body.params.choice(&WEIGHTING)?.unwrap_or(weighting),
            min_outlyingness: body.params.number(&MIN_OUTLYINGNESS)?,
            contamination: body.params.number(&CONTAMINATION)?,
            false_alarm_rate: body.params.number(&FALSE_ALARM_RATE)?,
            explain: body.params.flag(&EXPLAIN)?.unwrap_or(false),
            order: body.params.choice(&ORDER)?.unwrap_or_default(),
            drop_outliers: body.params.flag(&DROP_OUTLIERS)?.unwrap_or(false),
            nearest: body.params.integer(&NEAREST_POINTS)?.or(nearest),
            duplicate_distance: body.params.number(&DUPLICATE_DISTANCE)?,
            clusters: read_clusters(&mut body.params)?,
            propagate: body.params.flag(&PROPAGATE)?.unwrap_or(false),
        };
        options.check()?;
        if options.propagate {
            check_can_propagate(&dataset.cloud.labels)?;
        }
        if options.nearest.is_none() {
            body.params.forbid(&[WHERE], "needs `nearest`, since it only filters the nearest stored points")?;
        }
        let filter = read_filter(&mut body.params, control)?;
        if let Some(clusters) = options.clusters {
            check_clusters(clusters, &dataset.cloud.labels, control)?;
        }
        let ignored_features = std::mem::take(&mut body.ignored_features);
        let points = dataset.with_missing_columns(body.features(&dataset.options)?, &ignored_features, control)?;
        let points = dataset.conform(points, control)?;
        let count = points.matrix.rows();
        control.limits.check_answer((count * (1 + options.nearest.unwrap_or(0))) as u64)?;
        let RowNames { ids, labels, .. } = body.row_names(count)?;
        let class = |row: usize| dataset.cloud.labels.class_named(labels.as_ref()?[row].as_ref()?);
        let classes = (0..count).map(class).collect_in(control)?;
        let sent = body.sent_rows(count)?;
        let verbatim_text = read_verbatim_text(&mut body.params)?;
        let drop_ids = read_drop_ids(&mut body, options.order)?;
        let Rows { unreadable, warnings, .. } = body.rows;
        let labels = labels.map(Arc::new);
        let batch =
            NewBatch { points, ignored_features, unreadable, labels, classes, options, filter, tests_drift: false };
        Ok(Self { batch, ids, drop_ids, sent, warnings, verbatim_text })
    }
}

pub struct ChangeRequest {
    pub change: Change,
    pub reading: Option<Reading>,
    pub warnings: Vec<Warning>,
}

impl ChangeRequest {
    pub const FIELDS: Accepted =
        Accepted(&[&[POINTS, IDS, LABELS, METADATA], ROLES, DIALECT, &[CATEGORICAL_COLUMNS, INCLUDE, MISSING]]);
    pub const DELETION_FIELDS: Accepted = Accepted(&[&[IDS, WHERE]]);
    pub const FEEDBACK_FIELDS: Accepted = Accepted(&[VERDICTS]);

    /// Reads a change that adds or replaces points. Without points, it changes the labels or metadata of the given ids.
    pub fn read(raw: RawRequest, revision: &Revision, control: &Control) -> Result<Self> {
        let dataset = &revision.base;
        // The first rows of an empty dataset define its columns and their roles, as the rows of a PUT do.
        let expects = if dataset.cloud.is_empty() { Expects::Cloud } else { Expects::Change(revision) };
        let mut body = Body::unpack(raw, expects, control)?;
        let points = if body.has_points() {
            Some(body.features(&dataset.options)?.matching(&dataset.cloud.columns())?)
        } else {
            None
        };
        let RowNames { ids, has_ids, labels } = match &points {
            Some(points) => body.row_names(points.matrix.rows())?,
            None => {
                let ids = body.names(&IDS, None)?.ok_or_else(|| POINTS.missing())?;
                RowNames {
                    labels: body.names(&LABELS, Some(ids.len()))?,
                    ids: Ids::given(ids, control)?,
                    has_ids: true,
                }
            }
        };
        let SentRows { reading, metadata } = body.sent_rows(ids.len())?;
        let change = Change::new((ids, has_ids), points, labels, metadata.and_then(Arc::into_inner), control)?;
        if change.is_deletion() {
            refuse!(InvalidData, "`ids` need `points` to add or replace, `labels` to relabel, or `metadata`");
        }
        Ok(Self { change, reading, warnings: body.rows.warnings })
    }

    pub fn read_feedback(raw: RawRequest, revision: &Revision, control: &Control) -> Result<Self> {
        let dataset = &revision.base;
        if !dataset.cloud.is_empty() && dataset.cloud.points.is_none() || dataset.options.geometry.is_some() {
            refuse!(InvalidData, "a dataset from `neighbors` or with a `radius` takes no feedback");
        }
        let mut body = Body::unpack(raw, Expects::Nothing, control)?;
        let change = Change::of_verdicts(read_verdicts(&mut body)?, control)?;
        Ok(Self { change, reading: None, warnings: body.rows.warnings })
    }

    pub fn read_deletion(raw: RawRequest, revision: &Revision, control: &Control) -> Result<Self> {
        let mut body = Body::unpack(raw, Expects::Ids(&revision.base), control)?;
        let ids = body.names(&IDS, None)?;
        let change = if body.params.has(&WHERE) {
            let filter = read_filter(&mut body.params, control)?;
            if ids.is_some() {
                refuse!(InvalidOption, "`ids` and `where` both say which points to delete; give one");
            } else if filter.is_empty() {
                refuse!(InvalidOption, "`where` is empty, which would match every point; DELETE the dataset instead");
            }
            Change::deletion_where(filter, control)?
        } else {
            let ids = ids.ok_or_else(|| IDS.missing())?;
            Change::deletion(without_nulls(ids, "`ids`: an id cannot be null or empty", control)?, control)?
        };
        Ok(Self { change, reading: body.rows.reading, warnings: body.rows.warnings })
    }
}
