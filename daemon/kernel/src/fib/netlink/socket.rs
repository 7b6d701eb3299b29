//! The two netlink sockets: one to ask and write, one to hear of others' changes.

use super::read::{self, Frame, Message};
use super::{HEADER_LEN, RTNLGRP_NEXTHOP, Requests};
use netlink_sys::{SocketAddr, protocols::NETLINK_ROUTE};
use socket2::{SockFilter, SockRef};
use std::os::fd::{AsFd, OwnedFd};
use std::{fmt, io};

/// The kernel fills at most 32 KiB at a time.
const BUFFER_LEN: usize = 64 * 1024;
const NLMSGERR_ATTR_MSG: u16 = 1;

/// Why the kernel refused a request.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(in crate::fib) struct Refusal {
    pub(in crate::fib) errno: i32,
    detail: Option<String>,
}

impl From<io::Error> for Refusal {
    fn from(error: io::Error) -> Refusal {
        Refusal { errno: error.raw_os_error().unwrap_or(libc::EIO), detail: None }
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(
            self.detail.as_deref().unwrap_or(nix::errno::Errno::from_raw(self.errno).desc()),
        )
    }
}

fn refusal(frame: &Frame<'_>) -> Option<Refusal> {
    let errno = (read::u32_at(frame.body, 0)? as i32).wrapping_neg();
    let detail =
        frame.body.get(4 + HEADER_LEN..).and_then(|list| read::text(list, NLMSGERR_ATTR_MSG));
    (errno != 0).then_some(Refusal { errno, detail })
}

pub(in crate::fib) struct Socket {
    socket: netlink_sys::Socket,
    port: u32,
    buffer: Vec<u8>,
}

impl Socket {
    /// So many failures fit the default receive buffer, so none is lost.
    pub(in crate::fib) const BATCH: usize = 128;

    pub(in crate::fib) fn open() -> io::Result<Socket> {
        let mut socket = netlink_sys::Socket::new(NETLINK_ROUTE)?;
        let port = socket.bind_auto()?.port_number();
        socket.set_cap_ack(true)?;
        socket.set_ext_ack(true)?;
        // Without this the kernel ignores the filter of a dump.
        socket.set_netlink_get_strict_chk(true)?;
        Ok(Socket { socket, port, buffer: Vec::with_capacity(BUFFER_LEN) })
    }

    /// The next datagram. Other processes can write to our port too, and are not heard.
    fn receive(&mut self, flags: i32) -> io::Result<&[u8]> {
        loop {
            self.buffer.clear();
            match self.socket.recv_from(&mut self.buffer, flags) {
                Ok((_, from)) if from.port_number() == 0 => return Ok(&self.buffer),
                Err(error) if error.kind() != io::ErrorKind::Interrupted => return Err(error),
                _ => {}
            }
        }
    }

    /// Carries out the requests and empties them. Gives the place and cause of each failure.
    ///
    /// The kernel works inside `sendmsg`, so all answers are waiting when that returns.
    pub(in crate::fib) fn write(
        &mut self,
        requests: &mut Requests,
    ) -> io::Result<Vec<(usize, Refusal)>> {
        if requests.len() == 0 {
            return Ok(Vec::new());
        }
        let mut outcome =
            self.socket.send_to(requests.bytes(), &SocketAddr::new(0, 0), 0).map(|_| Vec::new());
        requests.clear();
        loop {
            match (self.receive(libc::MSG_DONTWAIT), &mut outcome) {
                (Ok(datagram), Ok(failures)) => {
                    failures.extend(
                        read::frames(datagram)
                            .filter_map(|f| Some((f.sequence as usize, refusal(&f)?))),
                    );
                }
                (Ok(_), Err(_)) => {}
                (Err(error), _) if error.kind() == io::ErrorKind::WouldBlock => return outcome,
                (Err(error), _) if error.raw_os_error() == Some(libc::ENOBUFS) => {
                    outcome = Err(error)
                }
                (Err(error), _) => return Err(error),
            }
        }
    }

