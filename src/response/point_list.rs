//! A page of a dataset's points, as JSON or as a table.

use std::io;

use arrow_schema::DataType;
use serde::ser::SerializeMap;
use serde::{Serialize, Serializer};
use utoipa::ToSchema;

use super::cell::{MetadataObject, TypedCell};
use super::encoding::{Answer, Media};
use super::schemas;
use super::table::AnswerTable;
use super::vector::Vector;
use crate::dataset::{ListedFeatures, Page, Revision};
use crate::linalg::Matrix;
use crate::prelude::*;
use crate::table::{Cell, Name, SentRows, common_type, list_of};

/// The name of the column that has all features, if they have no names.
const VECTOR_COLUMN: &str = "vector";

/// What a list of points is written from. Its rows are numbered from 0.
pub struct ListedPage {
    ids: Buffer<Name>,
    labels: Buffer<Option<Name>>,
    sent: SentRows,
    features: Option<ListedFeatures>,
    /// The features in the metric space, which only JSON shows.
    vectors: Option<Matrix>,
    columns: Vec<FeatureColumn>,
    pub next: Option<String>,
}

/// One feature, which may be a vector.
struct FeatureColumn {
    name: String,
    data_type: DataType,
    cells: FeatureCells,
}

enum FeatureCells {
    /// A single column of the features.
    Scalars { column: usize },
    /// The numbers of all rows, and the offset of each row among them followed by their number.
    Lists { items: Buffer<f64>, starts: Buffer<usize> },
}

impl ListedPage {
    pub fn new(revision: &Revision, page: Page, with_vectors: bool, media: Media, control: &Control) -> Result<Self> {
        let rows = &page.rows;
        let features = if with_vectors { revision.features_to_list(rows, control)? } else { None };
        let mut vectors = None;
        let mut columns = Vec::new();
        if let Some(features) = &features {
            if media == Media::Json {
                vectors = Some(features.vectors(control)?);
            }
            if media != Media::Json || features.are_transformed() || !features.named_columns().is_empty() {
                columns = feature_columns(features, rows.len() as u32, control)?;
            }
        }
        Ok(Self {
            ids: rows.iter().map(|&row| revision.id(row).into_owned()).collect_deep_in(control)?,
            labels: rows.iter().map(|&row| revision.label(row).cloned()).collect_deep_in(control)?,
            sent: SentRows { reading: None, metadata: revision.metadata_of(rows, control)?.map(Into::into) },
            features,
            vectors,
            columns,
            next: page.next,
        })
    }

    fn cell<'a>(&'a self, row: usize, column: &'a FeatureColumn) -> Option<Cell<'a>> {
        Some(match &column.cells {
            FeatureCells::Lists { items, starts } => Cell::Doubles(&items[starts[row]..starts[row + 1]]),
            &FeatureCells::Scalars { column } => self.features.as_ref()?.cell(row as u32, column),
        })
    }
}

fn feature_columns(features: &ListedFeatures, row_count: u32, control: &Control) -> Result<Vec<FeatureColumn>> {
    let unnamed = [(VECTOR_COLUMN.to_owned(), features.width())];
    let is_named = !features.named_columns().is_empty();
    let number_type = if features.is_single_precision() { DataType::Float32 } else { DataType::Float64 };
    if let Some(matrix) = features.sparse() {
        return sparse_columns(matrix, number_type, control);
    }
    let mut columns = Vec::new();
    let mut start = 0;
    for (name, width) in if is_named { features.named_columns() } else { &unnamed } {
        let span = start..start + width;
        start = span.end;
        let mut cells = (0..row_count).flat_map(|row| span.clone().map(move |column| features.cell(row, column)));
        let (data_type, cells) = if is_named && *width == 1 {
            let data_type = common_type(&mut cells);
            (
                if data_type == DataType::Float64 { number_type.clone() } else { data_type },
                FeatureCells::Scalars { column: span.start },
            )
        } else {
            let mut items = Buffer::with_capacity(row_count as usize * width, control)?;
            items.extend(cells.map(Cell::number))?;
            let starts = (0..=row_count as usize).map(|row| row * width).collect_in(control)?;
            (list_of(number_type.clone()), FeatureCells::Lists { items, starts })
        };
        columns.push(FeatureColumn { name: name.clone(), data_type, cells });
        control.check()?;
    }
    Ok(columns)
}

