//! Reads a request for similar points: one query, or a batch of them.

use serde_json::value::RawValue as JsonText;

use super::body::{Body, Expects, IDS, LABELS, POINTS, TELEPORT};
use super::filter::{WHERE, read_filter};
use super::large_value::members;
use super::params::{Accepted, COUNT, Kind, Parameter, Params, RawValue, parameters};
use super::upload::{Packaging, RawRequest};
use crate::dataset::{Dataset, QuerySeed, SeedSource, SimilarQuery, blame_seed, check_seed_count};
use crate::linalg::Matrix;
use crate::prelude::*;
use crate::read::format::Format;
use crate::read::json;
use crate::table::{Name, without_nulls};

const MAX_QUERIES: usize = 1000;
/// The shortest item of a JSON list has two bytes with its comma, and takes 16 as a slice in a vector that may double.
const LIST_GROWTH: usize = 16;

parameters! {
    group SEEDS;
    POSITIVE "positive" Kind::Seeds, "Up to 1,000 seeds that the results should resemble. Each is a stored id, or an object with `id` or `point` and an optional `weight` above 0. A `point` need not be stored, and for a table it is a record.";
    NEGATIVE "negative" Kind::Seeds, "Up to 1,000 seeds that the results should not resemble, in the same form as `positive`.";
}

parameters! {
    group QUERY_OPTIONS;
    EXCLUDE "exclude" Kind::Ids, "The ids of points to leave out of the results. Unknown ids are ignored.";
    PAGE_SIZE "top" COUNT, "List N results. `top` plus `offset` is at most 10,000, or 1,000 with `diversity`. Default: 10.";
    PAGE_OFFSET "offset" COUNT, "Skip the first N results. Default: 0.";
    DIVERSITY "diversity" Kind::Number { min: 0.0, max: 1.0 }, "How strongly results that resemble earlier ones are pushed down. Default: 0.";
    RESTART "teleport_probability" Kind::Number { min: 1e-4, max: 1.0 }, "The probability that the walk restarts at a seed at each step. A higher one stays closer to the seeds. Default: 0.01.";
}

parameters! {
    QUERIES "queries" Kind::Queries, "Up to 1,000 queries, in place of `positive` and `negative`. They run in parallel. The request's other fields are their defaults.";
}

pub enum SimilarRequest {
    Single(SimilarQuery),
    /// A query that could not be read keeps its place.
    Batch(Vec<Result<SimilarQuery>>),
}

impl SimilarRequest {
    pub const FIELDS: Accepted = Accepted(&[SEEDS, &[WHERE], QUERY_OPTIONS, &[QUERIES]]);
    pub const QUERY_FIELDS: Accepted = Accepted(&[SEEDS, &[WHERE], QUERY_OPTIONS]);

    pub fn read(raw: RawRequest, dataset: &Dataset, control: &Control) -> Result<Self> {
        let mut params = Body::unpack(raw, Expects::Nothing, control)?.params;
        let Some(list) = params.take_text(&QUERIES) else {
            return read_query(&mut params, dataset, control).map(Self::Single);
        };
        params.forbid(SEEDS, "cannot be combined with `queries`; give it in each query")?;
        let objects = list_items(&QUERIES, &list, control)?;
        if objects.len() > MAX_QUERIES {
            refuse!(InvalidOption, "`queries` has {} queries; it may have at most {MAX_QUERIES}", objects.len());
        }
        let read = |object: &&JsonText| {
            control.check()?;
            let query = params_of(object.get(), &params, control);
            Error::keep_if_invalid(query.and_then(|mut params| read_query(&mut params, dataset, control)))
        };
        let request = Self::Batch(objects.iter().map(read).collect::<Result<_>>()?);
        control.limits.check_answer(request.queries().map(|query| query.top as u64).sum())?;
        Ok(request)
    }

    /// The queries that could be read.
    pub fn queries(&self) -> impl Iterator<Item = &SimilarQuery> {
        let (single, batch) = match self {
            Self::Single(query) => (Some(query), &[][..]),
            Self::Batch(queries) => (None, &queries[..]),
        };
        single.into_iter().chain(batch.iter().flatten())
    }
}

