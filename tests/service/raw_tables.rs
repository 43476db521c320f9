//! Tables without preprocessing: columns of every kind and in any unit, with missing values and wrong entries.

use serde_json::{Value, json};

use crate::support::clouds::{Cloud, gaussian, length, mapped, uniform};
use crate::support::orders::{ORDER_COLUMNS, csv, iso, orders, orders_csv};
use crate::support::{Server, assert_relatively_close, column, correlation, numbers, scores, warns};

/// The ids of a ranking's points, in ascending order.
fn listed(answer: &Value) -> Vec<usize> {
    let mut ids: Vec<usize> = serde_json::from_value(column(&answer["rankings"][0]["points"], "id")).unwrap();
    ids.sort_unstable();
    ids
}

#[test]
fn wrong_entries_come_last_in_a_table_of_every_kind() {
    let answer = Server::start().upload("bottom=3", orders_csv(iso)).ok();
    assert_eq!(listed(&answer), [597, 598, 599]);
    let kinds = json!({"placed": "date", "region": "category", "product": "category",
                       "quantity": "number", "weight": "number", "total": "number"});
    assert_eq!((&answer["input"]["kinds"], &answer["input"]["ignored_columns"]), (&kinds, &json!(["remarks"])));
    assert!(warns(&answer, "missing_cells") && answer["scale"] == "columns" && answer["encoded"] == true);
}

#[test]
fn neither_the_format_nor_the_spelling_of_dates_changes_a_score() {
    let server = Server::start();
    let expected = server.upload("", orders_csv(iso)).ok()["rankings"].take();
    let record = |cells: &[String; 7]| {
        let value = |cell: &String| serde_json::from_str(cell).unwrap_or_else(|_| json!(cell));
        let fields = ORDER_COLUMNS.iter().zip(cells).map(|(name, cell)| format!("\"{name}\":{}", value(cell)));
        format!("{{{}}}", fields.collect::<Vec<_>>().join(","))
    };
    for text in [
        orders_csv(|month, day| format!("{day}/{month}/2025")),
        orders_csv(|month, day| format!("{month:02}/{day:02}/25 12:00 AM")),
        orders_csv(|month, day| format!("{day:02}.{month:02}.2025")),
        orders_csv(|month, day| iso(month, day) + "T01:00:00+01:00"),
        csv("", orders(iso).iter().map(record)),
    ] {
        assert!(server.upload("", &text).ok()["rankings"] == expected, "{}", &text[..200]);
    }
}

#[test]
fn cells_that_could_be_misread_are_refused_with_the_cause() {
    let server = Server::start();
    let with = |first: &dyn Fn(usize) -> String| csv("a,x", (0..300).map(|row| format!("{},{}", first(row), row % 17)));
    let ambiguous = |row: usize| format!("{}/{}/2024", 1 + row % 12, 1 + row % 5);
    server.upload("", with(&ambiguous)).refused(422, &["\"a\"", "day or the month"]);
    // A single date late in the column settles the order, and a date in the other order is then refused.
    server.upload("", with(&|row| if row == 280 { "13/1/2024".into() } else { ambiguous(row) })).ok();
    let both_orders = |row| match row {
        280 => "13/1/2024".into(),
        290 => "1/13/2024".into(),
        _ => ambiguous(row),
    };
    server.upload("missing=error", with(&both_orders)).refused(422, &["row 290", "1/13/2024"]);
    for prefix in ["", "$"] {
        let one_invalid = with(&|row| if row == 7 { "call us".into() } else { format!("{prefix}{}", row % 9) });
        server.upload("missing=error", one_invalid).refused(422, &["row 7", "call us"]);
    }
    server.upload("radius=1", orders_csv(iso)).refused(422, &["`radius`"]);
}

