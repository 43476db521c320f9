//! How a table is to be read.

use encoding_rs::Encoding;
use strum::VariantNames;

use super::data::{IDS, LABELS};
use super::fields::Fields;
use super::parameter::{Kind, Parameter, parameters};
use crate::error::{Code, Result, quoted};
use crate::read::table::{Decimal, Delimiter, Missing, TableOptions};

parameters! {
    LABEL_COLUMN "label_column" Kind::Text, "A table's column of labels, by name or by number from 0.";
    ID_COLUMN "id_column" Kind::Text, "A table's column of ids, by name or by number from 0.";
    TELEPORT_COLUMN "teleport_column" Kind::Text, "A table's column of teleport weights, by name or by number from 0.";
    COLUMNS "columns" Kind::List, "Use only these columns as features, separated by commas. Default: the column of vectors if there is one, else all numbers.";
    IGNORE_COLUMNS "ignore_columns" Kind::List, "Columns of a table to leave out, separated by commas.";
    MISSING "missing" Kind::Choice(Missing::VARIANTS), "`skip` leaves out the rows with an empty or non-finite feature; the others keep their row numbers. Default: error.";
    HEADER "header" Kind::Flag, "Whether a table's first row names its columns. Default: detected.";
    DELIMITER "delimiter" Kind::Choice(Delimiter::VARIANTS), "What separates a table's cells. Default: detected.";
    DECIMAL "decimal" Kind::Choice(Decimal::VARIANTS), "A table's decimal mark; the other mark may then group thousands. Default: detected.";
    ENCODING "encoding" Kind::Text, "A text file's encoding, such as windows-1251. Default: the declared charset, or detected.";
    SHEET "sheet" Kind::Text, "A workbook's sheet, by name or by number from 0. Default: the first.";
    OTHER_CELLS "other_cells" Kind::Flag, "Also give all cells of the columns that are left out. Default: false.";
}

pub const ROLES: &[Parameter] = &[LABEL_COLUMN, ID_COLUMN];
pub const DIALECT: &[Parameter] = &[COLUMNS, IGNORE_COLUMNS, HEADER, DELIMITER, DECIMAL, ENCODING, SHEET];
/// Those that have no use for a plain array.
pub const ONLY_FOR_TABLES: &[Parameter] =
    &[LABEL_COLUMN, ID_COLUMN, TELEPORT_COLUMN, IGNORE_COLUMNS, HEADER, DELIMITER, DECIMAL, SHEET];
pub const FOR_TABLES: &[Parameter] = &[
    LABEL_COLUMN,
    ID_COLUMN,
    TELEPORT_COLUMN,
    COLUMNS,
    IGNORE_COLUMNS,
    MISSING,
    HEADER,
    DELIMITER,
    DECIMAL,
    ENCODING,
    SHEET,
];

/// Moves those that are among the fields into `fields.table`.
pub fn read_table_options(fields: &mut Fields) -> Result<()> {
    let wants = |parameter| fields.accepts(parameter) && !fields.has(parameter);
    let unknown = |label: &str| {
        Code::InvalidOption.because(format!(
            "`encoding` is {}; it must be a WHATWG label, such as utf-8, windows-1251 or shift_jis",
            quoted(label)
        ))
    };
    let (wants_labels, wants_ids, earlier) = (wants(&LABELS), wants(&IDS), std::mem::take(&mut fields.table));
    fields.table = TableOptions {
        wants_labels,
        wants_ids,
        label_column: fields.text(&LABEL_COLUMN)?,
        id_column: fields.text(&ID_COLUMN)?,
        teleport_column: fields.text(&TELEPORT_COLUMN)?,
        ignore_columns: fields.text(&IGNORE_COLUMNS)?,
        columns: fields.text(&COLUMNS)?,
        missing: fields.choice(&MISSING)?,
        header: fields.flag(&HEADER)?,
        delimiter: fields.choice(&DELIMITER)?,
        decimal: fields.choice(&DECIMAL)?,
        encoding: fields
            .text(&ENCODING)?
            .map(|label| encoding_named(&label).ok_or_else(|| unknown(&label)))
            .transpose()?,
        sheet: fields.text(&SHEET)?,
        ..earlier
    };
    Ok(())
}

/// Python's spellings, such as `latin-1` and `utf-8-sig`, count too.
pub fn encoding_named(label: &str) -> Option<&'static Encoding> {
    let label = label.to_ascii_lowercase().replace("-sig", "").replace("cp932", "shift_jis").replace("cp949", "euc-kr");
    let spellings = [label.clone(), label.replace('_', "-"), label.replace(['-', '_'], "")];
    spellings.iter().find_map(|label| Encoding::for_label_no_replacement(label.as_bytes()))
}

/// The options that a dataset remembers, by name.
pub fn dialect_of(options: &TableOptions) -> Vec<(String, String)> {
    let all = [
        (MISSING, options.missing.map(<&str>::from)),
        (HEADER, options.header.map(|header| if header { "true" } else { "false" })),
        (DELIMITER, options.delimiter.map(<&str>::from)),
        (DECIMAL, options.decimal.map(<&str>::from)),
        (ENCODING, options.encoding.or(options.charset).map(Encoding::name)),
        (SHEET, options.sheet.as_deref()),
    ];
    all.into_iter().filter_map(|(parameter, value)| Some((parameter.name.into(), value?.into()))).collect()
}

/// `options`, with what the dataset remembers where they are silent: first all of it, then less its punctuation.
/// The sheet is left to the workbook's reader, which knows whether there is such a one.
pub fn with_remembered_dialect(options: &TableOptions) -> Vec<TableOptions> {
    let known = |parameter: Parameter| options.remembered.option(parameter.name);
    let unpunctuated = TableOptions {
        missing: options.missing.or_else(|| known(MISSING)?.parse().ok()),
        charset: options.charset.or_else(|| encoding_named(known(ENCODING)?)),
        ..options.clone()
    };
    let whole = TableOptions {
        header: options.header.or_else(|| known(HEADER)?.parse().ok()),
        delimiter: options.delimiter.or_else(|| known(DELIMITER)?.parse().ok()),
        decimal: options.decimal.or_else(|| known(DECIMAL)?.parse().ok()),
        is_decimal_remembered: options.decimal.is_none(),
        ..unpunctuated.clone()
    };
    let knows_any =
        |parameters: &[Parameter]| parameters.iter().any(|own| options.remembered.option(own.name).is_some());
    let attempts = [(knows_any(&[HEADER, DELIMITER, DECIMAL]), whole), (knows_any(&[MISSING, ENCODING]), unpunctuated)];
    attempts.into_iter().filter_map(|(differs, options)| differs.then_some(options)).collect()
}