/// The fields of one `object` of a batch, and for those that it lacks the request's `defaults`.
fn params_of(object: &str, defaults: &Params, control: &Control) -> Result<Params> {
    if !object.starts_with('{') {
        refuse!(InvalidData, "the query is {}; it must be an object with `positive`", quoted(object));
    }
    let mut params = Params::new(SimilarRequest::QUERY_FIELDS);
    let document = json::object(object, control)?;
    let points = document.points.map(|_| ("points".to_owned(), ""));
    for (name, value) in document.fields.into_iter().chain(points) {
        if value != "null" || params.declared(&name).is_none() {
            params.add(&name, RawValue::Json(value.to_owned().into()))?;
        }
    }
    params.add_defaults(defaults);
    Ok(params)
}

fn read_query(params: &mut Params, dataset: &Dataset, control: &Control) -> Result<SimilarQuery> {
    let defaults = SimilarQuery::default();
    let mut query = SimilarQuery {
        top: params.integer(&PAGE_SIZE)?.unwrap_or(defaults.top),
        offset: params.integer(&PAGE_OFFSET)?.unwrap_or(defaults.offset),
        diversity: params.number(&DIVERSITY)?.unwrap_or(defaults.diversity),
        teleport_probability: params.number(&RESTART)?.unwrap_or(defaults.teleport_probability),
        filter: read_filter(params, control)?,
        positive: read_seeds(&POSITIVE, params, dataset, control)?,
        negative: read_seeds(&NEGATIVE, params, dataset, control)?,
        exclude: Buffer::default(),
    };
    if let Some(list) = params.take_text(&EXCLUDE) {
        let ids = json::names(&list, control).map_err(|error| error.within("`exclude`"))?;
        query.exclude = without_nulls(ids, "`exclude`: an id cannot be null or empty", control)?;
    }
    query.check()?;
    Ok(query)
}

fn read_seeds(list: &Parameter, params: &mut Params, dataset: &Dataset, control: &Control) -> Result<Vec<QuerySeed>> {
    let Some(text) = params.take_text(list) else { return Ok(Vec::new()) };
    let items = list_items(list, &text, control)?;
    check_seed_count(list.name, items.len())?;
    let read = |(index, item): (usize, &&JsonText)| {
        read_seed(item.get(), dataset, control).map_err(|error| blame_seed(error, list.name, index))
    };
    items.iter().enumerate().map(read).collect()
}

fn read_seed(text: &str, dataset: &Dataset, control: &Control) -> Result<QuerySeed> {
    if !text.starts_with('{') {
        return Ok(QuerySeed { source: SeedSource::Id(read_id(text)?), weight: 1.0 });
    }
    let [id, point, weight] = members(text, ["id", "point", "weight"], control)?;
    let source = match (id, point) {
        (Some(id), None) => SeedSource::Id(read_id(id)?),
        (None, Some(point)) => SeedSource::Point(read_point(point, dataset, control)?),
        _ => refuse!(InvalidData, "it must have either `id` or `point`"),
    };
    let weight = weight.unwrap_or("1");
    match weight.parse() {
        Ok(weight) => Ok(QuerySeed { source, weight }),
        Err(_) => refuse!(InvalidData, "`weight` is {}; it must be a finite number above 0", quoted(weight)),
    }
}

fn read_id(text: &str) -> Result<Name> {
    match json::name(text) {
        Ok(Some(id @ (Name::Integer(_) | Name::Text(_)))) => Ok(id),
        _ => refuse!(
            InvalidData,
            "{} is not an id, which is a string or an integer; send a vector or a record as {{\"point\": ...}}",
            quoted(text)
        ),
    }
}

/// Reads a vector or a record in the same way as a new point to score. A record's id, label and weight are ignored.
fn read_point(text: &str, dataset: &Dataset, control: &Control) -> Result<Matrix> {
    if !text.starts_with(['[', '{']) {
        refuse!(InvalidData, "`point` is {}; it must be a list of numbers, or a record", quoted(text));
    }
    control.check_copy_fits(text.len())?;
    let raw = RawRequest {
        params: Params::new(Accepted(&[&[POINTS, IDS, LABELS, TELEPORT]])),
        packaging: Packaging::File { format: Format::Json, charset: None },
        compression: None,
        content: format!("[{text}]").into(),
    };
    let mut body = Body::unpack(raw, Expects::NewPoints(dataset), control)?;
    Ok(dataset.conform(body.features(&dataset.options)?, control)?.matrix)
}

/// The JSON text of each item of a list.
fn list_items<'a>(list: &Parameter, text: &'a str, control: &Control) -> Result<Vec<&'a JsonText>> {
    control.check_copy_fits(LIST_GROWTH * text.len())?;
    serde_json::from_str(text)
        .map_err(|_| Code::InvalidData.because(format!("`{}` is {}; it must be a list", list.name, quoted(text))))
}
