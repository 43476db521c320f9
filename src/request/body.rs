//! Unpacks a request: what its main file holds, already typed, and the parameters that are still to be read.

use bytes::Bytes;
use encoding_rs::Encoding;

use super::large_value::LargeValue;
use super::params::{Kind, MATRIX, Parameter, Params, RawValue, parameters};
use super::table_options::{COLUMNS, MISSING, ONLY_FOR_TABLES, read_table_options};
use super::upload::{Packaging, RawRequest, charset_of, split_multipart};
use crate::model::Cloud;
use crate::prelude::*;
use crate::read::format::{Contents, Format, looks_like_json, read_contents};
use crate::read::json::Document;
use crate::read::{NPY_MAGIC, NeighborLists, NpyArray, decode, expand_if_compressed, format};
use crate::table::{Features, Ids, Names, Rows, TableOptions, Tensor, unify_spellings};

parameters! {
    POINTS "points" MATRIX, "n rows of d finite numbers. An array of more dimensions has one row for each first index.";
    NEIGHBORS "neighbors" Kind::Neighbors, "Instead of `points`: `indices` and `distances` from your own search, in rows of any lengths; or n×n `distances` alone; or as a file, SciPy's sparse .npz. A row's own index and -1 padding are dropped.";
    INDICES "indices" MATRIX, "The `indices` of `neighbors`, as a part or file of their own.";
    DISTANCES "distances" MATRIX, "The `distances` of `neighbors`, as a part or file of their own.";
    IDS "ids" Kind::Ids, "n distinct strings or 64-bit integers, echoed exactly. Default: row numbers from 0.";
    LABELS "labels" Kind::Labels, "n strings, integers or booleans; null for a point that is in no class.";
    TELEPORT "teleport" Kind::Teleport, "Where walkers restart: n weights, {\"ids\": [...], \"weights\": [...]} or {\"label\": L}. Default: one ranking per label, or one over all points.";
}