#[test]
fn amounts_durations_and_codes_rank_by_their_meaning() {
    let server = Server::start();
    let table = |cell: &dyn Fn(usize) -> String| {
        csv("a\tx\tlabel", (0..90).map(|row| format!("{}\t{}\tall", cell(1000 + row * 37 % 59), row * row % 23)))
    };
    let rank = |query, cell: &dyn Fn(usize) -> String| scores(&server.upload(query, table(cell)).ok());
    let plain = rank("", &|value| value.to_string());
    assert_relatively_close(&rank("", &|value| format!("$1,{:03}.00", value % 1000)), &plain, 1e-4);
    assert_relatively_close(&rank("", &|value| format!("{value}%")), &plain, 1e-4);
    assert_relatively_close(&rank("", &|value| format!("0:{}:{:02}", value / 60, value % 60)), &plain, 1e-4);
    // Category codes have no distances, so a monotonic transformation of them changes nothing.
    let codes = rank("categorical_columns=a", &|value| (value % 5).to_string());
    assert_eq!(rank("categorical_columns=a", &|value| 10usize.pow(value as u32 % 5).to_string()), codes);
}

#[test]
fn thousands_of_levels_take_few_dimensions_and_categories_alone_are_ranked() {
    let server = Server::start();
    let rows = (0..9000).map(|row| format!("shop {},{},{}", row % 3000, ["a", "b", "c"][row % 7 % 3], row % 101));
    let answer = server.upload("top=1", csv("shop,size,x", rows)).ok();
    assert!(answer["input"]["kinds"]["shop"] == "category" && answer["graph"]["dimensions"].as_u64().unwrap() < 32);

    let animal = |row: usize| {
        if row == 50 {
            "fur,wings,water"
        } else {
            ["fur,legs,land", "feathers,wings,air", "scales,fins,water"][row % 3]
        }
    };
    let answer = server.upload("bottom=1", csv("coat,limbs,home", (0..90).map(|row| animal(row).into()))).ok();
    assert_eq!(listed(&answer), [50]);

    let cafes = |other: &'static str| {
        (0..60).map(move |row| format!("{},{},{row}", ["caf\u{e9}", other, "bar"][row % 3], row % 2 == 0))
    };
    let rank = |other| scores(&server.upload("categorical_columns=0,1", csv("place,open,x", cafes(other))).ok());
    assert_eq!(rank("cafe\u{301}"), rank("caf\u{e9}"));

    let rows = (0..24).map(|row| format!("{},{},{row}", ["n", "s"][row % 2], row % 3));
    let classes = server.upload("label_column=side,floor", csv("side,floor,x", rows)).ok();
    assert_eq!(column(&classes["rankings"], "label"), json!(["n / 0", "n / 1", "n / 2", "s / 0", "s / 1", "s / 2"]));
}

#[test]
fn neither_units_nor_row_order_nor_a_column_of_rounding_errors_changes_a_score() {
    let server = Server::start();
    for (count, seed) in [(12, 1), (300, 2), (10_000, 3)] {
        let row = |z: &Vec<f64>| vec![z[0], (z[0] + z[1]).exp(), (2.0 * z[2]).round(), z[3].max(0.5) - 0.5];
        let points: Cloud = gaussian(count, 4, seed).iter().map(row).collect();
        let converted = |row: &Vec<f64>| {
            vec![1e-9 * row[0], 1609.344 * row[1], 1e20 * row[2], row[3] / 3.0, row[0] * 7.3 + 0.1 - row[0] * 7.3]
        };
        let plain = scores(&server.rank(json!({"points": points})));
        let mut other = scores(&server.rank(json!({"points": points.iter().rev().map(converted).collect::<Cloud>()})));
        other.reverse();
        assert_relatively_close(&other, &plain, 1e-3);
    }
}

