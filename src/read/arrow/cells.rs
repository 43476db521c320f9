//! Converts Arrow arrays to table cells.

use std::ops::Range;

use arrow_array::cast::AsArray;
use arrow_array::types::*;
use arrow_array::{Array, GenericListArray, GenericListViewArray, OffsetSizeTrait, RunArray};
use arrow_schema::TimeUnit::{Microsecond, Millisecond, Nanosecond, Second};
use arrow_schema::{DataType, Field};

use crate::prelude::*;
use crate::read::annotated::{Ticks, exact_decimal, uuid_text, wide_decimal, write_json_item};
use crate::read::columnar::Visitor;
use crate::read::spark;
use crate::table::{Cell, Content, NANOSECONDS_PER_DAY, TableColumn, writable};

/// Describes an Arrow field as a table column.
pub fn column(field: &Field) -> TableColumn {
    let is_uuid =
        field.extension_type_name() == Some("arrow.uuid") && *field.data_type() == DataType::FixedSizeBinary(16);
    let (content, is_single) = if is_uuid { (Content::Text, false) } else { content(field.data_type()) };
    let declared = (content != Content::Other).then(|| writable(field.data_type()));
    let is_ordered = field.dict_is_ordered() == Some(true);
    let mut column = TableColumn { is_single, declared, is_ordered, ..TableColumn::new(field.name(), content) };
    if content == Content::Numbers
        && let Some(ticks) = Ticks::of(field)
    {
        ticks.describe(&mut column);
    }
    column
}

/// The kind of content of an Arrow type, and whether `f32` represents all its values exactly. A vector's length is
/// given as 0, since it is not known yet.
fn content(kind: &DataType) -> (Content, bool) {
    use DataType::*;
    match kind {
        Null => (Content::Nothing, true),
        Boolean => (Content::Booleans, true),
        Int8 | Int16 | UInt8 | UInt16 | Float16 | Float32 => (Content::Numbers, true),
        Int32 | Int64 | UInt32 | UInt64 | Float64 => (Content::Numbers, false),
        Decimal32(..) | Decimal64(..) | Decimal128(..) | Decimal256(..) => (Content::Numbers, false),
        Utf8 | LargeUtf8 | Utf8View => (Content::Text, false),
        Date32 | Date64 | Timestamp(..) => (Content::Times, false),
        Duration(_) | Time32(_) | Time64(_) => (Content::Numbers, false),
        Dictionary(_, values) if !values.is_nested() => content(values),
        RunEndEncoded(_, values) if !values.data_type().is_nested() => content(values.data_type()),
        Struct(fields) if fields.iter().map(|field| field.name()).eq(spark::FIELDS) => (Content::Vectors(0), false),
        List(item) | LargeList(item) | ListView(item) | LargeListView(item) | FixedSizeList(item, _) => {
            match content(item.data_type()) {
                _ if matches!(item.data_type(), Struct(_)) => (Content::Other, false),
                (Content::Numbers | Content::Booleans | Content::Vectors(_), is_single) => {
                    (Content::Vectors(0), is_single)
                }
                _ => (Content::Other, false),
            }
        }
        _ => (Content::Other, false),
    }
}

type Getter<'a> = Box<dyn Fn(usize) -> Cell<'a> + 'a>;

