//! Files that can be recognised but not read, and what to do instead.

use crate::prelude::*;

const EMBED: &str = "send one vector for each: its pixels, or better its embedding, as .npy or Parquet";
const TO_PLY: &str = "save it as PLY, for example with open3d.io.write_point_cloud or MeshLab";

pub fn refuse_foreign(content: &[u8]) -> Result<()> {
    match recognise(content) {
        Some((name, advice)) => refuse!(UnsupportedMediaType, "this is {name}, which is not read; {advice}"),
        None => Ok(()),
    }
}

/// The format's name, and the advice for it.
fn recognise(content: &[u8]) -> Option<(&'static str, &'static str)> {
    let has = |at: usize, magic: &[u8]| content.get(at..).is_some_and(|rest| rest.starts_with(magic));
    let start = &content[..content.len().min(1 << 14)];
    Some(match content {
        _ if has(0, b"\x89HDF") => ("an HDF5 file", "load the array with h5py, and write it with numpy.save"),
        _ if has(0, b"MATLAB ") && start.contains(&0) => {
            ("a MATLAB file", "load it with scipy.io.loadmat, and write it with numpy.save")
        }
        [_, _, _, _, 0, 0, 0, 0, b'{', ..] => {
            ("a safetensors file", "load it with safetensors.numpy.load_file, and write it with numpy.save")
        }
        [0x80, 2..=5, ..] => ("a Python pickle", "load it in Python, and write it with numpy.save or to_parquet"),
        _ if has(0, b"\xD0\xCF\x11\xE0") => ("an .xls or an encrypted workbook", "save it as .xlsx or CSV"),
        _ if has(0, b"BZh") && has(4, b"1AY&SY") => ("bzip2 data", "unpack it, or use gzip or zstd"),
        _ if has(0, b"\xFD7zXZ\0") => ("xz data", "unpack it, or use gzip or zstd"),
        _ if has(0, b"\x04\x22\x4D\x18") => ("LZ4 data", "unpack it, or use gzip or zstd"),
        _ if has(0, b"7z\xBC\xAF") || has(0, b"Rar!\x1A") || has(257, b"ustar\0") || has(257, b"ustar  \0") => {
            ("a 7z, RAR or tar archive", "unpack it, and send the file in it")
        }
        _ if has(0, b"\x89PNG") => ("a PNG image", EMBED),
        _ if has(0, b"\xFF\xD8\xFF") => ("a JPEG image", EMBED),
        _ if has(0, b"GIF87a") || has(0, b"GIF89a") => ("a GIF image", EMBED),
        _ if has(0, b"II*\0") || has(0, b"MM\0*") => ("a TIFF image", EMBED),
        _ if has(0, b"RIFF") && has(8, b"WEBP") => ("a WebP image", EMBED),
        _ if has(0, b"BM") && has(6, b"\0\0\0\0") => ("a BMP image", EMBED),
        [b'P', b'1'..=b'6', b'\n', ..] if words(start).nth(1).is_some_and(|size| size.len() == 2) => {
            ("a Netpbm image", EMBED)
        }
        _ if has(0, b"%PDF-") => ("a PDF document", "send its table as CSV"),
        _ if has(0, b"SQLite format 3\0") => ("an SQLite database", "export the table with sqlite3 -header -csv"),
        _ if has(0, b"FEA1") => ("a Feather file of version 1", "write it again with pyarrow.feather.write_feather"),
        _ if has(0, b"PARE") && start.contains(&0) => {
            ("an encrypted Parquet file", "write it again without encryption")
        }
        _ if has(0, b"Obj\x01") => ("an Avro file", "convert it to Parquet"),
        _ if has(0, b"ORC") && start.contains(&0) => ("an ORC file", "convert it to Parquet with pyarrow"),
        _ if has(0, b"X\n\0\0\0") || has(0, b"RDX") && has(4, b"\nX\n") => {
            ("an R data file", "write it with write.csv or arrow::write_parquet")
        }
        _ if has(0, b"ASTM-E57") => ("an E57 scan", "convert it to LAS or PLY, for example with PDAL"),
        _ if has(0, b"glTF\x02") => ("a glTF model", TO_PLY),
        _ if has(0, b"%%MatrixMarket") => {
            ("a Matrix Market file", "load it with scipy.io.mmread, and write it with numpy.save")
        }
        _ if has(0, b"\xFF\xFE\0\0") || has(0, b"\0\0\xFE\xFF") => ("UTF-32 text", "save it as UTF-8"),
        _ => return recognise_text(start.strip_prefix(b"\xEF\xBB\xBF").unwrap_or(start)),
    })
}

