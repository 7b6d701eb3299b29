//! A command's end of the control socket.

use super::{BYTES, DEFAULT_CONFIG, DONE, FAILED, ROW, RUNTIME_DIRECTORY, Request, SOCKET_NAME};
use anyhow::{anyhow, bail};
use std::io::{BufRead, BufReader, ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use steadyd_config::Config;

/// Where the installed service listens: the usual place, or else where its configuration says.
fn installed_socket() -> PathBuf {
    let directory = Path::new(RUNTIME_DIRECTORY);
    let usual = directory.join(SOCKET_NAME);
    let configured = || Config::load(DEFAULT_CONFIG.as_ref()).ok()?.control_socket;
    (!usual.exists()).then(configured).flatten().map_or(usual, |path| directory.join(path))
}

/// Sends a request, and calls `each` with the JSON of every row as it arrives.
pub(crate) fn ask(
    socket: Option<&Path>,
    request: &Request,
    each: impl FnMut(&str) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    fetch(socket, request, &mut std::io::sink(), each)
}

/// The same, for an answer that has bytes too.
pub(crate) fn fetch(
    socket: Option<&Path>,
    request: &Request,
    bytes: &mut dyn Write,
    mut each: impl FnMut(&str) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let path = socket.map_or_else(installed_socket, Path::to_owned);
    let mut stream = UnixStream::connect(&path).map_err(|error| {
        let fix = match error.kind() {
            ErrorKind::PermissionDenied => "run as root, or join the daemon's group",
            _ => "is steadyd running? If it has a `[control] socket`, pass that as --socket",
        };
        anyhow!("cannot reach the daemon at {}: {error}; {fix}", path.display())
    })?;
    // A daemon that refuses us has closed already, and its answer says why.
    stream.write_all(format!("{}\n", request.encode()?).as_bytes()).ok();
    let mut input = BufReader::with_capacity(64 * 1024, stream);
    while let Some(Ok(line)) = input.by_ref().lines().next() {
        match line.chars().next() {
            Some(BYTES) => {
                std::io::copy(&mut input.by_ref().take(line[1..].parse()?), bytes)?;
            }
            Some(ROW) => each(&line[1..])?,
            Some(FAILED) => bail!("{}", line[1..].replace('\r', "\n")),
            Some(DONE) => return Ok(()),
            _ => break,
        }
    }
    if matches!(request, Request::Watch { .. }) {
        bail!("the daemon has stopped or is restarting, so the watch is over");
    }
    bail!("the daemon hung up before the end of its answer")
}
