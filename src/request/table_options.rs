//! How a table is to be read.

use strum::VariantNames;

use super::data::{IDS, LABELS};
use super::fields::Fields;
use super::parameter::{Kind, Parameter, parameters};
use crate::error::Result;
use crate::read::table::{Decimal, Delimiter, TableOptions};

parameters! {
    LABEL_COLUMN "label_column" Kind::Text, "A table's column of labels, by name or by number from 0.";
    ID_COLUMN "id_column" Kind::Text, "A table's column of ids, by name or by number from 0.";
    TELEPORT_COLUMN "teleport_column" Kind::Text, "A table's column of teleport weights, by name or by number from 0.";
    IGNORE_COLUMNS "ignore_columns" Kind::List, "Columns of a table to leave out, separated by commas.";
    HEADER "header" Kind::Flag, "Whether a table's first row names its columns. Default: detected.";
    DELIMITER "delimiter" Kind::Choice(Delimiter::VARIANTS), "What separates a table's cells. Default: detected.";
    DECIMAL "decimal" Kind::Choice(Decimal::VARIANTS), "A table's decimal mark; the other mark may then group thousands. Default: detected.";
}

pub const COLUMNS: &[Parameter] = &[LABEL_COLUMN, ID_COLUMN];
pub const DIALECT: &[Parameter] = &[IGNORE_COLUMNS, HEADER, DELIMITER, DECIMAL];
pub const FOR_TABLES: &[Parameter] =
    &[LABEL_COLUMN, ID_COLUMN, TELEPORT_COLUMN, IGNORE_COLUMNS, HEADER, DELIMITER, DECIMAL];

pub fn read_table_options(fields: &mut Fields) -> Result<TableOptions> {
    let wants = |parameter| fields.accepts(parameter) && !fields.has(parameter);
    Ok(TableOptions {
        wants_labels: wants(&LABELS),
        wants_ids: wants(&IDS),
        label_column: fields.text(&LABEL_COLUMN)?,
        id_column: fields.text(&ID_COLUMN)?,
        teleport_column: fields.text(&TELEPORT_COLUMN)?,
        ignore_columns: fields.text(&IGNORE_COLUMNS)?,
        header: fields.flag(&HEADER)?,
        delimiter: fields.choice(&DELIMITER)?,
        decimal: fields.choice(&DECIMAL)?,
    })
}