/// The words on each line that is neither empty nor a comment.
fn words(start: &[u8]) -> impl Iterator<Item = Vec<&[u8]>> {
    let lines = start.split(|&byte| byte == b'\n').filter(|line| !line.starts_with(b"#"));
    let words =
        lines.map(|line| line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()).collect::<Vec<_>>());
    words.filter(|words| !words.is_empty())
}

/// Text formats that would otherwise pass for tables.
fn recognise_text(start: &[u8]) -> Option<(&'static str, &'static str)> {
    let lines: Vec<Vec<&[u8]>> = words(start).take(40).collect();
    let lines_beginning = |words: &[&[u8]]| lines.iter().filter(|line| words.contains(&line[0])).count();
    let is_integer = |word: &&[u8]| word.iter().all(u8::is_ascii_digit);
    let obj_lines = lines_beginning(&[b"v", b"vn", b"vt", b"f", b"o", b"g", b"s", b"l", b"mtllib", b"usemtl"]);
    let is_vertex = |line: &Vec<&[u8]>| line[0] == b"v" && line.len() >= 4;
    let first_line = lines.first()?;
    let is_pcd =
        lines_beginning(&[b"FIELDS"]) == 1 && lines_beginning(&[b"SIZE", b"TYPE", b"WIDTH", b"POINTS", b"DATA"]) >= 3;
    let is_obj =
        obj_lines + 1 >= lines.len() && obj_lines > 2 && lines.iter().any(is_vertex) && is_obj_line(first_line);
    let is_markup =
        [&b"<?xml"[..], b"<!DOCTYPE", b"<!doctype", b"<html"].iter().any(|tag| first_line[0].starts_with(tag));
    let is_binary = std::str::from_utf8(start).is_err() && start.iter().any(|&byte| byte < 9);
    Some(match &first_line[..] {
        _ if is_pcd => ("a PCD point cloud", TO_PLY),
        [b"OFF" | b"COFF" | b"NOFF" | b"CNOFF", rest @ ..] if rest.iter().all(is_integer) => ("an OFF mesh", TO_PLY),
        // Some writers put no space before the first count.
        [[b'O', b'F', b'F', vertices @ ..], faces, edges] if [vertices, faces, edges].iter().all(is_integer) => {
            ("an OFF mesh", TO_PLY)
        }
        _ if is_obj => ("an OBJ mesh", TO_PLY),
        [b"solid", ..] if lines_beginning(&[b"facet"]) > 0 => ("an STL mesh", TO_PLY),
        [first, ..] if first.eq_ignore_ascii_case(b"@relation") => {
            ("an ARFF file", "load it with scipy.io.arff, and save it as CSV")
        }
        _ if is_markup => {
            ("an XML or HTML page", "if it came from a download, fetch the raw file; else save its table as CSV")
        }
        [b"version", url] if url.starts_with(b"https://git-lfs") => {
            ("a Git LFS pointer", "fetch the file itself with git lfs pull")
        }
        header @ [_, _] if is_binary && header.iter().all(is_integer) => {
            ("a binary word2vec file", "write it as text, with gensim's save_word2vec_format(binary=False)")
        }
        _ => return None,
    })
}

fn is_obj_line(line: &[&[u8]]) -> bool {
    matches!(line, [b"v", _, _, _, ..] | [b"vn", _, _, _] | [b"o" | b"g" | b"mtllib", ..])
}
