//! NumPy's `.npz` archives. One holds either named arrays, which become the columns of a table, or neighbour lists, or
//! a SciPy sparse matrix.

use bytes::Bytes;

use super::archive::Archive;
use super::columnar::{Columnar, ColumnarReader, Visitor};
use super::npy::NpyArray;
use super::opened::{NeighborLists, Opened};
use super::scipy;
use crate::linalg::{Values, widen, with_values};
use crate::prelude::*;
use crate::table::{Cell, Content, Name, Role, Schema, TableColumn, TableOptions};

/// The array names that mark the points and the labels, in order of preference.
const POINTS: [&str; 4] = ["points", "X", "x", "embeddings"];
const LABELS: [&str; 3] = ["labels", "y", "Y"];

struct NpzArrays {
    arrays: Vec<NpzMember>,
    rows: usize,
}

struct NpzMember {
    name: String,
    /// The bytes of its `.npy` file.
    content: Bytes,
}

pub fn open(content: &Bytes, options: &TableOptions, control: &Control) -> Result<Opened<'static>> {
    let mut archive = Archive::open("npz", content, control)?;
    let mut arrays = NpzArrays { arrays: Vec::new(), rows: 0 };
    for index in 0..archive.entries.len() {
        let Some(name) = archive.entries[index].0.strip_suffix(".npy").map(String::from) else {
            let is_torch = archive.entries.iter().any(|(name, _)| name.ends_with("data.pkl"));
            let kind = if is_torch { "a PyTorch pickle" } else { "a zip archive" };
            let entry = quoted(&archive.entries[index].0);
            let advice = "unpack or load it, and send CSV or an array from numpy.save";
            refuse!(UnsupportedMediaType, "this is {kind} that holds {entry}, and neither .npz nor .xlsx; {advice}");
        };
        arrays.arrays.push(NpzMember { name, content: archive.read(index, control)? });
    }
    if arrays.find(&["format"]).is_some() && arrays.find(&["shape"]).is_some() {
        let array = |name: &str| arrays.find(&[name]).map(|index| arrays.parse(index));
        return scipy::open(&array, options.square_matrix_holds_points, control);
    }
    let is_matrix = |&index: &usize| arrays.parse(index).is_ok_and(|array| array.shape.len() == 2);
    if let (None, Some(distances)) = (arrays.find(&POINTS), arrays.find(&["distances"]).filter(is_matrix)) {
        let indices = match arrays.find(&["indices"]) {
            Some(indices) => Some(arrays.parse(indices)?.tensor(control)?),
            None => None,
        };
        return Ok(Opened::Neighbors(NeighborLists { indices, distances: arrays.parse(distances)?.tensor(control)? }));
    }
    let schema = arrays.schema()?;
    ColumnarReader::open(schema, arrays, control).map(Opened::Table)
}

impl NpzArrays {
    /// The index of the array with the first of `names` that is present.
    fn find(&self, names: &[&str]) -> Option<usize> {
        names.iter().find_map(|name| self.arrays.iter().position(|array| array.name == *name))
    }

    fn parse(&self, index: usize) -> Result<NpyArray<'_>> {
        let NpzMember { name, content } = &self.arrays[index];
        NpyArray::parse(content).map_err(|error| error.within(&format!("the npz file's array {}", quoted(name))))
    }

    /// Describes each array as a column, and sets `rows` to the length of the points array, or else of the first
    /// matrix. Arrays of another length are ignored.
    fn schema(&mut self) -> Result<Schema> {
        let shape = |index: usize| self.parse(index).map_or(Vec::new(), |array| array.shape);
        let matrices: Vec<usize> =
            (0..self.arrays.len()).filter(|&index| shape(index).iter().skip(1).any(|&length| length > 1)).collect();
        // A one-dimensional `x` is a single coordinate, not the array of points.
        let is_axis = |index: usize| {
            self.arrays[index].name == "x" || self.arrays[index].name == "X" && self.find(&["Z"]).is_some()
        };
        let points =
            self.find(&POINTS).filter(|&index| matrices.contains(&index) || matrices.is_empty() && !is_axis(index));
        if self.arrays.is_empty() {
            refuse!(InvalidData, "the npz file holds no arrays");
        }
        let main = points.or(matrices.first().copied()).unwrap_or(0);
        let rows = self.parse(main)?.shape.first().copied().unwrap_or(0);
        // Beside flat arrays alone, `y` is a coordinate and not the labels.
        let labels = if points.is_some() || !matrices.is_empty() { self.find(&LABELS) } else { None };
        let column = |index: usize| {
            let hint = [(points, Role::Feature), (labels, Role::Label), (self.find(&["ids"]), Role::Id)];
            let hint = hint.into_iter().find(|&(array, _)| array == Some(index)).map(|(_, role)| role);
            let array = match self.parse(index) {
                Ok(array) if array.shape.first() == Some(&rows) => Some(array),
                Ok(array) if hint.is_some() || points.is_none() && matrices.contains(&index) => {
                    let name = quoted(&self.arrays[index].name);
                    let main = quoted(&self.arrays[main].name);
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
            Ok(TableColumn { hint, ..TableColumn::new(&self.arrays[index].name, content) })
        };
        let columns = (0..self.arrays.len()).map(column).collect::<Result<_>>()?;
        self.rows = rows;
        Ok(Schema::named("npz", columns))
    }
}

impl Columnar for NpzArrays {
    fn chunks(&self) -> Vec<usize> {
        vec![self.rows]
    }

    fn visit(&self, _: usize, column: usize, visitor: Visitor, control: &Control) -> Result<()> {
        let array = self.parse(column)?;
        if array.kind != 'f' && array.row_length() == 1 {
            for name in array.iter_names() {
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
            for (out, &value) in row.iter_mut().zip(stored) {
                *out = widen(value);
            }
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
