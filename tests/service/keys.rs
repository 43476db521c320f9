//! Named API keys: the rights of each kind of key on every route, and the key file.

use std::collections::BTreeSet;
use std::fs;
use std::process::Command;

use serde_json::{Value, json};
use tempfile::NamedTempFile;

use crate::support::contract::DOCUMENT;
use crate::support::{Answer, BINARY, ENDLESS, Server, column};

/// The access that each operation needs. It is written apart from the server's own table, so that a new route fails
/// until someone has classified it here too.
const NEEDED_ACCESS: &[(&str, &str, &str)] = &[
    ("GET", "/healthz", "public"),
    ("GET", "/readyz", "public"),
    ("GET", "/metrics", "metrics"),
    ("GET", "/v1/key", "any"),
    ("POST", "/v1/rank", "read"),
    ("POST", "/v1/solve", "read"),
    ("POST", "/v1/preview", "read"),
    ("GET", "/v1/datasets", "read"),
    ("GET", "/v1/datasets/{name}", "read"),
    ("PUT", "/v1/datasets/{name}", "write"),
    ("DELETE", "/v1/datasets/{name}", "write"),
    ("GET", "/v1/datasets/{name}/medians", "read"),
    ("POST", "/v1/datasets/{name}/rank", "read"),
    ("POST", "/v1/datasets/{name}/similar", "read"),
    ("POST", "/v1/datasets/{name}/score", "read"),
    ("POST", "/v1/datasets/{name}/compare", "read"),
    ("GET", "/v1/datasets/{name}/points", "read"),
    ("POST", "/v1/datasets/{name}/points", "write"),
    ("POST", "/v1/datasets/{name}/points/delete", "write"),
    ("GET", "/v1/datasets/{name}/points/{id}", "read"),
    ("GET", "/v1/datasets/{name}/feedback", "read"),
    ("POST", "/v1/datasets/{name}/feedback", "write"),
    ("GET", "/v1/datasets/{name}/graph", "read"),
    ("GET", "/v1/datasets/{name}/snapshot", "read"),
    ("PUT", "/v1/datasets/{name}/snapshot", "write"),
    ("GET", "/v1/jobs/{id}", "read"),
    ("DELETE", "/v1/jobs/{id}", "read"),
    ("GET", "/v1/jobs/{id}/result", "read"),
    ("DELETE", "/v1/jobs/{id}/result", "read"),
];

/// The look-up of a point whose id is `delete`, which the document does not list separately.
const LOOK_UP_ALIAS: (&str, &str, &str) = ("GET", "/v1/datasets/{name}/points/delete", "read");

const POINTS: &str = r#"{"points": [[0], [1], [2]]}"#;

fn entry(name: &str, access: &str) -> Value {
    json!({"name": name, "key": format!("{name}-secret"), "access": access})
}

fn limited_entry(name: &str, access: &str) -> Value {
    let mut entry = entry(name, access);
    entry["datasets"] = json!(["shop-*", "orders"]);
    entry
}

fn all_kinds() -> Value {
    json!([
        entry("reader", "read"),
        entry("writer", "write"),
        entry("scraper", "metrics"),
        limited_entry("shop-reader", "read"),
        limited_entry("shop-writer", "write"),
    ])
}

/// A server whose `--api-key` belongs to the holder `root`.
struct KeyedServer {
    server: Server,
    file: NamedTempFile,
}

impl KeyedServer {
    fn start(content: impl AsRef<[u8]>, flags: &[&str]) -> Self {
        let file = NamedTempFile::new().unwrap();
        fs::write(&file, content).unwrap();
        let key_flags = ["--api-key", "root-secret", "--api-keys", file.path().to_str().unwrap()];
        Self { server: Server::with(&[&key_flags, flags].concat()), file }
    }

    fn send(&self, holder: &str, method: &str, target: &str, body: &str) -> Answer {
        self.server.send(method, target, &[("authorization", &format!("Bearer {holder}-secret"))], body)
    }

