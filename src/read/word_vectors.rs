//! The text formats of GloVe and word2vec, with a word and its vector on each line. A word may be a quote, `#` or `NA`,
//! so the rules for CSV do not apply.

use super::columnar::{Columnar, ColumnarReader, Visitor};
use super::parsing::damaged;
use crate::prelude::*;
use crate::table::{
    Cell, Content, Role, Schema, TableColumn, TableOptions, TableReader, count_distinct, lease_name_table,
};

const CHUNK_ROWS: usize = 1024;
const SAMPLE_ROWS: usize = 50;

struct WordLines<'a> {
    lines: Buffer<&'a str>,
    width: usize,
}

/// Whether the options imply an ordinary table: they set a CSV dialect, or name a column other than `word` and
/// `vector`.
pub fn options_imply_table(options: &TableOptions) -> bool {
    let dialect = &options.dialect;
    let has_dialect = dialect.header.is_some() || dialect.delimiter.is_some() || dialect.decimal.is_some();
    has_dialect || options.column_names().any(|name| !["word", "vector"].contains(&name))
}

/// Returns `None` if the text does not look like word vectors.
pub fn open<'a>(text: &'a str, control: &Control) -> Result<Option<Box<dyn TableReader + 'a>>> {
    let lines = || text.lines().map(|line| line.trim_end_matches([' ', '\r'])).filter(|line| !line.is_empty());
    // word2vec begins with a line that holds the number of words and the vector length. GloVe has no header.
    let header = lines().next().and_then(|line| line.split_once(' '));
    let header = header.and_then(|(count, width)| Some((count.parse::<usize>().ok()?, width.parse::<usize>().ok()?)));
    let lines = || lines().skip(header.iter().count());
    let sample: Vec<&str> = lines().take(SAMPLE_ROWS).collect();
    let Some(width) = width_of(&sample, header.map(|(_, width)| width)) else { return Ok(None) };
    let count = lines().count();
    let format = if header.is_some() { "word2vec" } else { "glove" };
    if let Some((declared_count, _)) = header
        && declared_count != count
    {
        control.limits.check_shape(declared_count, width)?;
        let fault = format!("its first line announces {declared_count} words, but {count} follow");
        return Err(damaged(format, format!("{fault}; for a part of it, remove that line")));
    }
    let source = WordLines { lines: lines().collect_in(control)?, width };
    // If fewer than 90% of the words are distinct, they are more likely the labels of a table.
    let words = source.lines.iter().map(|line| line.split(' ').next());
    let _memory = lease_name_table(count, control)?;
    if header.is_none() && 10 * count_distinct(words) < 9 * count {
        return Ok(None);
    }
    let word = TableColumn { hint: Some(Role::Id), ..TableColumn::new("word", Content::Text) };
    let schema = Schema::named(format, vec![word, TableColumn::new("vector", Content::Vectors(width))]);
    ColumnarReader::open(schema, source, control).map(Some)
}

fn is_number(word: &str) -> bool {
    fast_float2::parse::<f64, _>(word).is_ok()
}

/// The vector length, if the lines look like word vectors. `declared_width` is the length in word2vec's header.
fn width_of(sample: &[&str], declared_width: Option<usize>) -> Option<usize> {
    let (first_word, first_numbers) = sample.first()?.split_once(' ')?;
    let width = first_numbers.split(' ').count();
    let fits = |line: &&str| line.split(' ').count() == width + 1 && line.split(' ').skip(1).all(is_number);
    let words = || sample.iter().filter_map(|line| line.split(' ').next());
    // R quotes the row names of a table, and a line of integers may be a table's header.
    let is_table =
        first_word.len() > 2 && first_word.starts_with('"') || !first_numbers.contains('.') || sample.len() < 3;
    let has_words =
        2 * words().filter(|word| word.contains(char::is_alphabetic) && !is_number(word)).count() > sample.len();
    let is_glove = declared_width.is_none() && has_words && !is_table && !first_word.contains('\t');
    (width > 1 && sample.iter().take(3).all(fits) && (declared_width == Some(width) || is_glove)).then_some(width)
}

impl Columnar for WordLines<'_> {
    fn chunks(&self) -> Vec<usize> {
        self.lines.chunks(CHUNK_ROWS).map(<[_]>::len).collect()
    }

    fn visit(&self, chunk: usize, column: usize, visitor: Visitor, _: &Control) -> Result<()> {
        let mut values = vec![0.0; self.width];
        for (row, line) in self.lines.iter().enumerate().skip(chunk * CHUNK_ROWS).take(CHUNK_ROWS) {
            // Split from the right, since a few of GloVe's words contain spaces.
            let mut tokens = line.rsplitn(self.width + 1, ' ');
            let mut read = |value: &mut f64| {
                let token = tokens.next()?;
                *value = if column == 0 { 0.0 } else { fast_float2::parse(token).ok()? };
                Some(())
            };
            let word = values.iter_mut().rev().try_for_each(&mut read).and_then(|()| tokens.next());
            let Some(word) = word.filter(|word| word.rsplit_once(' ').is_none_or(|(_, last)| !is_number(last))) else {
                let fault = format!("row {row} ({}) is not a word and {} numbers", quoted(line), self.width);
                refuse!(UnreadableBody, "the file of word vectors is damaged or cut short: {fault}");
            };
            if !visitor(if column == 0 { Cell::Text(word) } else { Cell::Doubles(&values) })? {
                break;
            }
        }
        Ok(())
    }
}