    /// Carries out a single request.
    pub(in crate::fib) fn ask(
        &mut self,
        protocol: u8,
        request: impl FnOnce(&mut Requests),
    ) -> Result<(), Refusal> {
        let mut requests = Requests::new(protocol);
        request(&mut requests);
        self.write(&mut requests)?.pop().map_or(Ok(()), |(_, refusal)| Err(refusal))
    }

    /// Reads a dump. False if the kernel changed meanwhile, so that something may be missing.
    pub(in crate::fib) fn dump(
        &mut self,
        request: &Requests,
        mut each: impl FnMut(Message<'_>),
    ) -> io::Result<bool> {
        self.socket.send_to(request.bytes(), &SocketAddr::new(0, 0), 0)?;
        let mut consistent = true;
        loop {
            for frame in read::frames(self.receive(0)?) {
                consistent &= i32::from(frame.flags) & libc::NLM_F_DUMP_INTR == 0;
                if let libc::NLMSG_DONE | libc::NLMSG_ERROR = i32::from(frame.kind) {
                    return match refusal(&frame).map(|refusal| refusal.errno) {
                        // A kernel without IPv6, or without nexthop objects, has none to list.
                        None | Some(libc::EOPNOTSUPP | libc::EAFNOSUPPORT) => Ok(consistent),
                        Some(errno) => Err(io::Error::from_raw_os_error(errno)),
                    };
                }
                frame.message().map(&mut each);
            }
        }
    }
}

/// Hears of changes to links, addresses, routes and nexthops that we did not make.
pub(in crate::fib) struct Monitor(Socket);

impl Monitor {
    pub(in crate::fib) fn open(writer: &Socket) -> io::Result<Monitor> {
        use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_K, BPF_LD, BPF_RET, BPF_W};
        let monitor = Socket::open()?;
        // The kernel drops the echo of our own writes, which would overrun any buffer. The
        // sender's port is at byte 12, and BPF loads it as big-endian.
        let filter = [
            SockFilter::new((BPF_LD | BPF_W | BPF_ABS) as u16, 0, 0, 12),
            SockFilter::new((BPF_JMP | BPF_JEQ | BPF_K) as u16, 0, 1, writer.port.to_be()),
            SockFilter::new((BPF_RET | BPF_K) as u16, 0, 0, 0),
            SockFilter::new((BPF_RET | BPF_K) as u16, 0, 0, u32::MAX),
        ];
        SockRef::from(&monitor.socket).attach_filter(&filter)?;
        SockRef::from(&monitor.socket).set_recv_buffer_size(1 << 20)?;
        for group in [
            libc::RTNLGRP_LINK,
            libc::RTNLGRP_IPV4_IFADDR,
            libc::RTNLGRP_IPV6_IFADDR,
            libc::RTNLGRP_IPV4_ROUTE,
            libc::RTNLGRP_IPV6_ROUTE,
            libc::RTNLGRP_IPV4_RULE,
            libc::RTNLGRP_IPV6_RULE,
            RTNLGRP_NEXTHOP,
        ] {
            monitor.socket.add_membership(group)?;
        }
        Ok(Monitor(monitor))
    }

    /// Reads what is waiting, up to a bound. Gives whether messages were lost, and whether the
    /// socket is now empty.
    pub(in crate::fib) fn drain(&mut self, mut each: impl FnMut(Message<'_>)) -> (bool, bool) {
        let mut overrun = false;
        for _ in 0..20_000 {
            match self.0.receive(libc::MSG_DONTWAIT) {
                Ok(datagram) => {
                    read::frames(datagram).filter_map(|f| f.message()).for_each(&mut each)
                }
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return (overrun, true),
                Err(_) => overrun = true,
            }
        }
        (overrun, false)
    }
    /// Another descriptor of the socket, to wait on.
    pub(in crate::fib) fn descriptor(&self) -> io::Result<OwnedFd> {
        self.0.socket.as_fd().try_clone_to_owned()
    }
}
