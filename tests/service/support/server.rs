use std::io::Write;
use std::net::TcpStream;
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use serde_json::Value;
use tempfile::TempDir;
use ureq::http::{HeaderMap, Request};

pub const BINARY: &str = env!("CARGO_BIN_EXE_depthrank");

pub struct Server {
    pub process: Child,
    pub address: String,
    folder: TempDir,
    agent: ureq::Agent,
}

pub struct Answer {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
}

impl Answer {
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into()
    }

    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }

    #[track_caller]
    pub fn ok(&self) -> Value {
        assert!(self.status < 300, "{}: {}", self.status, self.text());
        serde_json::from_slice(&self.body).unwrap()
    }

    /// Asserts a problem with this status whose code or detail has all of `words`.
    #[track_caller]
    pub fn refused(&self, status: u16, words: &[&str]) {
        assert_eq!((self.status, self.header("content-type")), (status, "application/problem+json"), "{}", self.text());
        let problem: Value = serde_json::from_slice(&self.body).unwrap();
        let said = format!("{} {}", problem["code"].as_str().unwrap(), problem["detail"].as_str().unwrap());
        assert!(words.iter().all(|word| said.contains(word)), "{said:?} lacks one of {words:?}");
    }
}

impl Server {
    pub fn start() -> Self {
        Self::with(&[])
    }

    pub fn with(flags: &[&str]) -> Self {
        Self::with_environment(flags, &[])
    }

    pub fn storing_in(folder: &std::path::Path) -> Self {
        Self::with(&["--store", folder.to_str().unwrap()])
    }

    /// Nothing of the caller's environment reaches the server, least of all cloud credentials.
    pub fn with_environment(flags: &[&str], environment: &[(&str, &str)]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let log = std::fs::File::create(folder.path().join("log")).unwrap();
        let mut command = Command::new(BINARY);
        let process = command
            .args(flags)
            .env_clear()
            .envs(environment.iter().copied())
            .env("DEPTHRANK_BIND", "127.0.0.1:0")
            .current_dir(&folder)
            .stderr(log)
            .spawn()
            .unwrap();
        let agent = ureq::Agent::config_builder().http_status_as_error(false).proxy(None).build().into();
        let mut server = Self { process, address: String::new(), folder, agent };
        let address =
            |log: String| Some(log.split_once("listening on http://")?.1.split_once(['\n', '"'])?.0.to_owned());
        server.wait_until("it listens", |server| address(server.log()).is_some());
        server.address = address(server.log()).unwrap();
        server
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(self.folder.path().join("log")).unwrap()
    }

    /// Every answer is checked against the OpenAPI document.
    pub fn send(&self, method: &str, target: &str, headers: &[(&str, &str)], body: impl AsRef<[u8]>) -> Answer {
        let request = Request::builder().method(method).uri(format!("http://{}{target}", self.address));
        let request = headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
        let (head, mut body) = self.agent.run(request.body(body.as_ref()).unwrap()).unwrap().into_parts();
        let answer = Answer {
            status: head.status.as_u16(),
            headers: head.headers,
            body: body.with_config().read_to_vec().unwrap(),
        };
        super::contract::check(method, target, &answer);
        answer
    }

    pub fn get(&self, target: &str) -> Answer {
        self.send("GET", target, &[], "")
    }

    pub fn post(&self, target: &str, body: &Value) -> Answer {
        self.send("POST", target, &[("content-type", "application/json")], body.to_string())
    }

    pub fn put(&self, dataset: &str, body: &Value) -> Answer {
        self.send("PUT", &format!("/v1/datasets/{dataset}"), &[("content-type", "application/json")], body.to_string())
    }

    /// A body with no content type.
    pub fn upload(&self, query: &str, body: impl AsRef<[u8]>) -> Answer {
        self.send("POST", &format!("/v1/rank?{query}"), &[], body)
    }

    #[track_caller]
    pub fn rank(&self, body: Value) -> Value {
        self.post("/v1/rank", &body).ok()
    }

    /// Sends a request that claims `length` bytes of body, and leaves the connection to the caller.
    pub fn begin(&self, target: &str, length: usize, body: &str) -> TcpStream {
        let mut stream = TcpStream::connect(&self.address).unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(120))).unwrap();
        write!(
            stream,
            "POST {target} HTTP/1.1\r\nHost: test\r\nConnection: close\r\nContent-Length: {length}\r\n\r\n{body}"
        )
        .unwrap();
        stream
    }

    pub fn signal(&self, name: &str) {
        let command = format!("kill -{name} {}", self.process.id());
        assert!(Command::new("sh").args(["-c", &command]).status().unwrap().success());
    }

    pub fn terminate(&self) {
        self.signal("TERM");
    }

    /// Stops the server as an operator would, which folds its logs.
    pub fn stop(mut self) {
        self.terminate();
        assert!(self.process.wait().unwrap().success());
    }

    pub fn metric(&self, name: &str) -> f64 {
        let text = self.get("/metrics").text();
        text.lines().find_map(|line| line.strip_prefix(name)?.trim().parse().ok()).unwrap_or(0.0)
    }

    /// The patience is only there to end a test that would otherwise hang.
    #[track_caller]
    pub fn wait_until(&self, what: &str, holds: impl Fn(&Self) -> bool) {
        let started = Instant::now();
        while !holds(self) {
            assert!(started.elapsed() < Duration::from_secs(60), "gave up waiting until {what}; log:\n{}", self.log());
            std::thread::sleep(Duration::from_millis(5));
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.process.kill().ok();
        self.process.wait().ok();
    }
}
