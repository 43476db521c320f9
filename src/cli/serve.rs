//! `depthrank serve` and `depthrank healthcheck`.

use std::io::{self, IsTerminal, Read, Write};
use std::net::{Ipv4Addr, Ipv6Addr, TcpStream, ToSocketAddrs};
use std::sync::Arc;
use std::time::Duration;

use clap::{Args, ValueEnum};
use tokio::runtime::Builder;
use tracing_subscriber::EnvFilter;
use tracing_subscriber::filter::LevelFilter;

use super::limits::LimitFlags;
use crate::prelude::*;
use crate::{http, service};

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
    /// Where datasets are kept: a folder, created on the first write, or s3://bucket/prefix
    #[arg(long, env = "DEPTHRANK_STORE", value_name = "LOCATION", default_value = "depthrank-data")]
    store: String,
    /// Require `Authorization: Bearer KEY` on /v1/* and /metrics
    #[arg(long, env = "DEPTHRANK_API_KEY", value_name = "KEY", hide_env_values = true)]
    api_key: Option<String>,
    /// Let web pages from these origins call the API; * for any
    #[arg(long, env = "DEPTHRANK_CORS_ORIGIN", value_name = "ORIGIN", value_delimiter = ',')]
    cors_origin: Vec<String>,
    /// Answer only under these host names, localhost and addresses, as a guard against DNS rebinding [default: any]
    #[arg(long, env = "DEPTHRANK_ALLOWED_HOST", value_name = "NAME", value_delimiter = ',')]
    allowed_host: Vec<String>,
    /// How log lines are written; RUST_LOG sets their level
    #[arg(long, env = "DEPTHRANK_LOG_FORMAT", value_name = "FORMAT", default_value = "text")]
    log_format: LogFormat,
    /// The most requests that may wait for a worker; further ones get 429
    #[arg(long, env = "DEPTHRANK_MAX_QUEUE", value_name = "N", default_value_t = 256, help_heading = "Limits")]
    max_queue: u32,
    /// The time limit for a whole request; past it the answer is 504
    #[arg(long, env = "DEPTHRANK_TIMEOUT_SECONDS", value_name = "SECONDS", default_value = "600", value_parser = seconds, help_heading = "Limits")]
    timeout_seconds: Duration,
    /// Close an idle connection or a stalled transfer after this time; the default exceeds a load balancer's usual 60
    #[arg(long, env = "DEPTHRANK_IDLE_SECONDS", value_name = "SECONDS", default_value = "75", value_parser = seconds, help_heading = "Limits")]
    idle_seconds: Duration,
    /// Exit when standard input closes, as it does when the program that started this one ends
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

fn seconds(text: &str) -> Result<Duration, &'static str> {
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
            std::thread::spawn(|| std::process::exit(io::copy(&mut io::stdin(), &mut io::sink()).map_or(1, |_| 0)));
        }

        let threads = self.limits.threads();
        let service_config = service::ServiceConfig {
            store: self.store,
            threads,
            max_queue: self.max_queue as usize,
            max_memory_bytes: self.limits.memory_bytes(),
            limits: self.limits.for_server(),
        };
        let unless_blank = |text: String| Some(text.trim().to_owned()).filter(|text| !text.is_empty());
        let http_config = http::HttpConfig {
            bind: self.address.bind,
            api_key: self.api_key.and_then(unless_blank),
            cors_origins: self.cors_origin.into_iter().filter_map(unless_blank).collect(),
            allowed_hosts: self.allowed_host.into_iter().filter_map(unless_blank).collect(),
            timeout: self.timeout_seconds,
            idle_timeout: self.idle_seconds,
        };
        let runtime = Builder::new_multi_thread().worker_threads(threads.clamp(2, 8)).enable_all().build();
        let runtime = runtime.map_err(|error| Code::Internal.because(format!("cannot start threads: {error}")))?;
        runtime.block_on(async { http::serve(http_config, Arc::new(service::Service::new(&service_config)?)).await })
    }
}

impl Address {
    pub fn check_health(&self) -> Result<()> {
        const TIMEOUT: Duration = Duration::from_secs(3);
        let is_ready = |mut address: std::net::SocketAddr| -> io::Result<bool> {
            if address.ip().is_unspecified() {
                address.set_ip(if address.is_ipv4() { Ipv4Addr::LOCALHOST.into() } else { Ipv6Addr::LOCALHOST.into() });
            }
            let mut stream = TcpStream::connect_timeout(&address, TIMEOUT)?;
            stream.set_read_timeout(Some(TIMEOUT))?;
            stream.write_all(b"GET /readyz HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n")?;
            let mut status = [0; 12];
            stream.read_exact(&mut status).map(|()| status.ends_with(b" 200"))
        };
        if !self.bind.to_socket_addrs().into_iter().flatten().any(|address| is_ready(address).unwrap_or(false)) {
            refuse!(ShuttingDown, "no server is ready on {}", self.bind);
        }
        Ok(())
    }
}