#[test]
fn local_and_relational_outliers_come_last() {
    let server = Server::start();
    let shifted = |centre: f64, spread: f64, count| mapped(&gaussian(count, 2, count as u64), |z| centre + spread * z);
    let off_line = |offset: f64, count| -> Cloud {
        let point = |(u, z): (&Vec<f64>, Vec<f64>)| vec![1.7e9 + 3e7 * u[0], 500.0 * u[0] + 4.0 * (z[0] + offset)];
        uniform(count, 1, 4).iter().zip(gaussian(count, 1, 5)).map(point).collect()
    };
    let payments = |scale: f64, count| mapped(&uniform(count, 1, 6), |u| scale * (10.0 * u - 7.0).max(0.0));
    let around =
        (0..5).map(|step| vec![0.9 * (1.3 * f64::from(step)).cos(), 0.9 * (1.3 * f64::from(step)).sin()]).collect();
    for (name, bulk, outliers) in [
        ("beside a tight cluster", [shifted(0.0, 0.05, 400), shifted(5.0, 0.6, 401)].concat(), around),
        ("off a line", off_line(0.0, 1000), off_line(14.0, 5)),
        ("behind a sentinel", gaussian(800, 2, 7), vec![vec![9.0, 0.0], vec![-8.0, 1.0], vec![1e12, 0.0]]),
        ("mostly zero", payments(1.0, 900), vec![vec![150.0], vec![200.0]]),
    ] {
        let answer = server.rank(json!({"points": ([&bulk[..], &outliers].concat()), "bottom": outliers.len() + 2}));
        // The two extra places allow for the most extreme points of the bulk.
        assert_eq!(listed(&answer)[2..], (bulk.len()..).take(outliers.len()).collect::<Vec<_>>(), "{name}");
    }
}

#[test]
fn a_missing_value_makes_a_row_neither_an_outlier_nor_the_median() {
    let points: Cloud = gaussian(1000, 3, 8).iter().map(|z| vec![z[0], z[0] + 0.1 * z[1], z[2]]).collect();
    let line = |(row, point): (usize, &Vec<f64>)| match row {
        0 => "?,NA,#DIV/0!".into(),
        1..100 => format!("{},,{}", point[0], point[2]),
        _ => format!("{},{},{}", point[0], point[1], point[2]),
    };
    let answer = Server::start().upload("order=input", csv("a,b,c", points.iter().enumerate().map(line))).ok();
    let depths = numbers(&answer["rows"]["depth"]);
    assert!((0.1..0.9).contains(&depths[0]), "{}", depths[0]);
    let centrality: Vec<f64> =
        points[1..100].iter().map(|point| -(2.0 * point[0].powi(2) + point[2].powi(2)).sqrt()).collect();
    assert!(correlation(&depths[1..100], &centrality) > 0.9);
    // The depths of complete rows are uniformly distributed, so their mean is 1/2.
    assert!((depths[1..100].iter().sum::<f64>() / 99.0 - 0.5).abs() < 0.1);
}

#[test]
fn embeddings_stay_as_they_are_and_failed_ones_are_named() {
    let server = Server::start();
    let mut points = gaussian(200, 64, 9);
    points[17] = vec![0.0; 64];
    let answer = server.rank(json!({"points": points}));
    assert_eq!(answer["rankings"], server.rank(json!({"points": points, "scale": "none"}))["rankings"]);
    assert!(answer["scale"] == "none" && answer["warnings"][0]["message"].as_str().unwrap().ends_with(": 17"));
    let skipped = server.rank(json!({"points": points, "metric": "cosine", "missing": "skip"}));
    assert_eq!(listed(&skipped), (0..200).filter(|&row| row != 17).collect::<Vec<_>>());
}

#[test]
fn a_stored_table_reads_and_scores_new_rows_with_its_fitted_transform() {
    let folder = tempfile::tempdir().unwrap();
    let stored = orders_csv(|month, day| format!("{day}/{month}/2025"));
    Server::storing_in(folder.path()).send("PUT", "/v1/datasets/d", &[], &stored).ok();
    let server = Server::storing_in(folder.path());
    let score = |name: &str, text: &str, field| {
        let answer = server.send("POST", &format!("/v1/datasets/{name}/score"), &[], text).ok();
        numbers(&column(&answer["points"], field))
    };
    let depths = numbers(&server.upload("order=input", &stored).ok()["rows"]["depth"]);
    assert_eq!(score("d", &stored, "depth"), depths);
    // On its own, a date such as 3/6/2025 could be read either way.
    let new = "product,region,placed,quantity,weight,total\n\
               valve,east,3/6/2025,12,8.4,144\nvalve,east,3/6/2025,12,8.4,\nanvil,east,3/6/2025,12,8.4,144\n";
    let outlyingness = score("d", new, "outlyingness");
    assert!(outlyingness[0] < 2.0 && outlyingness[1] < 2.0 && outlyingness[2] > 5.0, "{outlyingness:?}");

    for constant in [0.001, 1.0, 1000.0] {
        let rows = gaussian(300, 2, 10).into_iter().map(|z| format!("{},{},{constant}", z[0], z[1]));
        server.send("PUT", "/v1/datasets/c", &[], csv("a,b,c", rows)).ok();
        let outlyingness = score("c", &format!("a,b,c\n0,0,{constant}\n,0,\n0,0,{}\n", 3.0 * constant), "outlyingness");
        assert!(
            outlyingness[0] < 1.0 && outlyingness[1] < 1.0 && outlyingness[2] > 5.0,
            "{constant}: {outlyingness:?}"
        );
    }
}

