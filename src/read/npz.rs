//! NumPy's `.npz`: named arrays, each of which is a column, or one of SciPy's sparse matrices.

use bytes::Bytes;

use super::archive::Archive;
use super::columnar::{Columnar, ColumnarReader, Visitor};
use super::npy::NpyArray;
use super::opened::{NeighborLists, Opened};
use super::parsing::damaged;
use crate::linalg::{Values, widen, with_values};
use crate::prelude::*;
use crate::table::{Cell, Content, Name, Role, Schema, TableColumn};

/// The names of the arrays that are taken as points and as labels, in the order of preference.
const POINTS: [&str; 4] = ["points", "X", "x", "embeddings"];
const LABELS: [&str; 3] = ["labels", "y", "Y"];

struct Arrays {
    arrays: Vec<(String, Bytes)>,
    rows: usize,
}

pub fn open(content: &Bytes, control: &Control) -> Result<Opened<'static>> {
    let mut archive = Archive::open("npz", content, control)?;
    let mut arrays = Arrays { arrays: Vec::new(), rows: 0 };
    for at in 0..archive.entries.len() {
        let Some(name) = archive.entries[at].0.strip_suffix(".npy").map(String::from) else {
            let is_torch = archive.entries.iter().any(|entry| entry.0.ends_with("data.pkl"));
            let kind = if is_torch { "a PyTorch pickle" } else { "a zip archive" };
            let entry = quoted(&archive.entries[at].0);
            let advice = "unpack or load it, and send CSV or an array from numpy.save";
            refuse!(UnsupportedMediaType, "this is {kind} that holds {entry}, and neither .npz nor .xlsx; {advice}");
        };
        arrays.arrays.push((name, archive.read(at, control)?));
    }
    if arrays.find(&["format"]).is_some() && arrays.find(&["shape"]).is_some() {
        return arrays.sparse(control).map(Opened::Neighbors);
    }
    let is_matrix = |&at: &usize| arrays.parse(at).is_ok_and(|array| array.shape.len() == 2);
    if let (None, Some(distances)) = (arrays.find(&POINTS), arrays.find(&["distances"]).filter(is_matrix)) {
        let indices = arrays.find(&["indices"]).map(|indices| arrays.parse(indices)?.tensor(control)).transpose()?;
        return Ok(Opened::Neighbors(NeighborLists { indices, distances: arrays.parse(distances)?.tensor(control)? }));
    }
    let schema = arrays.schema()?;
    ColumnarReader::open(schema, arrays, control).map(Opened::Table)
}

impl Arrays {
    fn find(&self, names: &[&str]) -> Option<usize> {
        names.iter().find_map(|name| self.arrays.iter().position(|array| array.0 == *name))
    }

