//! A small change goes to a log, and is folded into the dataset's file later. `bench/run durability` kills the server
//! in the middle of both.

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use crate::support::clouds::gaussian;
use crate::support::{Server, column};

const POINTS: &str = "/v1/datasets/d/points";

fn size(server: &Server) -> Value {
    server.get("/v1/datasets/d").ok()["graph"]["points"].take()
}

fn log_in(folder: &Path) -> PathBuf {
    folder.join("d.depthrank.log")
}

/// A server whose dataset has 100 points in its file, and `count` more in its log. Also gives the log's length after each.
fn with_logged(count: usize, folder: &Path) -> (Server, Vec<usize>) {
    let server = Server::storing_in(folder);
    server.put("d", &json!({"points": gaussian(100, 2, 1)})).ok();
    let add = |at: usize| {
        server.post(POINTS, &json!([[at, 0]])).ok();
        fs::metadata(log_in(folder)).unwrap().len() as usize
    };
    let lengths = (0..count).map(add).collect();
    (server, lengths)
}

#[test]
fn a_change_leaves_the_file_alone_and_a_restart_folds_it_into_a_whole_backup() {
    let [folder, backup] = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let (server, _) = with_logged(0, folder.path());
    let file = || fs::read(folder.path().join("d.depthrank")).unwrap();
    let before = file();
    let add = |server: &Server| server.send("POST", POINTS, &[("idempotency-key", "k")], "[[7, 7]]").ok();
    let version = add(&server)["version"].take();
    assert!(file() == before);
    assert_eq!(server.get("/v1/datasets").ok()["datasets"][0]["version"], version);
    drop(server);

    Server::storing_in(folder.path()).wait_until("it has folded the log", |_| !log_in(folder.path()).exists());
    fs::write(backup.path().join("d.depthrank"), file()).unwrap();
    let repeated = add(&Server::storing_in(backup.path()));
    assert_eq!((&repeated["version"], &repeated["graph"]["points"]), (&version, &json!(101)));
}

#[cfg(unix)]
#[test]
fn a_server_that_is_stopped_leaves_no_log() {
    let folder = tempfile::tempdir().unwrap();
    let (mut server, _) = with_logged(2, folder.path());
    server.terminate();
    assert!(server.process.wait().unwrap().success() && !log_in(folder.path()).exists());
    assert_eq!(size(&Server::storing_in(folder.path())), 102);
}

#[test]
fn a_cut_tail_loses_only_its_own_change_and_damage_is_reported() {
    let [source, folder] = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let (_writer, lengths) = with_logged(3, source.path());
    let log = fs::read(log_in(source.path())).unwrap();
    let server = Server::storing_in(folder.path());
    let install = |log: &[u8]| {
        server.send("DELETE", "/v1/datasets/d", &[], "");
        fs::write(log_in(folder.path()), log).unwrap();
        fs::copy(source.path().join("d.depthrank"), folder.path().join("d.depthrank")).unwrap();
    };
    let near_ends = lengths.iter().flat_map(|&end| end - 5..end + 14);
    for end in (0..log.len()).step_by(97).chain(1..20).chain(near_ends).filter(|&end| end < log.len()) {
        let whole = lengths.iter().filter(|&&length| length <= end).count();
        // A power cut can leave the length, and zeros for the bytes.
        for zeros in [0, log.len() - end] {
            install(&[&log[..end], &vec![0; zeros]].concat());
            assert_eq!(size(&server), 100 + whole, "{end}, {zeros}");
            assert_eq!(server.post(POINTS, &json!([[5, 5]])).ok()["graph"]["points"], 101 + whole);
            assert_eq!(server.get("/v1/datasets").ok()["datasets"][0]["graph"]["points"], 101 + whole);
        }
    }
    for at in (0..log.len()).step_by(53).chain(16..28).chain([log.len() - 1]) {
        let mut damaged = log.clone();
        damaged[at] ^= 0x10;
        install(&damaged);
        server.get("/v1/datasets/d").refused(500, &["dataset_damaged", "\"d\"", "log"]);
    }
    server.put("d", &json!({"points": [[1]]})).ok();
    assert_eq!(size(&server), 1);
}

