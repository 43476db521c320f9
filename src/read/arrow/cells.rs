//! Arrow's arrays as cells.

use std::ops::Range;

use arrow_array::cast::AsArray;
use arrow_array::types::*;
use arrow_array::{Array, GenericListArray, OffsetSizeTrait};
use arrow_schema::TimeUnit::{Microsecond, Millisecond, Nanosecond, Second};
use arrow_schema::{DataType, Field};

use crate::prelude::*;
use crate::read::columnar::Visitor;
use crate::table::{Cell, Content, NANOSECONDS_A_DAY, TableColumn, writable};

pub fn column(field: &Field) -> TableColumn {
    let (content, is_single) = content(field.data_type());
    let declared = (content != Content::Other).then(|| writable(field.data_type()));
    TableColumn { is_single, declared, ..TableColumn::new(field.name(), content) }
}

/// What a type holds, and whether `f32` holds that exactly.
fn content(kind: &DataType) -> (Content, bool) {
    use DataType::*;
    match kind {
        Null => (Content::Nothing, true),
        Boolean => (Content::Booleans, true),
        Int8 | Int16 | UInt8 | UInt16 | Float16 | Float32 => (Content::Numbers, true),
        Int32 | Int64 | UInt32 | UInt64 | Float64 | Decimal128(..) => (Content::Numbers, false),
        Utf8 | LargeUtf8 | Utf8View => (Content::Text, false),
        Date32 | Date64 | Timestamp(..) => (Content::Times, false),
        Duration(_) | Time32(_) | Time64(_) => (Content::Numbers, false),
        Dictionary(_, values) if !values.is_nested() => content(values),
        List(item) | LargeList(item) | FixedSizeList(item, _) => match content(item.data_type()) {
            (Content::Numbers | Content::Booleans, is_single) => (Content::Vectors(0), is_single),
            _ => (Content::Other, false),
        },
        _ => (Content::Other, false),
    }
}

type Getter<'a> = Box<dyn Fn(usize) -> Cell<'a> + 'a>;

/// Gives the cell at an index of an array that is not a list.
fn getter(array: &dyn Array) -> Getter<'_> {
    macro_rules! get {
        ($typed:expr, $value:ident => $cell:expr) => {{
            let typed = $typed;
            Box::new(move |at| {
                let $value = typed.value(at);
                if typed.is_null(at) { Cell::Missing } else { $cell }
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
        DataType::Date32 => get!(time Date32Type, NANOSECONDS_A_DAY),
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
            Box::new(move |at| if let Cell::Integer(key) = keys(at) { values(key as usize) } else { Cell::Missing })
        }
        _ => Box::new(|_| Cell::Missing),
    }
}

/// Gives the range of items in a row's list.
fn item_ranges<O: OffsetSizeTrait>(lists: &GenericListArray<O>) -> impl Fn(usize) -> Range<usize> {
    let starts = lists.value_offsets();
    |row| starts[row].as_usize()..starts[row + 1].as_usize()
}

fn visit_scalars(array: &dyn Array, visitor: Visitor) -> Result<()> {
    let get = getter(array);
    for row in 0..array.len() {
        if !visitor(get(row))? {
            break;
        }
    }
    Ok(())
}

pub fn visit(array: &dyn Array, visitor: Visitor, control: &Control) -> Result<()> {
    let (items, span): (&dyn Array, &dyn Fn(usize) -> Range<usize>) = match *array.data_type() {
        DataType::List(_) => (array.as_list::<i32>().values(), &item_ranges(array.as_list::<i32>())),
        DataType::LargeList(_) => (array.as_list::<i64>().values(), &item_ranges(array.as_list::<i64>())),
        DataType::FixedSizeList(_, width) => {
            (array.as_fixed_size_list().values(), &move |row| row * width as usize..(row + 1) * width as usize)
        }
        _ => return visit_scalars(array, visitor),
    };
    let get = getter(items);
    let mut values = Vec::new();
    let is_full = items.null_count() == 0;
    let singles = items.as_primitive_opt::<Float32Type>();
    let doubles = items.as_primitive_opt::<Float64Type>();
    for row in 0..array.len() {
        control.limits.check_shape(1, span(row).len())?;
        let cell = match (singles, doubles) {
            _ if array.is_null(row) => Cell::Missing,
            (Some(singles), _) if is_full => Cell::Singles(&singles.values()[span(row)]),
            (_, Some(doubles)) if is_full => Cell::Doubles(&doubles.values()[span(row)]),
            _ => {
                values.clear();
                values.extend(span(row).map(|at| get(at).number()));
                Cell::Doubles(&values)
            }
        };
        if !visitor(cell)? {
            break;
        }
    }
    Ok(())
}