/// What a route expects of the main file.
#[derive(Clone, Copy)]
pub enum Expects<'a> {
    Nothing,
    /// Points alone.
    Points,
    /// Points with ids and labels, or neighbours.
    Cloud,
    /// Points with ids and labels, in the columns that this stored cloud came from.
    NewPoints(&'a Cloud),
    /// The same, or only ids and labels.
    Change(&'a Cloud),
    /// Only ids, in the column that this cloud's came from.
    Ids(&'a Cloud),
}

pub struct Body {
    pub params: Params,
    pub rows: Rows,
    pub neighbors: Option<NeighborLists>,
    table: TableOptions,
}

/// The ids and labels of the rows that are kept.
pub struct RowNames {
    pub ids: Ids,
    /// Whether those came from the caller, and are not row numbers.
    pub has_ids: bool,
    pub labels: Option<Names>,
}

impl Body {
    pub fn unpack(raw: RawRequest, expects: Expects, control: &Control) -> Result<Self> {
        control.begin(Step::Parse, 1)?;
        let content = raw.expanded(control)?;
        drop(raw.content);
        let mut body =
            Self { params: raw.params, rows: Rows::default(), neighbors: None, table: TableOptions::default() };
        let boundary = match raw.packaging {
            Packaging::File { format, charset } => {
                return body.read_file(&content, format, charset, expects, control).map(|()| body);
            }
            Packaging::Multipart { boundary } => boundary,
        };
        // The other parts come first, since they may say how to read a table.
        let (points, others): (Vec<_>, Vec<_>) =
            split_multipart(&content, &boundary)?.into_iter().partition(|part| part.name == POINTS.name);
        others.into_iter().try_for_each(|part| body.params.add_loose(&part.name, part.content))?;
        let (content, charset) = match &points[..] {
            [] => (Bytes::from_static(b" "), None),
            [part] => (expand_if_compressed(part.content.clone(), control)?, charset_of(&part.content_type)),
            _ => refuse!(InvalidOption, "`points` is given twice"),
        };
        // Clients guess a part's type from its file name, so its content is the better guide.
        body.read_file(&content, Format::Unknown, charset, expects, control).map(|()| body)
    }

    fn read_file(
        &mut self,
        content: &Bytes,
        format: Format,
        charset: Option<&'static Encoding>,
        expects: Expects,
        control: &Control,
    ) -> Result<()> {
        const NOT_A_TABLE: &str = "only applies to a table, and the points are not one";
        let no_table_options = self.params.forbid(ONLY_FOR_TABLES, NOT_A_TABLE);
        self.table = TableOptions {
            charset,
            wants_ids: !matches!(expects, Expects::Nothing | Expects::Points) && !self.params.has(&IDS),
            wants_labels: !matches!(expects, Expects::Nothing | Expects::Points | Expects::Ids(_))
                && !self.params.has(&LABELS),
            is_change: matches!(expects, Expects::Change(_) | Expects::Ids(_)),
            ..read_table_options(&mut self.params)?
        };
        if let Expects::NewPoints(cloud) | Expects::Change(cloud) | Expects::Ids(cloud) = expects {
            self.table.remembered = cloud.columns();
            self.table.known_labels = cloud.labels.names().to_vec();
        }
        match read_contents(content, format, &mut self.table, &mut self.rows.warnings, control)? {
            Contents::Rows(rows) => return self.add_rows(*rows, expects),
            Contents::Document(document) => self.add_document(document)?,
            Contents::Neighbors(lists) if matches!(expects, Expects::Cloud) => {
                let message = "the file was read as distances to neighbours; send features as a dense array";
                self.rows.warnings.push(Warning::new("neighbors_inferred", message));
                self.params.vacant(NEIGHBORS.name)?;
                self.neighbors = Some(lists);
            }
            Contents::Neighbors(_) => {
                refuse!(InvalidData, "the file holds distances to neighbours, but points are needed here")
            }
            Contents::Blank => {
                let has_others =
                    [NEIGHBORS, INDICES, DISTANCES, IDS].iter().any(|parameter| self.params.has(parameter));
                if !matches!(expects, Expects::Nothing | Expects::Ids(_)) && content.is_empty() && !has_others {
                    refuse!(UnreadableBody, "the body is empty; send JSON, a table or a .npy array");
                }
            }
        }
        no_table_options.and_then(|()| self.params.forbid(ONLY_FOR_TABLES, NOT_A_TABLE))
    }

    fn add_rows(&mut self, mut rows: Rows, expects: Expects) -> Result<()> {
        rows.points.take_if(|_| matches!(expects, Expects::Ids(_)));
        let found = [
            (POINTS, rows.points.is_some()),
            (IDS, rows.ids.is_some()),
            (LABELS, rows.labels.is_some()),
            (TELEPORT, rows.teleport.is_some()),
        ];
        for (parameter, _) in found.iter().filter(|(_, is_found)| *is_found) {
            self.params.vacant(parameter.name)?;
        }
        rows.warnings.splice(..0, self.rows.warnings.drain(..));
        self.rows = rows;
        Ok(())
    }

    fn add_document(&mut self, document: Document) -> Result<()> {
        for (name, value) in document.fields {
            if value != "null" || !self.params.is_known(&name) {
                self.params.add(&name, RawValue::Json(value))?;
            }
        }
        self.table.dialect.missing = self.params.choice(&MISSING)?.or(self.table.dialect.missing);
        self.table.columns = self.params.text(&COLUMNS)?.or(self.table.columns.take());
        self.rows.points = document.points.map(|points| self.params.vacant(POINTS.name).map(|_| points)).transpose()?;
        Ok(())
    }

    /// Takes a parameter that may be large, and names it in any error.
    pub fn large<T>(
        &mut self,
        parameter: &Parameter,
        control: &Control,
        convert: impl FnOnce(LargeValue) -> Result<T>,
    ) -> Result<Option<T>> {
        let converted = match self.params.take(parameter) {
            None => return Ok(None),
            Some(RawValue::Json(json)) => convert(LargeValue::Json(&String::from_utf8_lossy(&json))),
            Some(RawValue::Loose(content)) => expand_if_compressed(content, control).and_then(|content| {
                if content.starts_with(NPY_MAGIC) {
                    return convert(LargeValue::Npy(NpyArray::parse(&content)?));
                } else if format::is_binary(&content) {
                    return convert(LargeValue::File(&content));
                }
                let (text, guessed) = decode(&content, &self.table, control)?;
                self.rows.warnings.extend(guessed);
                convert(if looks_like_json(&text) { LargeValue::Json(&text) } else { LargeValue::Lines(&text) })
            }),
        };
        converted.map(Some).map_err(|error| parameter.blame(error))
    }

    pub fn tensor(&mut self, parameter: &Parameter, control: &Control) -> Result<Option<Tensor>> {
        self.large(parameter, control, |value| value.tensor(control))
    }

    pub fn has_points(&self) -> bool {
        self.rows.points.is_some() || self.params.has(&POINTS)
    }

    pub fn features(&mut self, control: &Control) -> Result<Features> {
        let points = self.tensor(&POINTS, control)?.or(self.rows.points.take()).ok_or_else(|| POINTS.missing())?;
        self.rows.features(points, &self.table, control)
    }

    /// [`IDS`] or [`LABELS`]: one for each of `count` points, if that is known.
    pub fn names(&mut self, parameter: &Parameter, count: Option<usize>, control: &Control) -> Result<Option<Names>> {
        let are_ids = parameter.kind == Kind::Ids;
        let from_table = if are_ids { self.rows.ids.take() } else { self.rows.labels.take() };
        let names = self.large(parameter, control, |value| value.names(are_ids, count, control))?.or(from_table);
        if let Some((found, count)) =
            names.as_deref().map(<[_]>::len).zip(count).filter(|(found, count)| found != count)
        {
            refuse!(InvalidData, "`{}`: there are {found} for {count} points; one a point is needed", parameter.name);
        }
        Ok(names)
    }

    /// For so many points that were `kept`.
    pub fn row_names(&mut self, kept: usize, control: &Control) -> Result<RowNames> {
        let count = Some(kept + self.rows.skipped().len());
        let mut ids = self.names(&IDS, count, control)?;
        let mut labels = self.names(&LABELS, count, control)?;
        let has_ids = ids.is_some();
        labels.iter_mut().for_each(|labels| unify_spellings(labels));
        self.rows.set_aside_skipped(&mut ids, &mut labels, control)?;
        Ok(RowNames { ids: ids.map_or(Ok(Ids::RowNumbers(kept)), |ids| Ids::given(ids, control))?, has_ids, labels })
    }

    /// One finite number for each of `count` things, which `what` names.
    pub fn numbers(
        &mut self,
        parameter: &Parameter,
        count: usize,
        what: &str,
        control: &Control,
    ) -> Result<Option<Buffer<f64>>> {
        let Some(values) = self.large(parameter, control, |value| value.tensor(control)?.into_vector(control))? else {
            return Ok(None);
        };
        if values.len() != count {
            refuse!(
                InvalidData,
                "`{}` has {} numbers for {count} {what}; it needs one for each",
                parameter.name,
                values.len()
            );
        }
        finite(parameter, values).map(Some)
    }
}

pub fn finite(parameter: &Parameter, values: Buffer<f64>) -> Result<Buffer<f64>> {
    match values.iter().position(|value| !value.is_finite()) {
        Some(at) => refuse!(InvalidData, "`{}`: entry {at} is {}; numbers must be finite", parameter.name, values[at]),
        None => Ok(values),
    }
}
