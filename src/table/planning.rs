//! Decides how each column of a table is read, and reads it so.

use super::column_roles::Missing;
use super::infer_kind::infer_kinds;
use super::kind::FeatureKind;
use super::level_names::LevelCollector;
use super::metadata::{can_be_carried, included_columns};
use super::options::TableOptions;
use super::presets::Presets;
use super::profile::ColumnProfiles;
use super::reader::{ReadPlan, Table, TableReader};
use super::roles::assign_roles;
use super::schema::{Content, Role, Schema};
use super::second_look::correct_inference;
use super::unreadable::{UnreadableCell, UnreadableCollector, refuse_unreadable, unreadable_warnings};
use crate::prelude::*;

/// Decides the role and the kind of each column, and which columns are carried along.
pub fn plan_reading(
    reader: &dyn TableReader,
    options: &TableOptions,
    presets: &Presets,
    warnings: &mut Vec<Warning>,
    control: &Control,
) -> Result<ReadPlan> {
    let schema = reader.schema();
    let mut profiles = ColumnProfiles::new(reader, control);
    let roles = assign_roles(&mut profiles, options, presets, warnings)?;
    check_types(schema, &roles)?;

    let kinds = if let Some(preset_kinds) = presets.kinds {
        let features = presets.feature_order.clone().unwrap_or_else(|| columns_with(&roles, Role::Feature).collect());
        let mut kinds = vec![FeatureKind::Number; roles.len()];
        for (column, &kind) in features.into_iter().zip(preset_kinds) {
            kinds[column] = kind;
        }
        kinds
    } else {
        infer_kinds(&mut profiles, &roles, options)?
    };

    let mut carried = included_columns(schema, &options.include, warnings)?;
    if options.include.is_none() && roles.contains(&Role::Feature) {
        carried.extend(presets.carried.iter().filter(|&&column| can_be_carried(schema, column)));
    }
    let missing = options.dialect.missing.or(schema.traits.is_scan.then_some(Missing::Error));
    Ok(ReadPlan { kinds, carried, ..ReadPlan::plain(roles, missing) })
}

/// Reads the table, and once more if its cells contradict what its first rows suggested. The `plan` is then corrected. Also
/// returns the unreadable cells of the rows that are not going to be skipped.
pub fn read_table<'a>(
    reader: &'a dyn TableReader,
    plan: &mut ReadPlan,
    options: &TableOptions,
    presets: &Presets,
    warnings: &mut Vec<Warning>,
    control: &Control,
) -> Result<(Table<'a>, Buffer<UnreadableCell>)> {
    let schema = reader.schema();
    let has_table_columns = has_table_columns(schema, &plan.roles);
    let read = |plan: &mut ReadPlan| -> Result<_> {
        let categorical = (0..plan.kinds.len()).filter(|&column| plan.kinds[column] == FeatureKind::Category);
        plan.levels = categorical.map(|column| (column, LevelCollector::new(control))).collect();
        plan.unreadable = has_table_columns.then(|| UnreadableCollector::new(control));
        let table = reader.read(plan, control)?;
        Ok((table, plan.unreadable.take().map(UnreadableCollector::finish).unwrap_or_default()))
    };
    let (mut table, mut unreadable) = read(plan)?;
    if has_table_columns
        && presets.kinds.is_none()
        && correct_inference(&table, &unreadable, (&mut plan.roles, &mut plan.kinds), options, warnings, control)?
    {
        drop((table, unreadable));
        (table, unreadable) = read(plan)?;
    }
    if !options.allows_unreadable || plan.missing == Some(Missing::Error) {
        refuse_unreadable(&mut unreadable, schema)?;
    }
    warnings.extend(unreadable_warnings(&unreadable, schema));
    Ok((table, if options.skips_missing() { Buffer::default() } else { unreadable }))
}

/// Whether the features are single columns, and neither vectors nor a scan's coordinates.
pub fn has_table_columns(schema: &Schema, roles: &[Role]) -> bool {
    let is_vector = |column: usize| matches!(schema.columns[column].content, Content::Vectors(_));
    !schema.traits.is_scan && !columns_with(roles, Role::Feature).any(is_vector)
}

/// Refuses to give a role to a column of bytes or nested values.
pub fn check_types(schema: &Schema, roles: &[Role]) -> Result<()> {
    for (column, role) in roles.iter().enumerate() {
        if !matches!(role, Role::Ignored | Role::Padding) && schema.columns[column].content == Content::Other {
            let advice = "convert it to numbers or text, or leave it out with `ignore_columns`";
            refuse!(InvalidData, "{} holds bytes or nested values; {advice}", schema.describe(column));
        }
    }
    Ok(())
}

pub fn columns_with(roles: &[Role], role: Role) -> impl Iterator<Item = usize> {
    (0..roles.len()).filter(move |&column| roles[column] == role)
}
