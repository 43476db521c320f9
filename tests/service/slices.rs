//! A dataset's metadata, and the rows that it chooses.

use serde_json::{Value, json};

use crate::support::clouds::gaussian;
use crate::support::orders::{ORDER_COLUMNS, csv, iso, orders};
use crate::support::{Server, assert_relatively_close, column, numbers, warns};

const POINTS: &str = "/v1/datasets/d/points";

fn all_points(server: &Server, query: &str) -> Value {
    let mut points = Vec::new();
    let mut cursor = String::new();
    loop {
        let page = server.get(&format!("{POINTS}?limit=7&cursor={cursor}&{query}")).ok();
        points.extend(page["points"].as_array().unwrap().clone());
        let Some(next) = page["next"].as_str() else { return points.into() };
        cursor = next.into();
    }
}

fn in_query(filter: &Value) -> String {
    filter.to_string().bytes().fold("where=".into(), |query, byte| format!("{query}%{byte:02x}"))
}

#[test]
fn metadata_follows_its_point_through_changes_and_is_shown_wherever_that_is_listed() {
    let folder = tempfile::tempdir().unwrap();
    let [writer, server] = [(); 2].map(|()| Server::storing_in(folder.path()));
    let of = |id: u64| json!({"text": format!("é {id}"), "size": u64::MAX - id, "tags": ["x", {"y": id}], "odd": id % 2 == 1});
    let rows = |ids: std::ops::Range<u64>| {
        let metadata: Vec<_> = ids.clone().map(of).collect();
        let labels: Vec<_> = ids.clone().map(|id| id % 2).collect();
        json!({"points": gaussian(labels.len(), 2, ids.start), "ids": Vec::from_iter(ids), "labels": labels, "metadata": metadata})
    };
    writer.put("d", &rows(0..100)).ok();
    writer.post(POINTS, &rows(100..103)).ok();
    writer.post(&format!("{POINTS}/delete"), &json!({"ids": [0, 101]})).ok();
    writer.post(POINTS, &json!({"ids": [5], "points": [[9, 9]]})).ok();

    let ranked = server.post("/v1/datasets/d/rank?exemplars=2&suspects=3", &json!({})).ok();
    let found = server.get(&format!("{POINTS}/5")).ok();
    let scored = server.post("/v1/datasets/d/score?nearest=3", &json!([[9, 9]])).ok();
    let listed = all_points(&server, "");
    assert_eq!(column(&listed, "id"), json!(Vec::from_iter((1..103).filter(|&id| id != 101))));
    let ranking = &ranked["rankings"][1];
    let singles = json!([ranking["median"], found]);
    for list in [
        &ranking["points"],
        &ranking["exemplars"],
        &ranked["suspects"],
        &found["neighbors"],
        &scored["points"][0]["nearest"],
        &listed,
        &singles,
    ] {
        let is_own = |point: &Value| point["metadata"] == of(point["id"].as_u64().unwrap());
        assert!(list[0].is_object() && list.as_array().unwrap().iter().all(is_own), "{list}");
    }
    assert_eq!(writer.post(POINTS, &json!({"ids": [5], "metadata": [{"new": null}]})).ok()["replaced"], 1);
    assert_eq!(server.get(&format!("{POINTS}/5")).ok()["metadata"], json!({"new": null}));
}

#[test]
fn where_takes_values_lists_and_ranges_and_names_what_it_cannot() {
    let server = Server::start();
    let table = "id,x,shop,year,price,day,note\nd,1,007,2024,1.5,2025-01-31,a\nc,2,b,2025,9,2025-02-01,\nb,4,b,2023,NA,2025-03-01,c\n";
    server
        .send("PUT", "/v1/datasets/d?columns=x&include=shop,year,price,day&ignore_columns=shop,note", &[], table)
        .ok();
    server.send("POST", POINTS, &[], "x,shop,id,year,note\n3,12,a,2025,e\n").ok();
    for (filter, ids) in [
        (json!({}), "abcd"),
        (json!({"shop": "b"}), "bc"),
        (json!({"shop": ["007", "12"]}), "ad"),
        (json!({"shop": "b", "year": [2024, 2025]}), "c"),
        (json!({"price": {"min": 1.5, "max": 9}}), "cd"),
        (json!({"price": {"max": 8}}), "d"),
        (json!({"price": null}), "ab"),
        (json!({"day": {"min": "2025-02"}}), "bc"),
        (json!({"year": []}), ""),
    ] {
        assert_eq!(
            column(&all_points(&server, &in_query(&filter)), "id"),
            json!(Vec::from_iter(ids.chars())),
            "{filter}"
        );
    }
    let rank = |body| server.post("/v1/datasets/d/rank", &body);
    let nothing = rank(json!({"where": {"shop": "z"}})).ok();
    assert!(nothing["rankings"] == json!([]) && warns(&nothing, "no_rows"));
    rank(json!({"where": {"note": "a"}})).refused(422, &["\"note\"", "\"shop\""]);
    rank(json!({"group_by": "x"})).refused(422, &["`group_by`", "include"]);
    rank(json!({"where": {"year": {"from": 1}}})).refused(422, &["\"year\"", "`min`"]);
    server.get(&format!("{POINTS}?cursor=zz")).refused(422, &["`cursor`"]);
}