    fn send_as_job(&self, holder: &str, method: &str, target: &str, body: &str) -> Answer {
        let headers = [("authorization", &*format!("Bearer {holder}-secret")), ("prefer", "respond-async")];
        self.server.send(method, target, &headers, body)
    }

    fn accepts(&self, holder: &str) -> bool {
        self.send(holder, "GET", "/v1/key", "").status == 200
    }

    /// Replaces the file, and waits until the server has accepted or rejected it.
    #[cfg(unix)]
    fn reload(&self, content: impl ToString) {
        let reloads = |server: &Server| server.log().matches("reloaded").count();
        let before = reloads(&self.server);
        fs::write(&self.file, content.to_string()).unwrap();
        self.server.signal("HUP");
        self.server.wait_until("it has read the keys", |server| reloads(server) > before);
    }
}

#[test]
fn every_operation_in_the_openapi_document_declares_the_expected_access() {
    let mut declared = BTreeSet::new();
    for (path, item) in DOCUMENT["paths"].as_object().unwrap() {
        for (method, operation) in item.as_object().unwrap() {
            let access = operation.get("x-access").map_or("public", |access| access.as_str().unwrap_or("any"));
            declared.insert((method.to_uppercase(), path.as_str(), access));
        }
    }
    let expected = NEEDED_ACCESS.iter().map(|&(method, path, access)| (method.to_owned(), path, access));
    assert_eq!(declared, expected.collect());
}

#[test]
fn every_operation_admits_exactly_the_keys_with_its_access() {
    let keyed = KeyedServer::start(all_kinds().to_string(), &[]);
    // Each holder, the kinds of operation that it may use, and whether it is limited to some datasets.
    let holders: [(&str, &[&str], bool); 7] = [
        ("stranger", &["public"], false),
        ("root", &["public", "any", "read", "write", "metrics"], false),
        ("reader", &["public", "any", "read"], false),
        ("writer", &["public", "any", "read", "write"], false),
        ("scraper", &["public", "any", "metrics"], false),
        ("shop-reader", &["public", "any", "read"], true),
        ("shop-writer", &["public", "any", "read", "write"], true),
    ];
    // Each name as it is in a path, and whether a limited key may use it.
    let names = [
        ("shop-1", true),
        ("%6Frders", true),
        ("orders2", false),
        ("shop", false),
        ("%70ayroll", false),
        ("%2A", false),
    ];

    let operations = NEEDED_ACCESS.iter().copied().chain([LOOK_UP_ALIAS]);
    let heads =
        operations.clone().filter(|(method, ..)| *method == "GET").map(|(_, path, access)| ("HEAD", path, access));
    for (method, path, access) in operations.chain(heads) {
        for (name, is_in_scope) in if path.contains("{name}") { &names[..] } else { &names[..1] } {
            let target = path.replace("{name}", name).replace("{id}", "7");
            let without_key = keyed.server.send(method, &target, &[], "").status;
            assert_eq!(without_key, if access == "public" { 200 } else { 401 }, "{method} {target}");
            for (holder, rights, is_limited) in holders {
                let status = keyed.send(holder, method, &target, "").status;
                let expected: &[u16] = if rights.contains(&access) && (*is_in_scope || !is_limited) {
                    // The body is empty, and no dataset or job exists.
                    &[200, 400, 404, 422]
                } else if holder == "stranger" {
                    &[401]
                } else {
                    &[403]
                };
                assert!(expected.contains(&status), "{holder}: {method} {target} gave {status}");
            }
        }
    }
    assert!(!keyed.server.log().contains("-secret"));
}

