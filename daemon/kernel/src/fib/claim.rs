//! The claim to a protocol number. Whoever holds it owns every route, nexthop and rule that carries
//! the number, so two daemons in one network namespace must not share one.

use super::netlink::{NexthopKind, Requests, Socket};
use super::survey;
use anyhow::{Context, bail};
use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};
use socket2::{Domain, SockAddr, Type};
use std::io;
use tracing::warn;

const CAP_NET_ADMIN: u32 = 12;

/// An abstract socket: the kernel keeps one set of their names for each network namespace, and frees a
/// name however its holder ends.
pub struct Claim {
    protocol: u8,
    socket: Option<socket2::Socket>,
}

/// Any user can take an abstract name, so only one who could install routes is believed.
fn is_held_by_a_router(name: &SockAddr) -> io::Result<bool> {
    let socket = socket2::Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
    socket.connect(name)?;
    let holder = getsockopt(&socket, PeerCredentials)?;
    if holder.uid() == 0 || holder.uid() == nix::unistd::geteuid().as_raw() {
        return Ok(true);
    }
    let status = std::fs::read_to_string(format!("/proc/{}/status", holder.pid()))?;
    let capabilities = status
        .lines()
        .find_map(|line| u64::from_str_radix(line.strip_prefix("CapEff:")?.trim(), 16).ok());
    Ok(capabilities.is_some_and(|bits| bits >> CAP_NET_ADMIN & 1 == 1))
}

impl Claim {
    pub fn take(protocol: u8) -> anyhow::Result<Claim> {
        let name = SockAddr::unix(format!("\0steadyd/protocol/{protocol}"))?;
        let socket = socket2::Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
        match socket.bind(&name).and_then(|()| socket.listen(16)) {
            Ok(()) => Ok(Claim { protocol, socket: Some(socket) }),
            Err(_) if is_held_by_a_router(&name).unwrap_or(false) => bail!(
                "another steadyd is running with `[kernel] protocol = {protocol}`, and owns the routes that carry it: stop that one, or give each its own number"
            ),
            Err(error) => {
                warn!("cannot make sure that no other steadyd uses `[kernel] protocol`: {error}");
                Ok(Claim { protocol, socket: None })
            }
        }
    }

    /// Holds the claim for as long as the event loop runs, and lets others see who does.
    pub async fn hold(self) {
        let Some(Ok(listener)) =
            self.socket.map(|socket| tokio::net::UnixListener::from_std(socket.into()))
        else {
            return;
        };
        loop {
            if listener.accept().await.is_err() {
                tokio::time::sleep(std::time::Duration::from_secs(1)).await;
            }
        }
    }

    /// Removes all routes, nexthops and rules that carry the number. Gives how many routes those were.
    pub fn flush(&self) -> anyhow::Result<usize> {
        let protocol = self.protocol;
        let mut socket = Socket::open().context("cannot open a netlink socket")?;
        let mut routes = 0;
        survey::routes(&mut socket, protocol, |_| routes += 1)?;
        let mut objects: Vec<_> = survey::nexthops(&mut socket)?
            .into_values()
            .filter(|o| o.protocol == protocol)
            .collect();
        // Routes go with their objects. Groups come first, lest each shrink.
        objects.sort_by_key(|object| !matches!(object.kind, NexthopKind::Group(_)));
        remove(&mut socket, protocol, &objects, |out, object| out.delete_nexthop(object.id))?;
        let mut rest = Vec::new();
        survey::routes(&mut socket, protocol, |route| rest.push(route.key))?;
        remove(&mut socket, protocol, &rest, |out, &key| out.delete_route(key))?;
        let rules = survey::rules(&mut socket, protocol)?;
        remove(&mut socket, protocol, &rules, |out, &rule| out.rule(rule, false))?;
        Ok(routes)
    }
}

fn remove<T>(
    socket: &mut Socket,
    protocol: u8,
    items: &[T],
    request: impl Fn(&mut Requests, &T),
) -> anyhow::Result<()> {
    let mut requests = Requests::new(protocol);
    for batch in items.chunks(Socket::BATCH) {
        batch.iter().for_each(|item| request(&mut requests, item));
        let mut refusals = socket.write(&mut requests)?.into_iter().map(|(_, refusal)| refusal);
        if let Some(refusal) =
            refusals.find(|refusal| ![libc::ESRCH, libc::ENOENT].contains(&refusal.errno))
        {
            bail!("cannot remove what has protocol {protocol} from the kernel: {refusal}");
        }
    }
    Ok(())
}
