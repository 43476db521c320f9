//! Recognises common file formats that cannot be read, so that the error can name the format and say how to convert it.

use crate::prelude::*;

const EMBED: &str = "send one vector for each: its pixels, or better its embedding, as .npy or Parquet";
const TO_PLY: &str = "save it as PLY, for example with open3d.io.write_point_cloud or MeshLab";
const RECOMPRESS: &str = "unpack it, or use gzip or zstd";
const UNPACK: &str = "unpack it, and send the file in it";

/// A format that is recognised by any one of several byte strings at a fixed offset.
struct Signature {
    offset: usize,
    magics: &'static [&'static [u8]],
    name: &'static str,
    advice: &'static str,
}

const fn magic(offset: usize, magics: &'static [&'static [u8]], name: &'static str, advice: &'static str) -> Signature {
    Signature { offset, magics, name, advice }
}

/// A binary format that is not listed here is still refused, since it is not text.
#[rustfmt::skip]
const SIGNATURES: &[Signature] = &[
    magic(0, &[b"\x89HDF"], "an HDF5 file", "load the array with h5py, and write it with numpy.save"),
    magic(10, &[b" MAT-file"], "a MATLAB file", "load it with scipy.io.loadmat, and write it with numpy.save"),
    magic(4, &[b"\0\0\0\0{"], "a safetensors file",
        "load it with safetensors.numpy.load_file, and write it with numpy.save"),
    magic(0, &[b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"], "a Python pickle",
        "load it in Python, and write it with numpy.save or to_parquet"),
    magic(0, &[b"\xD0\xCF\x11\xE0"], "an .xls or an encrypted workbook", "save it as .xlsx or CSV"),
    magic(4, &[b"1AY&SY"], "bzip2 data", RECOMPRESS),
    magic(0, &[b"\xFD7zXZ\0"], "xz data", RECOMPRESS),
    magic(0, &[b"7z\xBC\xAF", b"Rar!\x1A"], "a 7z, RAR or tar archive", UNPACK),
    magic(257, &[b"ustar\0", b"ustar  \0"], "a 7z, RAR or tar archive", UNPACK),
    magic(0, &[b"\x89PNG"], "a PNG image", EMBED),
    magic(0, &[b"\xFF\xD8\xFF"], "a JPEG image", EMBED),
    magic(0, &[b"%PDF-"], "a PDF document", "send its table as CSV"),
    magic(0, &[b"SQLite format 3\0"], "an SQLite database", "export the table with sqlite3 -header -csv"),
    magic(0, &[b"%%MatrixMarket"], "a Matrix Market file",
        "load it with scipy.io.mmread, and write it with numpy.save"),
    magic(0, &[b"version https://git-lfs"], "a Git LFS pointer", "fetch the file itself with git lfs pull"),
    magic(0, &[b"\xFF\xFE\0\0", b"\0\0\xFE\xFF"], "UTF-32 text", "save it as UTF-8"),
];

/// Returns an error if `content` is in a format that is recognised but cannot be read.
pub fn refuse_foreign(content: &[u8]) -> Result<()> {
    let matches = |signature: &&Signature| {
        let rest = content.get(signature.offset..).unwrap_or_default();
        signature.magics.iter().any(|magic| rest.starts_with(magic))
    };
    let by_signature = SIGNATURES.iter().find(matches).map(|signature| (signature.name, signature.advice));
    match by_signature.or_else(|| recognise_text(content)) {
        Some((name, advice)) => refuse!(UnsupportedMediaType, "this is {name}, which is not read; {advice}"),
        None => Ok(()),
    }
}

/// Returns the name and advice for a text format that has no signature and could be misread as a table.
fn recognise_text(content: &[u8]) -> Option<(&'static str, &'static str)> {
    const SAMPLE_BYTES: usize = 1 << 14;
    const SAMPLE_LINES: usize = 40;
    let sample = String::from_utf8_lossy(&content[..content.len().min(SAMPLE_BYTES)]);
    let lines = sample.trim_start_matches('\u{feff}').lines();
    let lines = lines.filter(|line| !line.starts_with('#') && !line.trim_ascii().is_empty()).take(SAMPLE_LINES);
    let lines: Vec<Vec<&str>> = lines.map(|line| line.split_ascii_whitespace().collect()).collect();
    let count_lines = |keywords: &[&str]| lines.iter().filter(|words| keywords.contains(&words[0])).count();
    let is_integer = |word: &&str| word.bytes().all(|byte| byte.is_ascii_digit());
    let obj_lines = count_lines(&["v", "vn", "vt", "f", "o", "g", "s", "l", "mtllib", "usemtl"]);
    let has_vertex = lines.iter().any(|words| matches!(words[..], ["v", _, _, _, ..]));
    // The last line of the sample may be incomplete.
    let is_obj = has_vertex && obj_lines > 2 && obj_lines + 1 >= lines.len();
    let is_pcd = count_lines(&["FIELDS"]) == 1 && count_lines(&["SIZE", "TYPE", "WIDTH", "POINTS", "DATA"]) >= 3;
    Some(match &lines.first()?[..] {
        _ if is_svmlight(&lines, content.len() > SAMPLE_BYTES) => (
            "an svmlight file",
            "load it with sklearn.datasets.load_svmlight_file, and write toarray() with numpy.save",
        ),
        _ if is_pcd => ("a PCD point cloud", TO_PLY),
        ["v", _, _, _, ..] | ["vn", _, _, _] | ["o" | "g" | "mtllib", ..] if is_obj => ("an OBJ mesh", TO_PLY),
        ["OFF" | "COFF" | "NOFF" | "CNOFF", counts @ ..] if counts.iter().all(is_integer) => ("an OFF mesh", TO_PLY),
        // Some writers put no space before the first count.
        [first, faces, edges]
            if let Some(vertices) = first.strip_prefix("OFF")
                && [vertices, faces, edges].iter().all(is_integer) =>
        {
            ("an OFF mesh", TO_PLY)
        }
        ["P1" | "P2" | "P3"] if lines.get(1).is_some_and(|size| size.len() == 2) => ("a Netpbm image", EMBED),
        ["solid", ..] if count_lines(&["facet"]) > 0 => ("an STL mesh", TO_PLY),
        [first, ..] if first.eq_ignore_ascii_case("@relation") => {
            ("an ARFF file", "load it with scipy.io.arff, and save it as CSV")
        }
        [first, ..] if ["<?xml", "<!DOCTYPE", "<!doctype", "<html"].iter().any(|tag| first.starts_with(tag)) => {
            ("an XML or HTML page", "if it came from a download, fetch the raw file; else save its table as CSV")
        }
        _ => return None,
    })
}

/// Whether each of the `lines` is a label, or several with commas, followed by `index:value` pairs. A table of a number and
/// times of day has that form too, so one pair must not look like a time. The last word may be incomplete if `is_cut`.
fn is_svmlight(lines: &[Vec<&str>], is_cut: bool) -> bool {
    let is_number = |text: &str| text.parse::<f64>().is_ok();
    let is_minutes = |text: &str| matches!(text.as_bytes(), [b'0'..=b'5', b'0'..=b'9'] | [b'0'..=b'5', _, b'.', ..]);
    let mut has_feature = false;
    for (number, words) in lines.iter().enumerate() {
        let complete = &words[..words.len() - usize::from(is_cut && number + 1 == lines.len())];
        for (position, word) in complete.iter().take_while(|word| !word.starts_with('#')).enumerate() {
            match word.split_once(':') {
                None if position == 0 && word.split(',').all(is_number) => {}
                Some((index, value)) if (index == "qid" || index.parse::<u64>().is_ok()) && is_number(value) => {
                    has_feature |= !is_minutes(value);
                }
                _ => return false,
            }
        }
    }
    has_feature
}