#[test]
fn a_limited_key_learns_nothing_of_other_datasets_and_cannot_change_them() {
    let keyed = KeyedServer::start(all_kinds().to_string(), &[]);
    let refusal = || {
        let headers =
            [("authorization", "Bearer shop-writer-secret"), ("x-request-id", "same"), ("if-none-match", "*")];
        let answer = keyed.server.send("GET", "/v1/datasets/payroll", &headers, "");
        answer.refused(403, &["forbidden", "shop-writer", "payroll"]);
        answer.text()
    };
    let while_absent = refusal();
    for name in ["shop-1", "orders", "orders2", "payroll"] {
        keyed.send("writer", "PUT", &format!("/v1/datasets/{name}"), POINTS).ok();
    }
    assert_eq!(refusal(), while_absent);

    keyed.send("shop-writer", "DELETE", "/v1/datasets/payroll", "").refused(403, &[]);
    keyed.send_as_job("shop-writer", "DELETE", "/v1/datasets/payroll", "").refused(403, &[]);
    keyed.send("shop-reader", "DELETE", "/v1/datasets/orders", "").refused(403, &["read access", "write access"]);
    keyed.send("shop-writer", "GET", "/v1/datasets/shop-%2F..%2Fpayroll", "").refused(422, &["the name"]);
    let listed = |holder| column(&keyed.send(holder, "GET", "/v1/datasets", "").ok()["datasets"], "name");
    assert_eq!(listed("shop-reader"), json!(["orders", "shop-1"]));
    assert_eq!(listed("reader"), json!(["orders", "orders2", "payroll", "shop-1"]));
}

#[test]
fn a_key_describes_itself_without_its_secret() {
    let keyed = KeyedServer::start(all_kinds().to_string(), &[]);
    let described = |holder| keyed.send(holder, "GET", "/v1/key", "").ok();
    let limited = json!({"name": "shop-reader", "access": "read", "datasets": ["shop-*", "orders"]});
    assert_eq!(described("shop-reader"), json!({"key": limited}));
    assert_eq!(described("root"), json!({"key": null}));
    assert_eq!(Server::start().get("/v1/key").ok(), json!({"key": null}));
}

#[test]
fn an_entry_may_hold_the_digest_of_its_key() {
    // SHA-256 of "abc", from FIPS 180-2, appendix B.1.
    let digest = "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad";
    for digits in [digest.to_owned(), digest.to_uppercase()] {
        let keyed = KeyedServer::start(json!([{"name": "a", "sha256": digits, "access": "read"}]).to_string(), &[]);
        let status =
            |key| keyed.server.send("GET", "/v1/key", &[("authorization", &format!("Bearer {key}"))], "").status;
        assert_eq!(["abc", "abd", digest].map(status), [200, 401, 401]);
    }
}

#[test]
fn the_file_may_come_from_a_windows_editor() {
    let text = format!("\u{feff}{:#}\n", all_kinds()).replace('\n', "\r\n");
    let little_endian: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let big_endian: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
    for content in [text.into_bytes(), little_endian, big_endian] {
        assert!(KeyedServer::start(content, &[]).accepts("reader"));
    }
}

#[test]
fn a_file_without_keys_admits_nobody() {
    let file = NamedTempFile::new().unwrap();
    fs::write(&file, "[]").unwrap();
    Server::with(&["--api-keys", file.path().to_str().unwrap()]).get("/v1/datasets").refused(401, &[]);
}

