//! The daemon's end of the control socket.

use super::{
    DONE, FAILED, MAX_REQUEST_LEN, Request, TOO_LONG, answer::answer, reply::Reply, socket_path,
};
use crate::handles::Handles;
use anyhow::{Context, anyhow, bail};
use futures_util::StreamExt;
use socket2::{Domain, SockAddr, Socket, Type};
use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::timeout;
use tokio_util::codec::{FramedRead, LinesCodec, LinesCodecError};

/// Further ones wait in the socket's backlog.
const MAX_CLIENTS: usize = 32;
/// So many of those may be reading, which a pager can drag out. Changes always find room beside them.
const MAX_READERS: usize = 16;
/// And so many may be watching, which has no end.
const MAX_WATCHERS: usize = 8;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);

pub(crate) struct Server {
    listener: UnixListener,
    pub(crate) path: PathBuf,
    /// Whether an earlier run had left its socket, as all but a clean stop do.
    pub(crate) was_left_behind: bool,
}

impl Server {
    pub(crate) fn bind(path: Option<PathBuf>) -> anyhow::Result<Server> {
        let path = socket_path(path);
        let shown = path.display();
        let existing = fs::symlink_metadata(&path).ok();
        if let Some(existing) = &existing {
            if !existing.file_type().is_socket() {
                bail!("{shown} is not a socket: remove it, or change `[control] socket`");
            }
            if std::os::unix::net::UnixStream::connect(&path).is_ok() {
                bail!(
                    "another steadyd is running on {shown}: stop it, or change `[control] socket`"
                );
            }
            fs::remove_file(&path).with_context(|| format!("cannot replace {shown}"))?;
        }
        let bind = || {
            path.parent().map(fs::create_dir_all).transpose()?;
            let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
            socket.bind(&SockAddr::unix(&path)?)?;
            // Before it listens, so that nobody else can get in meanwhile.
            fs::set_permissions(&path, fs::Permissions::from_mode(0o660))?;
            socket.listen(1024)?;
            UnixListener::from_std(socket.into())
        };
        let listener = bind().with_context(|| {
            format!("cannot make the control socket {shown} (see `[control] socket`)")
        })?;
        Ok(Server { listener, path, was_left_behind: existing.is_some() })
    }

    /// Never returns.
    pub(crate) async fn serve(self, handles: Handles) {
        let mut clients = JoinSet::new();
        let places = Arc::new([MAX_READERS, MAX_WATCHERS].map(Semaphore::new));
        loop {
            if clients.len() == MAX_CLIENTS {
                clients.join_next().await;
            }
            let Ok((client, _)) = self.listener.accept().await else {
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            };
            while clients.try_join_next().is_some() {}
            clients.spawn(converse(client, handles.clone(), places.clone()));
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        fs::remove_file(&self.path).ok();
    }
}

/// The way back to a client. It holds one page at most, however slowly the client reads.
async fn converse(client: UnixStream, handles: Handles, places: Arc<[Semaphore; 2]>) {
    let (reader, writer) = client.into_split();
    let mut lines = FramedRead::new(reader, LinesCodec::new_with_max_length(MAX_REQUEST_LEN));
    let request = match timeout(REQUEST_TIMEOUT, lines.next()).await {
        Ok(Some(Ok(line))) => Request::decode(&line),
        Ok(Some(Err(LinesCodecError::MaxLineLengthExceeded))) => Err(anyhow!(TOO_LONG)),
        Ok(Some(Err(LinesCodecError::Io(error)))) if error.kind() == ErrorKind::InvalidData => {
            Err(anyhow!("the request is not UTF-8"))
        }
        _ => return,
    };
    drop(lines);
    let mut reply = Reply(writer);
    let outcome = async {
        let request = request?;
        let [readers, watchers] = &*places;
        let _place =
            match request {
                Request::Watch { .. } => Some(
                    watchers
                        .try_acquire()
                        .map_err(|_| anyhow!("the daemon already has {MAX_WATCHERS} watchers"))?,
                ),
                _ if request.is_change() => None,
                _ => Some(readers.try_acquire().map_err(|_| {
                    anyhow!("the daemon is already serving {MAX_READERS} commands")
                })?),
            };
        answer(request, &handles, &mut reply).await
    };
    let outcome = outcome.await;
    let last = match outcome {
        Ok(()) => format!("{DONE}\n"),
        Err(error) if error.is::<tokio::time::error::Elapsed>() => return,
        Err(error) => format!("{FAILED}{}\n", format!("{error:#}").replace('\n', "\r")),
    };
    reply.write(last.as_bytes()).await.ok();
}