/// The columns `indices` and `values`, in which a table of sparse points is also read.
fn sparse_columns(matrix: &Matrix, number_type: DataType, control: &Control) -> Result<Vec<FeatureColumn>> {
    let rows = 0..matrix.rows() as u32;
    let column = |name: &str, item_type: DataType, item_of: fn((u32, f64)) -> f64| {
        let items = rows.clone().flat_map(|row| matrix.entries(row)).map(item_of).collect_in(control)?;
        let starts = [0].into_iter().chain(rows.clone().map(|row| matrix.span(row).end)).collect_in(control)?;
        Ok(FeatureColumn {
            name: name.into(),
            data_type: list_of(item_type),
            cells: FeatureCells::Lists { items, starts },
        })
    };
    Ok(vec![
        column("indices", DataType::Int64, |(index, _)| index.into())?,
        column("values", number_type, |(_, value)| value)?,
    ])
}

#[derive(Serialize, ToSchema)]
pub struct PointList<'a> {
    /// The points on this page, sorted by id, with integers before strings.
    #[schema(value_type = Vec<ListedPoint>)]
    points: PagePoints<'a>,
    /// The `cursor` for the next page. Null on the last page.
    #[schema(required)]
    next: Option<&'a str>,
}

#[derive(Serialize, ToSchema)]
struct ListedPoint<'a> {
    #[schema(schema_with = schemas::id)]
    id: &'a Name,
    #[schema(schema_with = schemas::label, required)]
    label: Option<&'a Name>,
    /// The point's metadata. Present if the dataset stores metadata.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Object, required = false)]
    metadata: Option<MetadataObject<'a>>,
    /// The point's coordinates, in the units that distances are measured in. Present with `vectors`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    vector: Option<Vector>,
    /// The stored features, by column name, or under `vector` if they have no names. Present with `vectors`, if
    /// they have names or are transformed.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Object, required = false)]
    features: Option<FeatureObject<'a>>,
}

struct PagePoints<'a> {
    page: &'a ListedPage,
}

impl Serialize for PagePoints<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let page = self.page;
        serializer.collect_seq((0..page.ids.len()).map(|row| ListedPoint {
            id: &page.ids[row],
            label: page.labels[row].as_ref(),
            metadata: MetadataObject::of(page.sent.metadata.as_deref(), row as u32),
            vector: page.vectors.as_ref().map(|vectors| Vector::of_row(vectors, row as u32)),
            features: (!page.columns.is_empty()).then_some(FeatureObject { page, row }),
        }))
    }
}

struct FeatureObject<'a> {
    page: &'a ListedPage,
    row: usize,
}

impl Serialize for FeatureObject<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut object = serializer.serialize_map(None)?;
        for column in &self.page.columns {
            let cell = self.page.cell(self.row, column).unwrap_or(Cell::Missing);
            object.serialize_entry(&column.name, &TypedCell { cell, data_type: &column.data_type })?;
        }
        object.end()
    }
}

impl<'a> PointList<'a> {
    pub fn new(page: &'a ListedPage) -> Self {
        Self { points: PagePoints { page }, next: page.next.as_deref() }
    }
}

impl Answer for PointList<'_> {
    fn with_table(&self, consume: impl FnOnce(&AnswerTable) -> io::Result<()>) -> io::Result<()> {
        let page = self.points.page;
        let is_stored = |name| page.sent.metadata.as_ref().is_some_and(|metadata| metadata.column(name).is_some());
        let mut table = AnswerTable::new(page.ids.len());
        table.add_names("id", |row| Some(Cell::from(&page.ids[row])));
        if page.labels.iter().any(Option::is_some) {
            table.add_names("label", |row| page.labels[row].as_ref().map(Cell::from));
        }
        // A feature that is also stored as metadata appears once, as that.
        for column in page
            .columns
            .iter()
            .filter(|column| matches!(column.cells, FeatureCells::Lists { .. }) || !is_stored(&column.name))
        {
            table.add(&column.name, column.data_type.clone(), move |row| page.cell(row, column));
        }
        consume(&table.with_metadata(&page.sent, |row| row as u32))
    }
}
