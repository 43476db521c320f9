//! Writes a column chunk with a given dictionary. Readers take the order of a category's levels from the dictionary page, and
//! the library's own encoder would list them as they first occur.

use bytes::Bytes;
use parquet::basic::Encoding;
use parquet::column::page::{CompressedPage, Page, PageWriter};
use parquet::column::writer::ColumnCloseResult;
use parquet::errors::Result;
use parquet::file::metadata::ColumnChunkMetaData;
use parquet::file::writer::{SerializedPageWriter, TrackedWrite};
use parquet::schema::types::ColumnDescPtr;

/// The maximum number of levels, whose keys are written in 16 bits. Every row group repeats them all.
pub const MAX_DICTIONARY_LEVELS: usize = 1 << 14;
const KEY_BITS: u8 = 16;

/// Encodes the `keys` of one row group. Returns the uncompressed chunk, and what the file's footer says of it.
pub fn encode_chunk(
    column: ColumnDescPtr,
    levels: &[&str],
    keys: &[Option<i32>],
) -> Result<(Bytes, ColumnCloseResult)> {
    let mut dictionary = Vec::new();
    for level in levels {
        dictionary.extend((level.len() as u32).to_le_bytes());
        dictionary.extend(level.as_bytes());
    }
    let definitions = run_lengths(&keys.iter().map(|key| [u8::from(key.is_some())]).collect::<Vec<_>>());
    let indices = run_lengths(&keys.iter().flatten().map(|&key| (key as u16).to_le_bytes()).collect::<Vec<_>>());
    let data = [&(definitions.len() as u32).to_le_bytes()[..], &definitions, &[KEY_BITS], &indices].concat();

    let mut chunk = TrackedWrite::new(Vec::new());
    let mut writer = SerializedPageWriter::new(&mut chunk);
    let mut write = |page: Page| {
        let size = page.buffer().len();
        writer.write_page(CompressedPage::new(page, size))
    };
    write(Page::DictionaryPage {
        buf: dictionary.into(),
        num_values: levels.len() as u32,
        encoding: Encoding::PLAIN,
        is_sorted: false,
    })?;
    let data_page = write(Page::DataPage {
        buf: data.into(),
        num_values: keys.len() as u32,
        encoding: Encoding::RLE_DICTIONARY,
        def_level_encoding: Encoding::RLE,
        rep_level_encoding: Encoding::RLE,
        statistics: None,
    })?;
    let chunk = Bytes::from(chunk.into_inner()?);
    let metadata = ColumnChunkMetaData::builder(column)
        .set_encodings(vec![Encoding::PLAIN, Encoding::RLE, Encoding::RLE_DICTIONARY])
        .set_num_values(keys.len() as i64)
        .set_total_compressed_size(chunk.len() as i64)
        .set_total_uncompressed_size(chunk.len() as i64)
        .set_dictionary_page_offset(Some(0))
        .set_data_page_offset(data_page.offset as i64)
        .build()?;
    let (bytes_written, rows_written) = (chunk.len() as u64, keys.len() as u64);
    Ok((
        chunk,
        ColumnCloseResult {
            bytes_written,
            rows_written,
            metadata,
            bloom_filter: None,
            column_index: None,
            offset_index: None,
        },
    ))
}

/// Parquet's run-length encoding. A run's header is twice its length, which takes one byte up to a length of 63.
fn run_lengths<const BYTES: usize>(values: &[[u8; BYTES]]) -> Vec<u8> {
    let runs = values.chunk_by(PartialEq::eq).flat_map(|run| run.chunks(63));
    runs.flat_map(|run| [2 * run.len() as u8].into_iter().chain(run[0])).collect()
}