#[test]
fn a_restored_backup_and_a_removed_log_are_noticed() {
    let folder = tempfile::tempdir().unwrap();
    let (server, _) = with_logged(2, folder.path());
    let backup = fs::read(folder.path().join("d.depthrank")).unwrap();
    fs::remove_file(log_in(folder.path())).unwrap();
    assert_eq!(server.post(POINTS, &json!([[5, 5]])).ok()["graph"]["points"], 101);

    server.post(POINTS, &json!(gaussian(150, 2, 2))).ok();
    assert_eq!(server.post(POINTS, &json!([[6, 6]])).ok()["graph"]["points"], 252);
    fs::write(folder.path().join("d.depthrank"), backup).unwrap();
    assert_eq!(server.post(POINTS, &json!([[7, 7]])).ok()["graph"]["points"], 101);
    assert_eq!(size(&Server::storing_in(folder.path())), 101);
}

/// Scoring makes both servers fold all the time.
#[test]
fn replicas_that_add_delete_and_fold_at_once_lose_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let servers = [(); 2].map(|()| Server::storing_in(folder.path()));
    servers[0].put("d", &json!({"points": gaussian(2000, 2, 1), "scale": "none"})).ok();
    let has_folded = || servers.iter().map(|server| server.log().matches("folded").count()).sum::<usize>() >= 4;
    let client = |number: usize| {
        let mut kept = Vec::new();
        for id in (10_000 * (number + 1)..).take(5000).take_while(|_| !has_folded()) {
            let [one, other] = [id + number, id + number + 1].map(|turn| &servers[turn % 2]);
            assert_eq!(one.post(POINTS, &json!({"points": [[id, 0]], "ids": [id]})).ok()["added"], 1);
            assert_eq!(
                other.post("/v1/datasets/d/score?nearest=1", &json!([[id, 0]])).ok()["points"][0]["nearest"][0]["id"],
                id
            );
            match id % 3 {
                0 => assert_eq!(other.post(&format!("{POINTS}/delete"), &json!({"ids": [id]})).ok()["deleted"], 1),
                _ => kept.push(id),
            }
        }
        kept
    };
    let kept = std::thread::scope(|scope| {
        [0, 1, 2, 3].map(|number| scope.spawn(move || client(number))).map(|own| own.join().unwrap())
    });
    assert!(has_folded());
    drop(servers);
    let listed = Server::storing_in(folder.path()).get(&format!("{POINTS}?limit=99999")).ok();
    assert_eq!(column(&listed["points"], "id"), json!(Vec::from_iter((0..2000).chain(kept.concat()))));
}

#[test]
fn of_a_conditional_put_and_a_conditional_change_only_one_wins() {
    let folder = tempfile::tempdir().unwrap();
    let servers = [(); 2].map(|()| Server::storing_in(folder.path()));
    let cloud = json!(gaussian(100, 2, 1)).to_string();
    for round in 0..30 {
        servers[0].send("PUT", "/v1/datasets/d", &[], &cloud).ok();
        let tag = [("if-match", servers[1].post(POINTS, &json!([[1, 1]])).header("etag").to_owned())];
        let headers = &tag.each_ref().map(|(name, value)| (*name, &value[..]));
        let statuses = std::thread::scope(|scope| {
            let put = scope.spawn(|| servers[0].send("PUT", "/v1/datasets/d", headers, &cloud).status);
            std::thread::sleep(std::time::Duration::from_micros(500 * round));
            [servers[1].send("POST", POINTS, headers, "[[2, 2]]").status, put.join().unwrap()]
        });
        assert!(
            matches!((statuses, size(&servers[0]).as_u64()), ([200, 412], Some(102)) | ([412, 200], Some(100))),
            "{statuses:?}"
        );
    }
}

#[test]
fn a_class_that_only_the_log_has_is_ranked() {
    let server = Server::start();
    server.put("d", &json!({"points": gaussian(100, 2, 0), "labels": vec![0; 100]})).ok();
    server.post("/v1/datasets/d/points", &json!({"points": [[1, 1], [2, 2]], "labels": [1, 2]})).ok();
    assert_eq!(column(&server.get("/v1/datasets/d/medians").ok()["rankings"], "size"), json!([100, 1, 1]));
}
