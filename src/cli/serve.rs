//! The `depthrank serve` and `depthrank healthcheck` commands.

use std::io::{self, IsTerminal, Read, Write};
use std::net::{Ipv4Addr, Ipv6Addr, TcpStream, ToSocketAddrs};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use clap::{Args, ValueEnum};
use tokio::runtime::Builder;
use tracing_subscriber::EnvFilter;
use tracing_subscriber::filter::LevelFilter;

use super::limits::LimitFlags;
use crate::prelude::*;
use crate::{http, service};

/// The bounds on the number of threads in the async runtime. Rankings run on a separate pool.
const MIN_IO_THREADS: usize = 2;
const MAX_IO_THREADS: usize = 8;

#[derive(Args)]
pub struct Address {
    /// The address that the server listens on
    #[arg(long, env = "DEPTHRANK_BIND", value_name = "HOST:PORT", default_value = "127.0.0.1:8080")]
    bind: String,
}

#[derive(Args)]
pub struct Serve {
    #[command(flatten)]
    address: Address,
    /// Where datasets are stored: a folder, which is created on the first write, or s3://bucket/prefix
    #[arg(long, env = "DEPTHRANK_STORE", value_name = "LOCATION", default_value = "depthrank-data")]
    store: String,
    /// Require `Authorization: Bearer KEY` on /v1/* and /metrics; this key has all rights
    #[arg(long, env = "DEPTHRANK_API_KEY", value_name = "KEY", hide_env_values = true)]
    api_key: Option<String>,
    /// A JSON file of named keys, each with read, write or metrics access to some datasets; SIGHUP reloads it
    #[arg(long, env = "DEPTHRANK_API_KEYS", value_name = "FILE", hide_env_values = true)]
    api_keys: Option<PathBuf>,
    /// Allow web pages from these origins to call the API; * allows any origin
    #[arg(long, env = "DEPTHRANK_CORS_ORIGIN", value_name = "ORIGIN", value_delimiter = ',')]
    cors_origin: Vec<String>,
    /// Accept only these host names, localhost and IP addresses, to prevent DNS rebinding [default: any]
    #[arg(long, env = "DEPTHRANK_ALLOWED_HOST", value_name = "NAME", value_delimiter = ',')]
    allowed_host: Vec<String>,
    /// The format of log lines; RUST_LOG sets the log level
    #[arg(long, env = "DEPTHRANK_LOG_FORMAT", value_name = "FORMAT", default_value = "text")]
    log_format: LogFormat,
    /// The maximum number of requests waiting for a worker; additional requests get status 429
    #[arg(long, env = "DEPTHRANK_MAX_QUEUE", value_name = "N", default_value_t = 256, help_heading = "Limits")]
    max_queue: u32,
    /// The time limit for a whole request; a request that exceeds it gets status 504
    #[arg(long, env = "DEPTHRANK_TIMEOUT_SECONDS", value_name = "SECONDS", default_value = "600", value_parser = parse_seconds, help_heading = "Limits")]
    timeout_seconds: Duration,
    /// Close an idle or stalled connection after this time; the default exceeds the 60 seconds typical of load
    /// balancers
    #[arg(long, env = "DEPTHRANK_IDLE_SECONDS", value_name = "SECONDS", default_value = "75", value_parser = parse_seconds, help_heading = "Limits")]
    idle_seconds: Duration,
    /// The maximum number of stored background jobs for each key, finished or not
    #[arg(long, env = "DEPTHRANK_MAX_JOBS", value_name = "N", default_value_t = 1000, help_heading = "Limits")]
    max_jobs: usize,
    /// The maximum size of the stored results of background jobs, for each key
    #[arg(long, env = "DEPTHRANK_MAX_JOB_BYTES", value_name = "BYTES", default_value_t = 4 << 30, help_heading = "Limits")]
    max_job_bytes: u64,
    /// How long a finished background job and its result are kept
    #[arg(long, env = "DEPTHRANK_JOB_TTL_SECONDS", value_name = "SECONDS", default_value = "3600", value_parser = parse_seconds, help_heading = "Limits")]
    job_ttl_seconds: Duration,
    /// Exit when standard input closes, for example because the parent process has exited
    #[arg(long)]
    until_stdin_closes: bool,
    #[command(flatten)]
    limits: LimitFlags,
}

