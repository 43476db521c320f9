//! Parses a vector from a text cell, in the forms that pgvector, PostgreSQL, Python, NumPy and PyTorch print.

use crate::table::{boolean, count_distinct, is_numeric};

/// Replaces the contents of `out` by the numbers in `text`, or returns the reason why it is not a vector. A null item
/// becomes NaN.
pub fn parse_vector(text: &str, out: &mut Vec<f64>) -> Result<(), &'static str> {
    const NOT_A_VECTOR: &str = "it is not a list of numbers in brackets";
    out.clear();
    let text = text.trim();
    let call_arguments = ["array(", "np.array(", "tensor("].iter().find_map(|call| text.strip_prefix(call));
    let list = call_arguments.and_then(|call| call.get(..=call.find(']')?)).unwrap_or(text);
    let inside = match list.as_bytes() {
        [b'[', .., b']'] | [b'{', .., b'}'] => &list[1..list.len() - 1],
        // The space is required, since `(1,234)` is a negative amount in accounting notation.
        [b'(', .., b')'] if list.contains(", ") => &list[1..list.len() - 1],
        _ => return Err(NOT_A_VECTOR),
    };
    let has_commas = inside.contains(',');
    let items = inside.split(|character: char| if has_commas { character == ',' } else { character.is_whitespace() });
    for item in items.map(str::trim).filter(|item| has_commas || !item.is_empty()) {
        // NumPy 2 prints a scalar as `np.float32(1.0)`.
        let call = item.strip_prefix("np.").and_then(|scalar| scalar.split_once('('));
        let argument = call.and_then(|(_, rest)| rest.strip_suffix(')'));
        out.push(match fast_float2::parse(argument.unwrap_or(item)) {
            Ok(value) => value,
            Err(_) if matches!(item, "null" | "NULL" | "None") => f64::NAN,
            Err(_) if item.starts_with("...") && !out.is_empty() => {
                return Err("it was printed with `...` in place of most numbers; save Parquet, or lists by tolist()");
            }
            Err(_) => {
                out.clear();
                return Err(NOT_A_VECTOR);
            }
        });
    }
    Ok(())
}

/// The length of the vector in `text`, if it has at least two numbers. A vector that was abbreviated with `...` counts
/// too, so that it is later refused instead of being taken for a label.
pub fn vector_width(text: &str) -> Option<usize> {
    let mut values = Vec::new();
    if !text.ends_with([']', '}', ')']) {
        return None;
    }
    // On an error `values` is empty, or holds the numbers before the `...`.
    let _ = parse_vector(text, &mut values);
    (values.len() > 1).then_some(values.len())
}

/// Whether the cells are pairs or triples of which at most half are distinct. Those name bins or colours, such as `[0,
/// 10]`, and are read as categories instead of vectors.
pub fn are_categories<'a>(cells: impl Iterator<Item = &'a str>) -> bool {
    let cells: Vec<&str> = cells.filter(|cell| !cell.is_empty()).collect();
    cells.first().is_some_and(|cell| matches!(vector_width(cell), Some(2 | 3)) && !cell.contains("..."))
        && 2 * count_distinct(&cells) <= cells.len()
}

/// Whether the cell is a number, a boolean or a vector, and so is unlikely to be a column heading.
pub fn is_value(cell: &str) -> bool {
    is_numeric(cell) || boolean(cell).is_some() || vector_width(cell).is_some()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_of_printing_a_vector_reads_alike() {
        let mut values = Vec::new();
        for text in [
            "[1,-2.5,300]",
            "{1,-2.5,300}",
            "(1.0, -2.5, 300.0)",
            "[ 1.0e+00 -2.5e+00\n  3.0e+02]",
            "array([  1. ,  -2.5, 300. ], dtype=float32)",
            "[np.float32(1.0), np.float32(-2.5), np.float64(300.0)]",
            "tensor([  1.0000,  -2.5000, 300.0000])",
        ] {
            parse_vector(text, &mut values).unwrap();
            assert_eq!(values, [1.0, -2.5, 300.0], "{text}");
        }
        for text in ["(1,234)", "[mm]", "[1]", "[1,,2]", "[1, 2, three]", "[[1,2],[3,4]]", "]", "array()"] {
            assert_eq!(vector_width(text), None, "{text}");
        }
        assert!(parse_vector("[1. 2. 3. ... 7. 8. 9.]", &mut values).unwrap_err().contains("..."));
    }
}
