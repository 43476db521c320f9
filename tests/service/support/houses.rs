//! A small made-up table that tests spoil in their own ways.

use serde_json::Value;

use super::clouds::gaussian;

/// A table of text cells.
#[derive(Clone)]
pub struct Sheet {
    pub header: Vec<String>,
    pub rows: Vec<Vec<String>>,
}

/// Houses with an `area`, a `price` of about three times that, and an `age`.
pub fn houses(count: usize, seed: u64) -> Sheet {
    let house = |z: Vec<f64>| {
        let area = 90.0 + 15.0 * z[0];
        [area, 3.0 * area + 12.0 * z[1], 40.0 + 9.0 * z[2]].map(|value| format!("{value:.2}")).to_vec()
    };
    Sheet {
        header: ["area", "price", "age"].map(String::from).to_vec(),
        rows: gaussian(count, 3, seed).into_iter().map(house).collect(),
    }
}

impl Sheet {
    pub fn empty(count: usize) -> Self {
        Self { header: Vec::new(), rows: vec![Vec::new(); count] }
    }

    pub fn with<T: ToString>(mut self, name: &str, mut cell: impl FnMut(usize) -> T) -> Self {
        self.header.push(name.into());
        for (index, row) in self.rows.iter_mut().enumerate() {
            row.push(cell(index).to_string());
        }
        self
    }

    /// Adds a column of levels that are drawn uniformly.
    pub fn with_levels(self, name: &str, levels: &[&str], seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        self.with(name, |_| levels[random.usize(..levels.len())])
    }

    pub fn set(&mut self, row: usize, name: &str, cell: &str) {
        let column = self.header.iter().position(|heading| heading == name).unwrap();
        self.rows[row][column] = cell.into();
    }

    pub fn csv(&self) -> String {
        [&self.header].into_iter().chain(&self.rows).map(|row| row.join(",") + "\n").collect()
    }

    /// JSON records, in which a cell is a number if it can be.
    pub fn records(&self) -> String {
        let value = |cell: &String| cell.parse::<f64>().map_or(Value::from(&cell[..]), Value::from);
        let record = |row: &Vec<String>| self.header.iter().cloned().zip(row.iter().map(value)).collect::<Value>();
        self.rows.iter().map(record).collect::<Value>().to_string()
    }
}

/// The rows whose entry in a column of `rows` is neither null nor false.
pub fn marked(answer: &Value, column: &str) -> Vec<usize> {
    let cells = answer["rows"][column].as_array().unwrap();
    (0..cells.len()).filter(|&row| !cells[row].is_null() && cells[row] != false).collect()
}
