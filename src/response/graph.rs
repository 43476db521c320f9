//! Writes nearest-neighbour distances as `scipy.sparse.save_npz` writes a CSR matrix, with one more array, `ids`.

use std::io::{self, BufWriter, Write};

use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, ZipWriter};

use crate::dataset::KnnDistances;
use crate::prelude::*;
use crate::read::NPY_MAGIC;
use crate::table::{Ids, Name};

/// NumPy pads an array's header so that its data begins at a multiple of this.
const NPY_ALIGNMENT: usize = 64;

pub fn write_graph(graph: &KnnDistances, ids: &Ids, out: impl Write, control: &Control) -> io::Result<()> {
    let count = ids.len();
    let mut archive = ZipWriter::new_stream(BufWriter::new(out));
    let options = SimpleFileOptions::default().compression_method(CompressionMethod::Stored).large_file(true);
    let mut add = |name: &str, dtype: &str, length: Option<usize>, data: &[u8]| -> io::Result<()> {
        control.check()?;
        archive.start_file(format!("{name}.npy"), options)?;
        archive.write_all(&npy_header(dtype, length))?;
        archive.write_all(data)
    };
    let starts = (0..=count).map(|row| (row * graph.width) as i64).collect_in(control)?;
    add("format", "|S3", None, b"csr")?;
    add("shape", &native("i8"), Some(2), bytemuck::cast_slice(&[count as i64; 2]))?;
    add("data", &native("f8"), Some(graph.distances.len()), bytemuck::cast_slice(&graph.distances))?;
    // SciPy expects signed indices, which have the same bytes unless there are over 2³¹ rows.
    let index_type = if i32::try_from(count).is_ok() { "i4" } else { "u4" };
    add("indices", &native(index_type), Some(graph.rows.len()), bytemuck::cast_slice(&graph.rows))?;
    add("indptr", &native("i8"), Some(starts.len()), bytemuck::cast_slice(&starts))?;
    let (dtype, data) = id_array(ids, control)?;
    add("ids", &native(&dtype), Some(count), &data)?;
    archive.finish()?.flush()
}

/// Returns the type and the bytes of the `ids`: 64-bit integers if they all are, and otherwise text of a fixed width.
fn id_array(ids: &Ids, control: &Control) -> Result<(String, Buffer<u8>)> {
    let names = || (0..ids.len() as u32).map(|row| ids.of_row(row));
    let integer = |name: &Name| if let Name::Integer(value) = name { i64::try_from(*value).ok() } else { None };
    if names().all(|name| integer(&name).is_some()) {
        let bytes = names().filter_map(|name| integer(&name)).flat_map(i64::to_ne_bytes);
        return Ok(("i8".into(), bytes.collect_in(control)?));
    }
    let width = names().map(|name| name.to_string().chars().count()).max().unwrap_or(0).max(1);
    let mut bytes = Buffer::with_capacity(ids.len() * width * size_of::<char>(), control)?;
    for name in names() {
        let text = name.to_string();
        let padded = text.chars().map(u32::from).chain(std::iter::repeat(0)).take(width);
        bytes.extend(padded.flat_map(u32::to_ne_bytes))?;
        control.check()?;
    }
    Ok((format!("U{width}"), bytes))
}

/// A NumPy type in this machine's byte order.
fn native(dtype: &str) -> String {
    format!("{}{dtype}", if cfg!(target_endian = "big") { '>' } else { '<' })
}

/// The header of a `.npy` file of version 1.0, for a flat array or, without a `length`, a scalar.
fn npy_header(dtype: &str, length: Option<usize>) -> Vec<u8> {
    let shape = length.map_or(String::new(), |length| format!("{length},"));
    let fields = format!("{{'descr': '{dtype}', 'fortran_order': False, 'shape': ({shape}), }}");
    let prefix_bytes = NPY_MAGIC.len() + 4;
    let width = (prefix_bytes + fields.len() + 1).next_multiple_of(NPY_ALIGNMENT) - prefix_bytes - 1;
    let text = format!("{fields:width$}\n");
    [NPY_MAGIC, &[1, 0], &(text.len() as u16).to_le_bytes(), text.as_bytes()].concat()
}