#[test]
fn a_slice_of_a_table_ranks_as_a_fresh_upload_of_its_rows() {
    let server = Server::start();
    let rows = orders(iso);
    let table = |rows: &[[String; 7]]| csv(&ORDER_COLUMNS.join(","), rows.iter().map(|cells| cells.join(",")));
    server.send("PUT", "/v1/datasets/d?include=region,product", &[], table(&rows[..590])).ok();
    server.send("POST", POINTS, &[], table(&rows[590..])).ok();
    let north: Vec<_> = rows.iter().filter(|cells| cells[1] == "north").cloned().collect();
    let slice = server.post("/v1/datasets/d/rank?order=input", &json!({"where": {"region": "north"}})).ok();
    let fresh = server.upload("order=input&categorical_columns=region,product", table(&north)).ok();
    assert_eq!(slice["rows"]["id"], json!(Vec::from_iter((0..600).step_by(3))));
    assert_relatively_close(&numbers(&slice["rows"]["score"]), &numbers(&fresh["rows"]["score"]), 1e-5);
}

#[test]
fn slices_and_groups_of_vectors_rank_as_a_fresh_upload_does() {
    let server = Server::start();
    let points = gaussian(600, 40, 1);
    let half = |row: usize| usize::from(points[row][0] > 0.0);
    let metadata: Vec<_> = (0..600).map(|row| json!({"row": row, "half": half(row)})).collect();
    for options in ["", "k=7", "metric=cosine", "standardize=true"] {
        server
            .send(
                "PUT",
                &format!("/v1/datasets/d?{options}"),
                &[],
                json!({"points": points, "metadata": metadata}).to_string(),
            )
            .ok();
        for (end, group_by) in [(590, None), (100, None), (600, Some("half")), (595, Some("half"))] {
            let body = json!({"where": {"row": {"max": end - 1}}, "group_by": group_by});
            let slice = server.post("/v1/datasets/d/rank?order=input", &body).ok();
            let labels = group_by.map(|_| Vec::from_iter((0..end).map(half)));
            let fresh = server
                .post(&format!("/v1/rank?order=input&{options}"), &json!({"points": points[..end], "labels": labels}))
                .ok();
            assert_eq!(slice["rows"]["label"], fresh["rows"]["label"]);
            assert_relatively_close(&numbers(&slice["rows"]["score"]), &numbers(&fresh["rows"]["score"]), 1e-4);
        }
    }
}

#[test]
fn an_empty_dataset_fits_its_transform_as_rows_arrive() {
    let folder = tempfile::tempdir().unwrap();
    let servers = [(); 2].map(|()| Server::storing_in(folder.path()));
    assert_eq!(servers[0].put("d", &json!({"points": []})).ok()["graph"]["points"], 0);
    assert_eq!(servers[1].get("/v1/datasets/d/medians").ok()["rankings"], json!([]));
    servers[1].post("/v1/datasets/d/score", &json!([[1]])).refused(422, &["no points yet"]);
    servers[1].post(POINTS, &json!([[1, 2, 3]])).ok();
    servers[0].post(&format!("{POINTS}/delete"), &json!({"ids": [0]})).ok();

    let records: Vec<_> =
        gaussian(128, 2, 1).iter().zip(0..).map(|(z, row)| json!({"a": z[0], "b": 1e4 * z[1], "c": row % 5})).collect();
    for (count, record) in (1..).zip(&records) {
        let server = &servers[count % 2];
        assert_eq!(warns(&server.post(POINTS, &json!([record])).ok(), "transform_refitted"), count == 128);
        if [3, 40, 128].contains(&count) {
            let grown = server.post("/v1/datasets/d/rank?order=input", &json!({})).ok();
            let fresh = server.post("/v1/rank?order=input", &json!(records[..count])).ok();
            assert_relatively_close(&numbers(&grown["rows"]["score"]), &numbers(&fresh["rows"]["score"]), 1e-6);
        }
    }
}
