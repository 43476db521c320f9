//! What must hold of `outlyingness` and `label_support`, however their values are improved.

use serde_json::Value;

/// The documented outlyingness at which outliers begin. The middle row of a ranking has 1.
const OUTLIER_THRESHOLD: f64 = 5.0;
/// The ids, as JSON, of the rows that were put far from all others when the fixtures were made.
const PLANTED_OUTLIERS: [&str; 5] = ["7", r#""p7""#, r#""q1""#, r#""o7""#, r#""o41""#];
/// The minimum recorded outlyingness of a gross outlier. Some requests leave out the column that makes a row one.
const MIN_GROSS_OUTLYINGNESS: f64 = 15.0;
/// The maximum recorded outlyingness of a typical row.
const MAX_TYPICAL_OUTLYINGNESS: f64 = 1.5;

/// One measure of one row.
struct Measurement<'a> {
    /// The label of the ranking that lists the row, or null.
    ranking: &'a Value,
    /// The row's label, if it is given with the row, as in a table of all classes.
    label: &'a Value,
    id: &'a Value,
    value: f64,
    outlier_flag: Option<bool>,
}

impl Measurement<'_> {
    fn is_gross_outlier(&self) -> bool {
        self.value >= MIN_GROSS_OUTLYINGNESS && PLANTED_OUTLIERS.contains(&self.id.to_string().as_str())
    }

    fn find_in<'a, 'b>(&self, others: &'a [Measurement<'b>]) -> Option<&'a Measurement<'b>> {
        others.iter().find(|other| other.ranking == self.ranking && other.id == self.id)
    }
}

/// Every value of a field in an answer, both in objects for single rows and in the columns of `order=input`.
fn measurements<'a>(answer: &'a Value, field: &str, ranking: &'a Value) -> Vec<Measurement<'a>> {
    let measurement = |cell: &dyn Fn(&str) -> &'a Value| {
        let (value, outlier_flag) = (cell(field).as_f64()?, cell("outlier").as_bool());
        Some(Measurement { ranking, label: cell("label"), id: cell("id"), value, outlier_flag })
    };
    match answer {
        Value::Array(items) => items.iter().flat_map(|item| measurements(item, field, ranking)).collect(),
        Value::Object(_) if answer[field].is_array() => {
            let rows = 0..answer[field].as_array().unwrap().len();
            rows.filter_map(|row| measurement(&|name| &answer[name][row])).collect()
        }
        Value::Object(fields) if fields.contains_key(field) => Vec::from_iter(measurement(&|name| &answer[name])),
        Value::Object(fields) => {
            let ranking = if fields.contains_key("median") { &answer["label"] } else { ranking };
            fields.values().flat_map(|value| measurements(value, field, ranking)).collect()
        }
        _ => Vec::new(),
    }
}

/// A gross outlier is still listed, and still lies farther out than every row of its class that had under half
/// of its outlyingness. A typical row is still no outlier.
pub fn assert_outliers_keep_their_order(recorded: &Value, current: &Value, place: &str) {
    let recorded = measurements(recorded, "outlyingness", &Value::Null);
    let current = measurements(current, "outlyingness", &Value::Null);
    for old in &recorded {
        let place = format!("{place}: row {} with a recorded outlyingness of {}", old.id, old.value);
        if old.is_gross_outlier() {
            let new = old.find_in(&current).unwrap_or_else(|| panic!("{place} is no longer listed"));
            let same_class = recorded.iter().filter(|other| other.ranking == old.ranking && other.label == old.label);
            let deeper = same_class.filter(|other| 2.0 * other.value < old.value);
            for other in deeper.filter_map(|other| other.find_in(&current)) {
                assert!(other.value < new.value, "{place} was overtaken by row {}", other.id);
            }
        } else if old.value <= MAX_TYPICAL_OUTLYINGNESS
            && let Some(new) = old.find_in(&current)
        {
            assert!(new.value < OUTLIER_THRESHOLD, "{place} now has {}", new.value);
            // Feedback or `contamination` may have flagged even a typical row.
            assert!(new.outlier_flag != Some(true) || old.outlier_flag == Some(true), "{place} is now flagged");
        }
    }
}

/// A gross outlier is still beyond the threshold, and flagged.
pub fn assert_gross_outliers_are_flagged(recorded: &Value, current: &Value, place: &str) {
    let current = measurements(current, "outlyingness", &Value::Null);
    for old in measurements(recorded, "outlyingness", &Value::Null) {
        if old.is_gross_outlier() {
            let new = old.find_in(&current).unwrap();
            assert!(new.value >= OUTLIER_THRESHOLD, "{place}: row {} fell from {} to {}", old.id, old.value, new.value);
            // `contamination` and `false_alarm_rate` may have left even this row unflagged.
            if old.outlier_flag != Some(false) {
                assert_eq!(new.outlier_flag, Some(true), "{place}: row {}", old.id);
            }
        }
    }
}

/// Support is a fraction, and the row whose label was most clearly wrong still has the lowest.
pub fn assert_first_suspect_is_kept(recorded: &Value, current: &Value, place: &str) {
    let recorded = measurements(recorded, "label_support", &Value::Null);
    let current = measurements(current, "label_support", &Value::Null);
    for new in &current {
        assert!((0.0..=1.0).contains(&new.value), "{place}: row {} has a support of {}", new.id, new.value);
    }
    let lowest_support = |rows: &[Measurement]| {
        rows.iter().min_by(|first, second| first.value.total_cmp(&second.value)).map(|row| row.id.clone())
    };
    if !recorded.is_empty() {
        assert_eq!(lowest_support(&recorded), lowest_support(&current), "{place}: the row with the lowest support");
    }
}