#[test]
fn a_dataset_keeps_its_units_until_it_has_doubled() {
    let server = Server::start();
    let points: Cloud = gaussian(400, 2, 11).iter().map(|z| vec![z[0], 1e4 * z[1]]).collect();
    let stored = || scores(&server.post("/v1/datasets/d/rank", &json!({})).ok());
    let fresh = |count: usize| scores(&server.rank(json!({"points": points[..count]})));
    server.put("d", &json!({"points": points[..200]})).ok();
    server.post("/v1/datasets/d/points", &json!({"points": points[200..250]})).ok();
    assert!(stored() != fresh(250) && correlation(&stored(), &fresh(250)) > 0.9);
    server.post("/v1/datasets/d/points/delete", &json!({"ids": (200..250).collect::<Vec<_>>()})).ok();
    assert_relatively_close(&stored(), &fresh(200), 1e-6);
    server.post("/v1/datasets/d/points", &json!({"points": points[200..], "ids": (200..400).collect::<Vec<_>>()})).ok();
    assert_relatively_close(&stored(), &fresh(400), 1e-6);
}

#[test]
fn a_point_among_another_class_is_shallow_in_its_own() {
    // The wide class surrounds the tight one. Judged by the wide class alone, a point at the centre would be among its
    // deepest.
    let wide = gaussian(1000, 6, 12);
    let tight = mapped(&gaussian(1000, 6, 13), |z| 0.1 * z);
    let labels: Vec<bool> = (0..2000).map(|row| row >= 1010).collect();
    let request = json!({"points": ([wide, tight].concat()), "labels": labels, "order": "input", "scale": "none"});
    let depths = numbers(&Server::start().rank(request)["rows"]["depth"]);
    assert!(depths[1000..1010].iter().all(|&depth| depth < 0.2), "{:?}", &depths[1000..1010]);
}

#[test]
fn a_column_that_sets_the_classes_apart_still_counts_within_each() {
    let offsets = gaussian(8000, 5, 14);
    let labels: Vec<usize> = (0..8000).map(|row| row % 16).collect();
    let on_grid = |(z, &label): (&Vec<f64>, &usize)| {
        [&[z[0] + 50.0 * (label % 4) as f64 - 75.0, z[1] + 50.0 * (label / 4) as f64 - 75.0], &z[2..]].concat()
    };
    let points: Cloud = offsets.iter().zip(&labels).map(on_grid).collect();
    let answer = Server::start().rank(json!({"points": points, "labels": labels, "order": "input"}));
    let centrality: Vec<f64> = offsets.iter().map(|z| -length(z)).collect();
    let agreement = correlation(&numbers(&answer["rows"]["depth"]), &centrality);
    assert!(agreement > 0.95, "{agreement}");
}

#[test]
fn a_mixed_table_that_has_doubled_ranks_as_a_fresh_upload() {
    let server = Server::start();
    let lines: Vec<String> = orders(iso).iter().map(|cells| cells.join(",")).collect();
    let part = |rows: std::ops::Range<usize>| csv(&ORDER_COLUMNS.join(","), lines[rows].to_vec());
    server.send("PUT", "/v1/datasets/d", &[], part(0..90)).ok();
    server.send("POST", "/v1/datasets/d/points", &[], part(90..600)).ok();
    let stored = scores(&server.post("/v1/datasets/d/rank", &json!({})).ok());
    assert_relatively_close(&stored, &scores(&server.upload("", part(0..600)).ok()), 1e-6);
}