/// Returns a function from an index to its cell, for an array of scalars.
fn getter(array: &dyn Array) -> Getter<'_> {
    macro_rules! get {
        ($typed:expr, $value:ident => $cell:expr) => {{
            let typed = $typed;
            Box::new(move |index| {
                let $value = typed.value(index);
                if typed.is_null(index) { Cell::Missing } else { $cell }
            })
        }};
        ($cell:ident $type:ty, $nanoseconds:expr) => {
            get!(array.as_primitive::<$type>(), ticks => Cell::$cell(ticks.into(), $nanoseconds))
        };
        ($variant:ident $type:ty) => {
            get!(array.as_primitive::<$type>(), value => Cell::$variant(value.into()))
        };
    }
    match *array.data_type() {
        DataType::Int8 => get!(Integer Int8Type),
        DataType::Int16 => get!(Integer Int16Type),
        DataType::Int32 => get!(Integer Int32Type),
        DataType::Int64 => get!(Integer Int64Type),
        DataType::UInt8 => get!(Integer UInt8Type),
        DataType::UInt16 => get!(Integer UInt16Type),
        DataType::UInt32 => get!(Integer UInt32Type),
        DataType::UInt64 => get!(Integer UInt64Type),
        DataType::Float16 => get!(Number Float16Type),
        DataType::Float32 => get!(Number Float32Type),
        DataType::Float64 => get!(Number Float64Type),
        DataType::Decimal128(_, scale) => {
            get!(array.as_primitive::<Decimal128Type>(), value => Cell::decimal(value, scale.into()))
        }
        DataType::Decimal32(_, scale) => {
            get!(array.as_primitive::<Decimal32Type>(), value => Cell::decimal(value.into(), scale.into()))
        }
        DataType::Decimal64(_, scale) => {
            get!(array.as_primitive::<Decimal64Type>(), value => Cell::decimal(value.into(), scale.into()))
        }
        DataType::Decimal256(_, scale) => {
            get!(array.as_primitive::<Decimal256Type>(), value => wide_decimal(&value.to_be_bytes(), scale.into()))
        }
        DataType::RunEndEncoded(ref ends, _) => match ends.data_type() {
            DataType::Int16 => run_getter(array.as_run::<Int16Type>()),
            DataType::Int32 => run_getter(array.as_run::<Int32Type>()),
            _ => run_getter(array.as_run::<Int64Type>()),
        },
        DataType::Date32 => get!(time Date32Type, NANOSECONDS_PER_DAY),
        DataType::Date64 => get!(time Date64Type, 1_000_000),
        DataType::Timestamp(Second, _) => get!(time TimestampSecondType, 1_000_000_000),
        DataType::Timestamp(Millisecond, _) => get!(time TimestampMillisecondType, 1_000_000),
        DataType::Timestamp(Microsecond, _) => get!(time TimestampMicrosecondType, 1_000),
        DataType::Timestamp(Nanosecond, _) => get!(time TimestampNanosecondType, 1),
        DataType::Duration(Second) => get!(duration DurationSecondType, 1_000_000_000),
        DataType::Duration(Millisecond) => get!(duration DurationMillisecondType, 1_000_000),
        DataType::Duration(Microsecond) => get!(duration DurationMicrosecondType, 1_000),
        DataType::Duration(Nanosecond) => get!(duration DurationNanosecondType, 1),
        DataType::Time32(Second) => get!(time_of_day Time32SecondType, 1_000_000_000),
        DataType::Time32(Millisecond) => get!(time_of_day Time32MillisecondType, 1_000_000),
        DataType::Time64(Microsecond) => get!(time_of_day Time64MicrosecondType, 1_000),
        DataType::Time64(Nanosecond) => get!(time_of_day Time64NanosecondType, 1),
        DataType::Boolean => get!(array.as_boolean(), value => Cell::Bool(value)),
        DataType::Utf8 => get!(array.as_string::<i32>(), text => Cell::Text(text)),
        DataType::LargeUtf8 => get!(array.as_string::<i64>(), text => Cell::Text(text)),
        DataType::Utf8View => get!(array.as_string_view(), text => Cell::Text(text)),
        DataType::Dictionary(..) => {
            let keys = getter(array.as_any_dictionary().keys());
            let values = getter(array.as_any_dictionary().values());
            Box::new(
                move |index| if let Cell::Integer(key) = keys(index) { values(key as usize) } else { Cell::Missing },
            )
        }
        _ => Box::new(|_| Cell::Missing),
    }
}

fn run_getter<R: RunEndIndexType>(runs: &RunArray<R>) -> Getter<'_> {
    let values = getter(runs.values());
    Box::new(move |index| values(runs.get_physical_index(index)))
}

/// The structure of an array of lists.
struct ListItems<'a> {
    /// The items of all lists.
    items: &'a dyn Array,
    /// The range of `items` that belongs to a row.
    range_of: Box<dyn Fn(usize) -> Range<usize> + 'a>,
}

fn list_items(array: &dyn Array) -> Option<ListItems<'_>> {
    fn of_lists<O: OffsetSizeTrait>(lists: &GenericListArray<O>) -> ListItems<'_> {
        let starts = lists.value_offsets();
        ListItems {
            items: lists.values(),
            range_of: Box::new(|row| starts[row].as_usize()..starts[row + 1].as_usize()),
        }
    }
    fn of_views<O: OffsetSizeTrait>(views: &GenericListViewArray<O>) -> ListItems<'_> {
        let start = |row: usize| views.value_offset(row).as_usize();
        ListItems {
            items: views.values(),
            range_of: Box::new(move |row| start(row)..start(row) + views.value_size(row).as_usize()),
        }
    }
    Some(match *array.data_type() {
        DataType::List(_) => of_lists(array.as_list::<i32>()),
        DataType::LargeList(_) => of_lists(array.as_list::<i64>()),
        DataType::ListView(_) => of_views(array.as_list_view::<i32>()),
        DataType::LargeListView(_) => of_views(array.as_list_view::<i64>()),
        DataType::FixedSizeList(_, width) => ListItems {
            items: array.as_fixed_size_list().values(),
            range_of: Box::new(move |row| row * width as usize..(row + 1) * width as usize),
        },
        _ => return None,
    })
}

