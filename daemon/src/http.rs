//! Just enough HTTP for the metrics and the looking glass: one request for each connection.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::Duration;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinHandle;
use tokio::time::timeout;

/// The oldest makes way for a newcomer, so that idle clients cannot keep Prometheus out.
const MAX_CLIENTS: usize = 32;
const MAX_REQUEST_LEN: usize = 8192;
const CLIENT_TIMEOUT: Duration = Duration::from_secs(30);

pub(crate) const OK: &str = "200 OK";
pub(crate) const BAD_REQUEST: &str = "400 Bad Request";
pub(crate) const NOT_FOUND: &str = "404 Not Found";
pub(crate) const UNAVAILABLE: &str = "503 Service Unavailable";

/// A GET or a HEAD.
pub(crate) struct Request {
    pub(crate) client: IpAddr,
    pub(crate) path: String,
    pub(crate) query: String,
}

pub(crate) struct Response {
    pub(crate) status: &'static str,
    /// Whole lines.
    pub(crate) headers: &'static str,
    pub(crate) body: String,
}

impl Response {
    pub(crate) fn text(status: &'static str, body: impl Into<String>) -> Response {
        let headers = "Content-Type: text/plain; version=0.0.4; charset=utf-8\r\n";
        Response { status, headers, body: body.into() }
    }
}

/// Never returns.
pub(crate) async fn serve<F>(
    listener: TcpListener,
    answer: impl Fn(Request) -> F + Clone + Send + 'static,
) where
    F: Future<Output = Response> + Send + 'static,
{
    let mut clients = VecDeque::<JoinHandle<_>>::new();
    loop {
        let Ok((client, from)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        clients.retain(|client| !client.is_finished());
        if clients.len() == MAX_CLIENTS
            && let Some(oldest) = clients.pop_front()
        {
            oldest.abort();
        }
        clients.push_back(tokio::spawn(timeout(
            CLIENT_TIMEOUT,
            converse(client, from.ip(), answer.clone()),
        )));
    }
}

/// The method and the target; `None` if it is not HTTP or too long.
async fn request(client: &mut TcpStream) -> Option<(String, String)> {
    let mut input = Vec::with_capacity(1024);
    while input.len() < MAX_REQUEST_LEN && client.read_buf(&mut input).await.ok()? > 0 {
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut request = httparse::Request::new(&mut headers);
        if request.parse(&input).ok()?.is_complete() {
            return Some((request.method?.to_owned(), request.path?.to_owned()));
        }
    }
    None
}

async fn converse<F: Future<Output = Response>>(
    mut client: TcpStream,
    from: IpAddr,
    answer: impl Fn(Request) -> F,
) -> std::io::Result<()> {
    let (method, target) = request(&mut client).await.unwrap_or_default();
    let (path, query) = target.split_once('?').unwrap_or((&target, ""));
    let Response { status, headers, body } = match &*method {
        "GET" | "HEAD" => {
            let answering = answer(Request {
                client: from.to_canonical(),
                path: path.into(),
                query: query.into(),
            });
            answering.await
        }
        "" => Response::text(BAD_REQUEST, ""),
        _ => Response::text("405 Method Not Allowed", ""),
    };
    let head = format!(
        "HTTP/1.1 {status}\r\n{headers}Allow: GET, HEAD\r\nContent-Length: {}\r\nConnection: close\r\n\r\n",
        body.len()
    );
    client.write_all((head + if method == "HEAD" { "" } else { &body }).as_bytes()).await?;
    client.shutdown().await
}
