//! Access control: origins, hosts, the API key and CORS. checks/test_page.py repeats the origin test in a browser.

use serde_json::json;

use crate::support::Server;

/// Tries to delete a point with a request that needs no CORS preflight, and checks that the status reflects whether it
/// was deleted.
fn deletion_status(server: &Server, headers: &[(&str, &str)]) -> u16 {
    server.put("d", &json!({"points": [[0], [1], [2]]})).ok();
    let headers = [headers, &[("content-type", "text/plain")]].concat();
    let status = server.send("POST", "/v1/datasets/d/points/delete", &headers, r#"{"ids": [1]}"#).status;
    assert_eq!(server.get("/v1/datasets/d").ok()["graph"]["points"], if status == 200 { 2 } else { 3 });
    status
}

#[test]
fn a_cross_origin_request_changes_nothing_unless_its_origin_is_allowed() {
    let server = Server::with(&["--cors-origin", "https://app.example"]);
    let same_origin = format!("http://{}", server.address);
    let proxied = ("origin", "https://rank.example");
    for (headers, status) in [
        (&[("origin", "https://other.example")][..], 403),
        (&[("origin", "null")], 403),
        (&[("origin", "http://127.0.0.1:1"), ("sec-fetch-site", "same-site")], 403),
        (&[], 200),
        (&[("origin", &same_origin)], 200),
        (&[("origin", "https://app.example"), ("sec-fetch-site", "cross-site")], 200),
        (&[proxied, ("sec-fetch-site", "same-origin")], 200),
        (&[proxied, ("x-forwarded-host", "rank.example")], 200),
        (&[proxied, ("forwarded", "for=10.0.0.1;host=\"rank.example\"")], 200),
    ] {
        assert_eq!(deletion_status(&server, headers), status, "{headers:?}");
    }
}

#[test]
fn allowed_hosts_reject_other_names_but_not_ip_addresses_or_probes() {
    let status = |server: &Server, path, host| server.send("GET", path, &[("host", host)], "").status;
    assert_eq!(status(&Server::start(), "/v1/datasets", "any.example"), 200);
    let server = Server::with(&["--allowed-host", "rank.example"]);
    for host in ["rank.example", "Rank.Example:8080", "localhost:1", "10.0.0.7", "[::1]:8080"] {
        assert_eq!(status(&server, "/v1/datasets", host), 200, "{host}");
    }
    for host in ["other.example", "rank.example.other.example"] {
        server.send("GET", "/v1/datasets", &[("host", host)], "").refused(403, &["--allowed-host"]);
        assert_eq!(status(&server, "/readyz", host), 200);
    }
}

#[test]
fn the_api_key_protects_the_api_and_the_metrics_but_not_the_probes() {
    let server = Server::with(&["--api-key", "secret"]);
    for credentials in ["", "Bearer secre", "Bearer secrets", "Basic secret"] {
        server.send("POST", "/v1/rank", &[("authorization", credentials)], "[[0]]").refused(401, &["Bearer"]);
    }
    server.get("/metrics").refused(401, &[]);
    assert_eq!(server.send("POST", "/v1/rank", &[("authorization", "bearer secret")], "[[0]]").status, 200);
    assert!(["/healthz", "/readyz", "/openapi.json", "/docs"].iter().all(|path| server.get(path).status == 200));
    assert!(!server.log().contains("secret"));
}

#[test]
fn cors_is_disabled_by_default() {
    let allowed = |server: &Server, origin| {
        let preflight = [("origin", origin), ("access-control-request-method", "POST")];
        server.send("OPTIONS", "/v1/rank", &preflight, "").header("access-control-allow-origin").to_owned()
    };
    assert_eq!(allowed(&Server::start(), "https://app.example"), "");
    let server = Server::with(&["--cors-origin", "https://app.example", "--api-key", "secret"]);
    assert_eq!(
        (allowed(&server, "https://app.example"), allowed(&server, "https://other.example")),
        ("https://app.example".into(), String::new())
    );
}