    fn parse(&self, at: usize) -> Result<NpyArray<'_>> {
        let (name, content) = &self.arrays[at];
        NpyArray::parse(content).map_err(|error| error.within(&format!("the npz file's array {}", quoted(name))))
    }

    /// Also sets `rows`, from the array of points or else the first matrix. An array of another length is never read.
    fn schema(&mut self) -> Result<Schema> {
        let shape = |at: usize| self.parse(at).map_or(Vec::new(), |array| array.shape);
        let matrices: Vec<usize> =
            (0..self.arrays.len()).filter(|&at| shape(at).iter().skip(1).any(|&length| length > 1)).collect();
        // A flat `x` is one coordinate, and not the points.
        let is_axis = |at: usize| self.arrays[at].0 == "x" || self.arrays[at].0 == "X" && self.find(&["Z"]).is_some();
        let points = self.find(&POINTS).filter(|&at| matrices.contains(&at) || matrices.is_empty() && !is_axis(at));
        let Some(main) = points.or(matrices.first().copied()).or((!self.arrays.is_empty()).then_some(0)) else {
            refuse!(InvalidData, "the npz file holds no arrays");
        };
        let rows = self.parse(main)?.shape.first().copied().unwrap_or(0);
        let labels = self.find(&LABELS).filter(|_| points.is_some() || !matrices.is_empty());
        let column = |at: usize| {
            let hint = [(points, Role::Feature), (labels, Role::Label), (self.find(&["ids"]), Role::Id)];
            let hint = hint.into_iter().find(|hint| hint.0 == Some(at)).map(|hint| hint.1);
            let array = match self.parse(at) {
                Ok(array) if array.shape.first() == Some(&rows) => Some(array),
                Ok(array) if hint.is_some() || points.is_none() && matrices.contains(&at) => {
                    let name = quoted(&self.arrays[at].0);
                    let main = quoted(&self.arrays[main].0);
                    let fault = format!("has the shape {:?}, but {main} has {rows} rows", array.shape);
                    refuse!(InvalidData, "the npz file's {name} {fault}; name the arrays `points` and `labels`")
                }
                Err(error) if hint.is_some() => return Err(error),
                _ => None,
            };
            let content = array.map_or(Content::Other, |array| match (array.kind, array.row_length()) {
                ('S' | 'U', 1) => Content::Text,
                ('S' | 'U', _) | (_, 0) => Content::Other,
                ('b', 1) => Content::Booleans,
                (_, 1) => Content::Numbers,
                (_, width) => Content::Vectors(width),
            });
            Ok(TableColumn { hint, ..TableColumn::new(&self.arrays[at].0, content) })
        };
        let columns = (0..self.arrays.len()).map(column).collect::<Result<_>>()?;
        self.rows = rows;
        Ok(Schema::named("npz", columns))
    }

    fn sparse(&self, control: &Control) -> Result<NeighborLists> {
        let bad = |what: &str| damaged("sparse npz", what);
        let array = |name: &str| self.parse(self.find(&[name]).ok_or_else(|| bad(&format!("`{name}` is missing")))?);
        let numbers = |name: &str| array(name)?.tensor(control)?.values.into_doubles(control);
        let (count, data) = match numbers("shape")?[..] {
            [rows, columns] if rows == columns => (rows as usize, numbers("data")?),
            ref shape => refuse!(
                InvalidData,
                "the sparse matrix has the shape {shape:?}, but one of distances is square; send sparse features as an array, after TruncatedSVD or toarray()"
            ),
        };
        // Expands `indptr` into the row (CSR) or column (CSC) of each entry.
        let major_indices = || {
            let starts = numbers("indptr")?;
            if starts.first() != Some(&0.0) || !starts.is_sorted() || starts.last() != Some(&(data.len() as f64)) {
                return Err(bad("`indptr` does not match `data`"));
            }
            let lengths = starts.windows(2).map(|pair| pair[1] as usize - pair[0] as usize);
            lengths.enumerate().flat_map(|(line, length)| std::iter::repeat_n(line as f64, length)).collect_in(control)
        };
        let (rows, columns) = match array("format")?.text().as_deref() {
            Some("csr") => (major_indices()?, numbers("indices")?),
            Some("csc") => (numbers("indices")?, major_indices()?),
            Some("coo") if self.find(&["row"]).is_some() => (numbers("row")?, numbers("col")?),
            _ => refuse!(InvalidData, "the sparse matrix is not CSR, CSC or COO; convert it with tocsr()"),
        };
        let are_in_range = rows.iter().all(|row| (0.0..count as f64).contains(row));
        if rows.len() != data.len() || columns.len() != data.len() || !are_in_range {
            return Err(bad("its indices do not match its shape and data"));
        }
        NeighborLists::of_links(count, (0..data.len()).map(|at| (rows[at] as usize, columns[at], data[at])), control)
    }
}

impl Columnar for Arrays {
    fn chunks(&self) -> Vec<usize> {
        vec![self.rows]
    }

    fn visit(&self, _: usize, column: usize, visitor: Visitor, control: &Control) -> Result<()> {
        let array = self.parse(column)?;
        if array.kind != 'f' && array.row_length() == 1 {
            for name in array.each_name() {
                let name = name?;
                let cell = match &name {
                    Name::Bool(value) => Cell::Bool(*value),
                    Name::Integer(value) => Cell::Integer(*value),
                    Name::Text(text) => Cell::Text(text),
                };
                if !visitor(cell)? {
                    break;
                }
            }
            return Ok(());
        }
        let values = array.tensor(control)?.values;
        let mut row = vec![0.0; array.row_length()];
        with_values!(&values, values => for stored in values.chunks(row.len().max(1)) {
            row.iter_mut().zip(stored).for_each(|(out, &value)| *out = widen(value));
            if !visitor(if let [only] = row[..] { Cell::Number(only) } else { Cell::Doubles(&row) })? {
                break;
            }
        });
        Ok(())
    }

    fn whole(&self, column: usize, control: &Control) -> Result<Option<Values>> {
        self.parse(column)?.tensor(control).map(|tensor| Some(tensor.values))
    }
}
