//! `/metrics` and `/healthz`.

use crate::handles::Handles;
use crate::http::{self, NOT_FOUND, OK, Request, Response, UNAVAILABLE};
use anyhow::Context;
use std::net::SocketAddr;
use std::time::Duration;
use tokio::net::TcpListener;
use tokio::time::timeout;

const HEALTH_TIMEOUT: Duration = Duration::from_secs(5);

pub(crate) fn bind(address: SocketAddr) -> anyhow::Result<TcpListener> {
    steadyd_kernel::socket::listen(address)
        .with_context(|| format!("cannot serve metrics on {address} (see `[metrics] listen`)"))
}

/// Never returns.
pub(crate) async fn serve(listener: TcpListener, daemon: Handles) {
    http::serve(listener, move |request| answer(request, daemon.clone())).await
}

async fn answer(request: Request, daemon: Handles) -> Response {
    match &*request.path {
        "/metrics" => match super::render(&daemon).await {
            Ok(text) => Response::text(OK, text),
            Err(error) => Response::text(UNAVAILABLE, format!("{error}\n")),
        },
        "/healthz" => match timeout(HEALTH_TIMEOUT, daemon.ping()).await {
            Ok(Ok(())) => Response::text(OK, "ok\n"),
            _ => Response::text(UNAVAILABLE, "the RIB or the FIB does not answer\n"),
        },
        _ => Response::text(NOT_FOUND, "try /metrics or /healthz\n"),
    }
}
