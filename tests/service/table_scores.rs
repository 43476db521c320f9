//! A table's scores, outlyingness and outlier flags are those of the formulas in docs/method.md.

use crate::support::Server;
use crate::support::clouds::{gaussian, uniform};
use crate::support::density_oracle::{Expected, coordinates};
use crate::support::orders::csv;
use crate::support::table_oracle::{self, Table};

/// With 25 rows the terms for small classes apply, with 100 each row is a cell of the bulk, and with 300 they
/// share cells.
const SIZES: [usize; 3] = [25, 100, 300];

/// The product rounds coordinates and distances to `f32`.
const TOLERANCE: f64 = 1e-4;

/// The rows of [`sales`] that have a wrong entry.
const EXTREME_VALUE: usize = 0;
const OFF_THE_TREND: usize = 1;

/// A table with categories of four and of two levels, and four numbers: one that depends on a category, a skewed one,
/// one that follows the first closely, and one that is mostly 0.
fn sales(count: usize) -> Table {
    let (normal, choices) = (gaussian(count, 4, 1), uniform(count, 2, 2));
    let region = |row: usize| (4.0 * choices[row][0]) as usize;
    let number = |value: &dyn Fn(usize, &[f64]) -> f64| (0..count).map(|row| value(row, &normal[row])).collect();
    let mut numbers: Vec<Vec<f64>> = vec![
        number(&|row, z| z[0] + region(row) as f64),
        number(&|_, z| (z[0] + z[1]).exp()),
        number(&|_, z| 3.0 * z[0] + 0.3 * z[2]),
        number(&|_, z| (z[3] - 0.8).max(0.0)),
    ];
    numbers[0][EXTREME_VALUE] = 400.0;
    numbers[0][OFF_THE_TREND] = region(OFF_THE_TREND) as f64 + 2.0;
    numbers[2][OFF_THE_TREND] = -6.0;
    let categories = vec![
        (0..count).map(|row| ["north", "east", "south", "west"][region(row)]).collect(),
        choices.iter().map(|choice| if choice[1] < 0.3 { "web" } else { "shop" }).collect(),
    ];
    Table { categories, numbers, labels: vec![0; count] }
}

/// Divides the rows into two classes that differ in the first number, and gives four rows the other class's label.
fn with_labels(mut table: Table) -> Table {
    for (row, label) in table.labels.iter_mut().enumerate() {
        table.numbers[0][row] += 12.0 * (row % 2) as f64;
        *label = if (2..6).contains(&row) { 1 - row % 2 } else { row % 2 };
    }
    table
}

/// Leaves out some values of two numbers. Row 5 lacks both.
fn with_missing_numbers(mut table: Table) -> Table {
    for (column, step) in [(0, 17), (2, 13)] {
        for value in table.numbers[column].iter_mut().skip(5).step_by(step) {
            *value = f64::NAN;
        }
    }
    table
}

fn to_csv(table: &Table) -> String {
    let is_labelled = table.labels.iter().any(|&label| label > 0);
    let mut header =
        [&["region", "channel"][..table.categories.len()], &["a", "b", "c", "d"][..table.numbers.len()]].concat();
    if is_labelled {
        header.push("label");
    }
    let line = |row: usize| {
        let mut cells: Vec<String> = table.categories.iter().map(|column| column[row].to_owned()).collect();
        for value in coordinates(&table.numbers, row) {
            cells.push(if value.is_nan() { String::new() } else { value.to_string() });
        }
        if is_labelled {
            cells.push(format!("class {}", table.labels[row]));
        }
        cells.join(",")
    };
    csv(&header.join(","), (0..table.labels.len()).map(line))
}

#[track_caller]
fn assert_follows_the_formulas(server: &Server, table: &Table) -> Expected {
    let query = if table.categories.is_empty() { "" } else { "categorical_columns=region,channel" };
    let expected = table_oracle::rank(table);
    expected.assert_matches(&server.upload(query, to_csv(table)).ok(), TOLERANCE);
    expected
}

#[test]
fn a_single_number_is_scaled_and_not_whitened() {
    let (server, table) = (Server::start(), sales(100));
    for number in &table.numbers[..2] {
        assert_follows_the_formulas(
            &server,
            &Table { categories: vec![], numbers: vec![number.clone()], ..table.clone() },
        );
    }
}

#[test]
fn symmetric_skewed_and_mostly_zero_numbers_follow_the_formulas() {
    let server = Server::start();
    for count in SIZES {
        let expected = assert_follows_the_formulas(&server, &Table { categories: vec![], ..sales(count) });
        // The threshold is stricter in a small class.
        assert!(count < 100 || expected.outliers().contains(&EXTREME_VALUE), "{count}");
    }
}

#[test]
fn numbers_with_categories_follow_the_formulas() {
    let server = Server::start();
    for count in SIZES {
        let outliers = assert_follows_the_formulas(&server, &sales(count)).outliers();
        assert!(outliers.contains(&EXTREME_VALUE) && (count < 300 || outliers.contains(&OFF_THE_TREND)), "{count}");
    }
}

#[test]
fn labelled_rows_follow_the_formulas() {
    let server = Server::start();
    for count in SIZES {
        assert_follows_the_formulas(&server, &with_labels(sales(count)));
        assert_follows_the_formulas(&server, &with_labels(Table { categories: vec![], ..sales(count) }));
    }
}

#[test]
fn missing_numbers_follow_the_formulas() {
    let server = Server::start();
    for count in SIZES {
        assert_follows_the_formulas(&server, &with_missing_numbers(sales(count)));
        assert_follows_the_formulas(&server, &with_missing_numbers(with_labels(sales(count))));
    }
}

#[test]
fn missing_levels_follow_the_formulas() {
    let (server, mut table) = (Server::start(), sales(100));
    for row in [7, 26, 45] {
        table.categories[0][row] = "";
        table.categories[1][2 * row] = "";
    }
    assert_follows_the_formulas(&server, &table);
}