#[derive(Clone, Copy, ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

fn parse_seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.001..=1e9).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("it must be a number from 0.001 to 1e9")
}

impl Serve {
    pub fn run(self) -> Result<()> {
        let filter = EnvFilter::builder().with_default_directive(LevelFilter::INFO.into()).from_env_lossy();
        let logger = tracing_subscriber::fmt().with_env_filter(filter).with_writer(io::stderr);
        let logger = logger.with_target(false).log_internal_errors(false);
        match self.log_format {
            LogFormat::Text => logger.with_ansi(io::stderr().is_terminal()).init(),
            LogFormat::Json => logger.json().flatten_event(true).with_span_list(false).init(),
        }

        if self.until_stdin_closes {
            std::thread::spawn(|| {
                let outcome = io::copy(&mut io::stdin(), &mut io::sink());
                std::process::exit(if outcome.is_ok() { 0 } else { 1 })
            });
        }

        let threads = self.limits.threads();
        let service_config = service::ServiceConfig {
            store: self.store,
            threads,
            max_queue: self.max_queue as usize,
            max_memory_bytes: self.limits.memory_bytes(),
            limits: self.limits.for_server(),
        };
        let trimmed_if_not_blank = |text: String| Some(text.trim().to_owned()).filter(|text| !text.is_empty());
        let http_config = http::HttpConfig {
            bind: self.address.bind,
            keys: http::Keys::load(self.api_key.and_then(trimmed_if_not_blank).as_deref(), self.api_keys)?,
            cors_origins: self.cors_origin.into_iter().filter_map(trimmed_if_not_blank).collect(),
            allowed_hosts: self.allowed_host.into_iter().filter_map(trimmed_if_not_blank).collect(),
            timeout: self.timeout_seconds,
            idle_timeout: self.idle_seconds,
            job_limits: http::JobLimits {
                max_count: self.max_jobs,
                max_bytes: self.max_job_bytes,
                time_to_live: self.job_ttl_seconds,
            },
        };
        let io_threads = threads.clamp(MIN_IO_THREADS, MAX_IO_THREADS);
        let runtime = Builder::new_multi_thread().worker_threads(io_threads).enable_all().build();
        let runtime = runtime.map_err(|error| Code::Internal.because(format!("cannot start threads: {error}")))?;
        runtime.block_on(async { http::serve(http_config, Arc::new(service::Service::new(&service_config)?)).await })
    }
}

impl Address {
    /// Succeeds if a server on this address answers `/readyz` with status 200.
    pub fn check_health(&self) -> Result<()> {
        const TIMEOUT: Duration = Duration::from_secs(3);
        let is_ready = |mut address: std::net::SocketAddr| -> io::Result<bool> {
            if address.ip().is_unspecified() {
                address.set_ip(if address.is_ipv4() { Ipv4Addr::LOCALHOST.into() } else { Ipv6Addr::LOCALHOST.into() });
            }
            let mut stream = TcpStream::connect_timeout(&address, TIMEOUT)?;
            stream.set_read_timeout(Some(TIMEOUT))?;
            stream.write_all(b"GET /readyz HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n")?;
            let mut status = [0; "HTTP/1.1 200".len()];
            stream.read_exact(&mut status)?;
            Ok(status.ends_with(b" 200"))
        };
        if !self.bind.to_socket_addrs().into_iter().flatten().any(|address| is_ready(address).unwrap_or(false)) {
            refuse!(ShuttingDown, "no server is ready on {}", self.bind);
        }
        Ok(())
    }
}