/// Appends the numbers in a `range` of `items` to `out`. Nested lists are flattened.
fn flatten(items: &dyn Array, range: Range<usize>, out: &mut Vec<f64>, control: &Control) -> Result<()> {
    control.limits.check_shape(1, out.len() + range.len())?;
    let Some(ListItems { items: inner, range_of }) = list_items(items) else {
        let get = getter(items);
        out.extend(range.map(|index| get(index).number()));
        return Ok(());
    };
    for index in range {
        control.check()?;
        flatten(inner, range_of(index), out, control)?;
    }
    Ok(())
}

/// Appends the `range` of `items` to `text` as a JSON array. `written` counts the items of the whole cell.
fn write_json(
    items: &dyn Array,
    range: Range<usize>,
    text: &mut String,
    written: &mut usize,
    control: &Control,
) -> Result<()> {
    *written += range.len();
    control.limits.check_shape(1, *written)?;
    let inner = list_items(items);
    let get = getter(items);
    text.push('[');
    for index in range.clone() {
        if index > range.start {
            text.push(',');
        }
        match &inner {
            Some(inner) if items.is_valid(index) => {
                write_json(inner.items, (inner.range_of)(index), text, written, control)?
            }
            _ => write_json_item(get(index), *items.data_type() == DataType::Float32, text),
        }
    }
    text.push(']');
    Ok(())
}

/// Like [`visit`], but passes lists and 256-bit decimals exactly.
pub fn visit_exact(array: &dyn Array, visitor: Visitor, control: &Control) -> Result<()> {
    let lists = list_items(array);
    let decimals = array.as_primitive_opt::<Decimal256Type>();
    if lists.is_none() && decimals.is_none() {
        return visit(array, visitor, control);
    }
    let mut text = String::new();
    for row in 0..array.len() {
        text.clear();
        let cell = match (&lists, decimals) {
            (Some(lists), _) if array.is_valid(row) => {
                write_json(lists.items, (lists.range_of)(row), &mut text, &mut 0, control)?;
                Cell::Json(&text)
            }
            (_, Some(decimals)) if array.is_valid(row) => {
                exact_decimal(&decimals.value(row).to_be_bytes(), decimals.scale().into(), &mut text)
            }
            _ => Cell::Missing,
        };
        if !visitor(cell)? {
            break;
        }
    }
    Ok(())
}

/// Passes each row's cell to `visitor`. Lists of floats without nulls are borrowed, not copied.
pub fn visit(array: &dyn Array, visitor: Visitor, control: &Control) -> Result<()> {
    if let Some(vectors) = array.as_struct_opt() {
        let mut is_null = (0..array.len()).map(|row| array.is_null(row));
        let visitor = &mut |cell: Cell| visitor(if is_null.next() == Some(true) { Cell::Missing } else { cell });
        return spark::visit(|field, visitor| visit(vectors.column(field), visitor, control), visitor, control);
    }
    let lists = list_items(array);
    let full_items = lists.as_ref().map(|lists| lists.items).filter(|items| items.null_count() == 0);
    let singles = full_items.and_then(|items| items.as_primitive_opt::<Float32Type>());
    let doubles = full_items.and_then(|items| items.as_primitive_opt::<Float64Type>());
    let uuids = array.as_fixed_size_binary_opt();
    let get = getter(array);
    let mut values = Vec::new();
    for row in 0..array.len() {
        let text;
        let cell = match &lists {
            _ if array.is_null(row) => Cell::Missing,
            None if let Some(Ok(uuid)) = uuids.map(|uuids| uuids.value(row).try_into()) => {
                text = uuid_text(uuid);
                Cell::Text(&text)
            }
            None => get(row),
            Some(lists) if let Some(singles) = singles => Cell::Singles(&singles.values()[(lists.range_of)(row)]),
            Some(lists) if let Some(doubles) = doubles => Cell::Doubles(&doubles.values()[(lists.range_of)(row)]),
            Some(lists) => {
                values.clear();
                flatten(lists.items, (lists.range_of)(row), &mut values, control)?;
                Cell::Doubles(&values)
            }
        };
        if !visitor(cell)? {
            break;
        }
    }
    Ok(())
}
