//! A vector in a cell of text, as pgvector, PostgreSQL, Python, NumPy and PyTorch print it.

use crate::table::{boolean, count_distinct, is_numeric};

/// Replaces `out` by the numbers in `text`, or says why that is no vector. A null in it is NaN.
pub fn parse_vector(text: &str, out: &mut Vec<f64>) -> Result<(), &'static str> {
    const NO_VECTOR: &str = "it is not a list of numbers in brackets";
    out.clear();
    let text = text.trim();
    let called = ["array(", "np.array(", "tensor("].iter().find_map(|call| text.strip_prefix(call));
    let list = called.and_then(|call| call.get(..=call.find(']')?)).unwrap_or(text);
    let inside = match list.as_bytes() {
        [b'[', .., b']'] | [b'{', .., b'}'] => &list[1..list.len() - 1],
        // Without the space it may be an accountant's negative amount, as in (1,234).
        [b'(', .., b')'] if list.contains(", ") => &list[1..list.len() - 1],
        _ => return Err(NO_VECTOR),
    };
    let has_commas = inside.contains(',');
    let items = inside.split(|character: char| if has_commas { character == ',' } else { character.is_whitespace() });
    for item in items.map(str::trim).filter(|item| has_commas || !item.is_empty()) {
        let bare = item.strip_prefix("np.").and_then(|scalar| scalar.split_once('(')?.1.strip_suffix(')'));
        out.push(match fast_float2::parse(bare.unwrap_or(item)) {
            Ok(value) => value,
            Err(_) if matches!(item, "null" | "NULL" | "None") => f64::NAN,
            Err(_) if item.starts_with("...") && !out.is_empty() => {
                return Err("it was printed with `...` in place of most numbers; save Parquet, or lists by tolist()");
            }
            Err(_) => {
                out.clear();
                return Err(NO_VECTOR);
            }
        });
    }
    Ok(())
}

/// The length of the vector in `text`. One that was printed with `...` counts too, so that it is refused and
/// not taken for a label.
pub fn vector_width(text: &str) -> Option<usize> {
    let mut values = Vec::new();
    text.ends_with([']', '}', ')']).then(|| parse_vector(text, &mut values))?.ok();
    Some(values.len()).filter(|&width| width > 1)
}

/// Pairs or triples that repeat, such as `[0, 10]`, name bins or colours and are no features.
pub fn are_categories<'a>(cells: impl Iterator<Item = &'a str>) -> bool {
    let cells: Vec<&str> = cells.filter(|cell| !cell.is_empty()).collect();
    cells.first().is_some_and(|cell| matches!(vector_width(cell), Some(2 | 3)) && !cell.contains("..."))
        && 2 * count_distinct(&cells) <= cells.len()
}

/// Whether the cell is a number, a boolean or a vector, which a heading is not.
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
