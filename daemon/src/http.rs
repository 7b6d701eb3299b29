//! Just enough HTTP for `/metrics` and `/healthz`: one request for each connection.

use crate::handles::Handles;
use anyhow::Context;
use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinHandle;
use tokio::time::timeout;

/// The oldest makes way for a newcomer, so that idle clients cannot keep Prometheus out.
const MAX_CLIENTS: usize = 32;
const MAX_REQUEST_LEN: usize = 8192;
const CLIENT_TIMEOUT: Duration = Duration::from_secs(30);
const HEALTH_TIMEOUT: Duration = Duration::from_secs(5);

pub(crate) fn bind(address: SocketAddr) -> anyhow::Result<TcpListener> {
    steadyd_kernel::socket::listen(address)
        .with_context(|| format!("cannot serve metrics on {address} (see `[metrics] listen`)"))
}

/// Never returns.
pub(crate) async fn serve(listener: TcpListener, daemon: Handles) {
    let mut clients = VecDeque::<JoinHandle<_>>::new();
    loop {
        let Ok((client, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        clients.retain(|client| !client.is_finished());
        if clients.len() == MAX_CLIENTS
            && let Some(oldest) = clients.pop_front()
        {
            oldest.abort();
        }
        clients.push_back(tokio::spawn(timeout(CLIENT_TIMEOUT, converse(client, daemon.clone()))));
    }
}

/// The method and the path; `None` if it is not HTTP or too long.
async fn request(client: &mut TcpStream) -> Option<(String, String)> {
    let mut input = Vec::with_capacity(1024);
    while input.len() < MAX_REQUEST_LEN && client.read_buf(&mut input).await.ok()? > 0 {
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut request = httparse::Request::new(&mut headers);
        if request.parse(&input).ok()?.is_complete() {
            return Some((request.method?.to_owned(), request.path?.split('?').next()?.to_owned()));
        }
    }
    None
}

async fn converse(mut client: TcpStream, daemon: Handles) -> std::io::Result<()> {
    const OK: &str = "200 OK";
    const UNAVAILABLE: &str = "503 Service Unavailable";
    let (method, path) = request(&mut client).await.unwrap_or_default();
    let (status, body) = match (&*method, &*path) {
        ("GET" | "HEAD", "/metrics") => match super::render(&daemon).await {
            Ok(text) => (OK, text),
            Err(error) => (UNAVAILABLE, format!("{error}\n")),
        },
        ("GET" | "HEAD", "/healthz") => match timeout(HEALTH_TIMEOUT, daemon.ping()).await {
            Ok(Ok(())) => (OK, "ok\n".into()),
            _ => (UNAVAILABLE, "the RIB or the FIB does not answer\n".into()),
        },
        ("GET" | "HEAD", _) => ("404 Not Found", "try /metrics or /healthz\n".into()),
        ("", _) => ("400 Bad Request", String::new()),
        _ => ("405 Method Not Allowed", String::new()),
    };
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\nAllow: GET, HEAD\r\n\
         Content-Length: {}\r\nConnection: close\r\n\r\n",
        body.len()
    );
    client.write_all((head + if method == "HEAD" { "" } else { &body }).as_bytes()).await?;
    client.shutdown().await
}
