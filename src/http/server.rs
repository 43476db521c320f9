//! Accepts connections until a signal arrives, and then shuts down gracefully.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use hyper::server::conn::http1;
use hyper::service::{Service as _, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::server::graceful::GracefulShutdown;
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio_io_timeout::TimeoutStream;

use super::app::{App, HttpConfig};
use super::routes;
use super::signals::{ShutdownSignals, on_hangup};
use crate::prelude::*;
use crate::service::Service;

const METRICS_UPKEEP_INTERVAL: Duration = Duration::from_secs(5);
const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(100);

pub async fn serve(config: HttpConfig, service: Arc<Service>) -> Result<()> {
    let cannot_listen = |error| {
        let bind = &config.bind;
        Code::InvalidOption.because(format!("cannot listen on {bind}: {error}; choose another address with --bind"))
    };
    let listener = TcpListener::bind(&config.bind).await.map_err(cannot_listen)?;
    let address = listener.local_addr().map_err(cannot_listen)?;
    let app = Arc::new(App::new(config, service)?);
    let router = TowerToHyperService::new(routes::router(app.clone())?);
    let no_signals = |error| Code::Internal.because(format!("cannot listen for signals: {error}"));
    let mut signals = ShutdownSignals::new().map_err(no_signals)?;
    if app.config.keys.has_file() {
        let app = app.clone();
        on_hangup(move || app.config.keys.reload()).map_err(no_signals)?;
    }
    if !app.config.keys.are_required() && !address.ip().is_loopback() {
        tracing::warn!("anyone who can reach {address} can use this server; set --api-key or --api-keys");
    }
    tracing::info!("listening on http://{address}");

    tokio::spawn(app.service.clone().check_store());
    tokio::spawn(app.jobs.clone().prune_periodically());
    let folding = tokio::spawn(app.service.clone().fold_periodically());
    let indexing = tokio::spawn(app.service.clone().index_periodically());

    let mut http = http1::Builder::new();
    // This timeout also applies to the idle time between requests on a connection.
    http.timer(TokioTimer::new()).header_read_timeout(app.config.idle_timeout);
    let connections = GracefulShutdown::new();
    let stopping = watch::Sender::new(());
    let mut upkeep = tokio::time::interval(METRICS_UPKEEP_INTERVAL);
    loop {
        let accepted = tokio::select! {
            accepted = listener.accept() => accepted,
            () = signals.next() => break,
            _ = upkeep.tick() => {
                app.metrics.run_upkeep();
                continue;
            }
        };
        match accepted {
            Ok((stream, _)) => {
                stream.set_nodelay(true).ok();
                let mut stream = TimeoutStream::new(stream);
                // Without this, a client that stops reading would hold the memory of its response indefinitely.
                stream.set_write_timeout(Some(app.config.idle_timeout));
                let has_request = Arc::new(AtomicBool::new(false));
                let request_flag = has_request.clone();
                let router = router.clone();
                let service = service_fn(move |request| {
                    request_flag.store(true, Relaxed);
                    router.call(request)
                });
                let connection = connections.watch(http.serve_connection(TokioIo::new(Box::pin(stream)), service));
                tokio::spawn(close_if_unused(connection, has_request, stopping.subscribe()));
            }
            Err(error) => {
                // The usual cause is a lack of file descriptors, which are freed as connections close.
                tracing::warn!(%error, "cannot accept a connection");
                tokio::time::sleep(ACCEPT_RETRY_DELAY).await;
            }
        }
    }

    app.stopping.store(true, Relaxed);
    drop((listener, stopping));
    tracing::info!("finishing the running requests and jobs; a second signal stops at once");
    let finish = async {
        connections.shutdown().await;
        app.jobs.wait_until_idle().await;
        for task in [folding, indexing] {
            task.abort();
            task.await.ok();
        }
        app.service.fold_before_exit().await;
    };
    tokio::select! {
        () = finish => {}
        () = signals.next() => {}
    }
    Ok(())
}

/// Serves a connection. At shutdown it is closed immediately if it has not yet received a request, because hyper's
/// graceful shutdown would wait for the rest of the first request's headers.
async fn close_if_unused(connection: impl Future, has_request: Arc<AtomicBool>, mut stopping: watch::Receiver<()>) {
    let mut connection = pin!(connection);
    tokio::select! {
        _ = &mut connection => return,
        _ = stopping.changed() => {}
    }
    if has_request.load(Relaxed) {
        connection.await;
    }
}
