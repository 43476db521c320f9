//! A table of orders with columns of every kind, and three wrong entries.

use super::clouds::gaussian;

pub fn csv(header: &str, rows: impl IntoIterator<Item = String>) -> String {
    rows.into_iter().fold(format!("{header}\n"), |text, row| text + &row + "\n")
}

/// An order's total follows from its product and quantity. The last three have a wrong total, quantity and weight.
pub fn orders(date: impl Fn(usize, usize) -> String) -> Vec<[String; 7]> {
    let products = [("nut", 0.4, 0.01), ("pump", 90.0, 6.0), ("valve", 12.0, 0.7), ("hose", 5.0, 1.5)];
    let order = |(row, z): (usize, &Vec<f64>)| {
        let (product, price, weight) = products[row % 4];
        let quantity = (2.5 + 0.6 * z[0]).exp().round();
        let slip = |wrong_row, factor| if row == wrong_row { factor } else { 1.0 };
        [
            date(1 + row * 7 % 12, 1 + row * 11 % 28),
            ["north", "south", "east"][row % 3].into(),
            product.into(),
            (quantity * slip(598, 100.0)).to_string(),
            (quantity * weight * (1.0 + 0.03 * z[1]) * slip(599, 0.01)).to_string(),
            if row % 25 == 0 {
                "NA".into()
            } else {
                (quantity * price * (1.0 + 0.05 * z[2]) * slip(597, 10.0)).to_string()
            },
            if row % 3 == 0 { format!("see ticket {row}") } else { String::new() },
        ]
    };
    gaussian(600, 3, 1).iter().enumerate().map(order).collect()
}

pub const ORDER_COLUMNS: [&str; 7] = ["placed", "region", "product", "quantity", "weight", "total", "remarks"];

pub fn orders_csv(date: impl Fn(usize, usize) -> String) -> String {
    csv(&ORDER_COLUMNS.join(","), orders(date).iter().map(|cells| cells.join(",")))
}

pub fn iso(month: usize, day: usize) -> String {
    format!("2025-{month:02}-{day:02}")
}
