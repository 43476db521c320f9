//! The signals that the server reacts to.

use std::io;

#[cfg(unix)]
use tokio::signal::unix::{Signal, SignalKind, signal};

/// Listens for the shutdown signals: SIGTERM and Ctrl-C.
pub struct ShutdownSignals {
    #[cfg(unix)]
    terminate: Signal,
}

impl ShutdownSignals {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            #[cfg(unix)]
            terminate: signal(SignalKind::terminate())?,
        })
    }

    pub async fn next(&mut self) {
        #[cfg(unix)]
        let terminated = self.terminate.recv();
        #[cfg(not(unix))]
        let terminated = std::future::pending::<()>();
        tokio::select! {
            _ = terminated => {}
            _ = tokio::signal::ctrl_c() => {}
        }
    }
}

/// Calls `react` for each SIGHUP from now on. It may block.
#[cfg(unix)]
pub fn on_hangup(react: impl Fn() + Clone + Send + 'static) -> io::Result<()> {
    let mut hangups = signal(SignalKind::hangup())?;
    tokio::spawn(async move {
        while hangups.recv().await.is_some() {
            tokio::task::spawn_blocking(react.clone()).await.ok();
        }
    });
    Ok(())
}

#[cfg(not(unix))]
pub fn on_hangup(_: impl Fn()) -> io::Result<()> {
    Ok(())
}