#[test]
fn a_malformed_file_stops_the_start_and_no_error_repeats_a_secret() {
    let folder = tempfile::tempdir().unwrap();
    let assert_refused = |path: &str, cause: &str| {
        // No server can listen on this port, so one that accepted the file would fail with another message.
        let flags = ["serve", "--bind", "127.0.0.1:99999", "--api-key", "root-hunter2", "--api-keys", path];
        let output = Command::new(BINARY).args(flags).env_clear().current_dir(&folder).output().unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success() && said.contains("--api-keys") && said.contains(cause), "{cause}: {said}");
        assert!(!said.contains("hunter2"), "{said}");
    };
    let valid = json!({"name": "a", "key": "hunter2", "access": "read"});
    let with = |field: &str, value: Value| {
        let mut entry = valid.clone();
        entry[field] = value;
        json!([entry]).to_string()
    };
    for (content, cause) in [
        (String::new(), "not valid JSON"),
        ("hunter2".into(), "not valid JSON"),
        (r#"[{"name": "a", "key": "hunter2"#.into(), "not valid JSON"),
        (r#"["hunter2"]"#.into(), "a list of objects"),
        (valid.to_string(), "a list of objects"),
        (with("hunter2", json!(1)), "no other or repeated field"),
        (with("dataset", json!(["orders"])), "no other or repeated field"),
        (with("datasets", json!("hunter2")), "a list of strings"),
        (with("datasets", Value::Null), "a list of strings"),
        (with("datasets", json!(["*hunter2"])), "entry 1: each of `datasets`"),
        (with("access", json!("hunter2")), "entry 1: `access`"),
        (with("name", json!("-hunter2")), "entry 1: `name`"),
        (with("key", json!(" ")), "entry 1: `key`"),
        (with("key", Value::Null), "exactly one of"),
        (with("sha256", json!("0".repeat(64))), "exactly one of"),
        (json!([{"name": "a", "sha256": "hunter2", "access": "read"}]).to_string(), "64 hexadecimal digits"),
        (json!([valid, valid]).to_string(), "entries 1 and 2 have the same key"),
        (with("key", json!("root-hunter2")), "also has the key of --api-key"),
    ] {
        fs::write(folder.path().join("keys.json"), content).unwrap();
        assert_refused("keys.json", cause);
    }
    assert_refused("hunter2", "cannot be read");
}

#[cfg(unix)]
#[test]
fn sighup_replaces_the_keys_unless_the_file_is_malformed() {
    let keyed = KeyedServer::start(json!([entry("old", "read")]).to_string(), &[]);
    let accepted = || ["old", "new", "root"].map(|holder| keyed.accepts(holder));
    let is_invalid = || keyed.send("root", "GET", "/metrics", "").text().contains("\ndepthrank_key_file_invalid 1\n");
    assert_eq!((accepted(), is_invalid()), ([true, false, true], false));
    keyed.reload(json!([entry("old", "read"), entry("new", "read")]));
    assert_eq!((accepted(), is_invalid()), ([true, true, true], false));

    keyed.reload(json!([entry("new", "new-secret")]));
    assert_eq!((accepted(), is_invalid()), ([true, true, true], true));
    assert!(keyed.server.log().contains("entry 1: `access`"));

    keyed.reload(json!([entry("new", "read")]));
    assert_eq!((accepted(), is_invalid()), ([false, true, true], false));
    assert!(!keyed.server.log().contains("-secret"));
}

#[test]
fn a_job_is_visible_only_to_keys_of_its_name_and_to_the_unrestricted_key() {
    let successor = json!({"name": "first", "key": "successor-secret", "access": "read"});
    let entries = json!([entry("first", "read"), entry("second", "write"), successor]);
    let keyed = KeyedServer::start(entries.to_string(), &["--max-jobs", "1"]);
    let job = keyed.send_as_job("first", "POST", "/v1/solve", ENDLESS).header("location").to_owned();
    for method in ["GET", "DELETE"] {
        for target in [job.clone(), format!("{job}/result")] {
            keyed.send("second", method, &target, "").refused(404, &["there is no job"]);
        }
    }
    for holder in ["first", "successor", "root"] {
        assert!(keyed.send(holder, "GET", &job, "").ok()["finished_at"].is_null());
    }
    // The limit on jobs is for each name.
    keyed.send_as_job("successor", "POST", "/v1/rank", POINTS).refused(429, &["--max-jobs"]);
    assert_eq!(keyed.send_as_job("second", "POST", "/v1/rank", POINTS).status, 202);
}

#[cfg(unix)]
#[test]
fn a_key_that_loses_a_dataset_loses_its_jobs_on_it() {
    let keyed = KeyedServer::start(json!([entry("app", "write")]).to_string(), &[]);
    let job = keyed.send_as_job("app", "PUT", "/v1/datasets/payroll", POINTS).header("location").to_owned();
    assert_eq!(keyed.send("app", "GET", &job, "").status, 200);
    keyed.reload(json!([limited_entry("app", "write")]));
    keyed.send("app", "GET", &job, "").refused(404, &[]);
}
