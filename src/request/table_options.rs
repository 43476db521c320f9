//! The request parameters that control how a table is read.

use encoding_rs::Encoding;
use strum::VariantNames;

use super::params::{Kind, Parameter, Params, parameters};
use crate::prelude::*;
use crate::table::{Decimal, Delimiter, Dialect, FirstDatePart, Missing, TableOptions};

parameters! {
    group FOR_TABLES;
    LABEL_COLUMN "label_column" Kind::Text, "A table's column of labels, by name or by number from 0. With several, separated by commas, each combination is a class.";
    ID_COLUMN "id_column" Kind::Text, "A table's column of ids, by name or by number from 0.";
    TELEPORT_COLUMN "teleport_column" Kind::Text, "A table's column of teleport weights, by name or by number from 0.";
    COLUMNS "columns" Kind::List, "The columns to use as features, separated by commas. Default: the column of vectors if there is one, else all but keys and free text.";
    CATEGORICAL_COLUMNS "categorical_columns" Kind::List, "Columns to treat as categorical, such as numeric postcodes, separated by commas.";
    IGNORE_COLUMNS "ignore_columns" Kind::List, "Columns of a table to ignore, separated by commas.";
    INCLUDE "include" Kind::List, "Columns of a table to return unchanged in the answer or to store with the points, separated by commas. * means all columns, and also works for an array.";
    MISSING "missing" Kind::Choice(Missing::VARIANTS), "How to handle a row with a missing or non-finite feature. `keep` ranks it by its other features. `skip` drops it, and the other rows keep their row numbers. Default: keep for ordinary table columns, and error for arrays, vectors and 3D scans.";
    HEADER "header" Kind::Flag, "Whether a table's first row names its columns. Default: detected.";
    DELIMITER "delimiter" Kind::Choice(Delimiter::VARIANTS), "The delimiter between a table's cells. Default: detected.";
    DECIMAL "decimal" Kind::Choice(Decimal::VARIANTS), "A table's decimal mark; the other mark may then group thousands. Default: detected.";
    DATE_ORDER "date_order" Kind::Choice(FirstDatePart::VARIANTS), "Whether the day or the month comes first in a date such as 01/02/2024. Default: detected for each column.";
    ENCODING "encoding" Kind::Text, "A text file's encoding, such as windows-1251. Default: the declared charset, or detected.";
    SHEET "sheet" Kind::Text, "A workbook's sheet, by name or by number from 0. Default: the first.";
}

pub const ROLES: &[Parameter] = &[LABEL_COLUMN, ID_COLUMN];
pub const DIALECT: &[Parameter] = &[COLUMNS, IGNORE_COLUMNS, HEADER, DELIMITER, DECIMAL, DATE_ORDER, ENCODING, SHEET];
/// The options that do not apply to a plain array.
pub const ONLY_FOR_TABLES: &[Parameter] =
    &[LABEL_COLUMN, ID_COLUMN, TELEPORT_COLUMN, IGNORE_COLUMNS, HEADER, DELIMITER, DECIMAL, DATE_ORDER, SHEET];

pub fn read_table_options(params: &mut Params) -> Result<TableOptions> {
    let encoding = |label: String| {
        let allowed = "a WHATWG label, such as utf-8, windows-1251 or shift_jis";
        let unknown = || Code::InvalidOption.because(format!("`encoding` is {}; it must be {allowed}", quoted(&label)));
        encoding_named(&label).ok_or_else(unknown)
    };
    Ok(TableOptions {
        label_column: params.text(&LABEL_COLUMN)?,
        id_column: params.text(&ID_COLUMN)?,
        teleport_column: params.text(&TELEPORT_COLUMN)?,
        ignore_columns: params.text(&IGNORE_COLUMNS)?,
        columns: params.text(&COLUMNS)?,
        categorical_columns: params.text(&CATEGORICAL_COLUMNS)?,
        include: params.text(&INCLUDE)?,
        date_order: params.choice(&DATE_ORDER)?,
        dialect: Dialect {
            missing: params.choice(&MISSING)?,
            header: params.flag(&HEADER)?,
            delimiter: params.choice(&DELIMITER)?,
            decimal: params.choice(&DECIMAL)?,
            encoding: params.text(&ENCODING)?.map(encoding).transpose()?,
            sheet: params.text(&SHEET)?,
        },
        ..TableOptions::default()
    })
}

/// Looks up a WHATWG encoding label. Python's spellings, such as `latin-1` and `utf-8-sig`, are accepted too.
pub fn encoding_named(label: &str) -> Option<&'static Encoding> {
    let label = label.to_ascii_lowercase().replace("-sig", "").replace("cp932", "shift_jis").replace("cp949", "euc-kr");
    let spellings = [label.clone(), label.replace('_', "-"), label.replace(['-', '_'], "")];
    spellings.iter().find_map(|label| Encoding::for_label_no_replacement(label.as_bytes()))
}
