//! The few calls that no crate offers safely.
#![allow(unsafe_code)]

use nix::sched::{sched_getaffinity, sched_setaffinity};
use nix::sys::wait::waitpid;
use nix::unistd::{ForkResult, fork, gettid};
use std::io::{Read, Write};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::{io, net::SocketAddr, time::Instant};
use steadyd_proto::Prefix;
use tokio::io::{Interest, unix::AsyncFd};

/// Lets the event loop wait until a descriptor can be read.
pub fn watch(fd: OwnedFd) -> io::Result<AsyncFd<OwnedFd>> {
    // SAFETY: an `OwnedFd` stays open, and the same, for as long as the `AsyncFd` owns it.
    Ok(unsafe { AsyncFd::register_with_interest(fd, Interest::READABLE) }?)
}

fn set_option<T>(socket: &impl AsFd, level: i32, name: i32, value: &T) -> io::Result<()> {
    let fd = socket.as_fd().as_raw_fd();
    let len = size_of::<T>() as libc::socklen_t;
    // SAFETY: the descriptor is open, and the kernel only reads `len` bytes of `value`.
    let result =
        unsafe { libc::setsockopt(fd, level, name, std::ptr::from_ref(value).cast(), len) };
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

/// Gives how many bytes the kernel wrote.
fn get_option(socket: &impl AsFd, level: i32, name: i32, value: &mut [u8]) -> Option<usize> {
    let fd = socket.as_fd().as_raw_fd();
    let mut len = value.len() as libc::socklen_t;
    // SAFETY: the descriptor is open, and the kernel writes at most `len` bytes to `value`.
    let result =
        unsafe { libc::getsockopt(fd, level, name, value.as_mut_ptr().cast(), &raw mut len) };
    (result == 0).then_some(len as usize)
}

/// Makes a datagram that the link cannot carry an error. ICMP about the path is ignored, since
/// anyone can forge it.
pub fn forbid_fragments(socket: &impl AsFd, ipv6: bool) -> io::Result<()> {
    if ipv6 {
        set_option(socket, libc::IPPROTO_IPV6, libc::IPV6_MTU_DISCOVER, &libc::IPV6_PMTUDISC_PROBE)
    } else {
        set_option(socket, libc::IPPROTO_IP, libc::IP_MTU_DISCOVER, &libc::IP_PMTUDISC_PROBE)
    }
}

/// `struct tcp_md5sig` of the kernel's `tcp.h`.
#[repr(C)]
struct TcpMd5 {
    address: socket2::SockAddrStorage,
    flags: u8,
    prefix_len: u8,
    key_len: u16,
    link: i32,
    key: [u8; 80],
}

/// Sets the key that signs segments to and from a prefix. An empty one removes it.
pub fn set_tcp_md5(socket: &impl AsFd, peers: Prefix, key: &[u8]) -> io::Result<()> {
    const HAS_PREFIX: u8 = 1;
    let mut option = TcpMd5 {
        address: socket2::SockAddr::from(SocketAddr::new(peers.address(), 0)).as_storage(),
        flags: HAS_PREFIX,
        prefix_len: peers.length(),
        key_len: key.len() as u16,
        link: 0,
        key: [0; 80],
    };
    option.key.get_mut(..key.len()).ok_or(io::ErrorKind::InvalidInput)?.copy_from_slice(key);
    set_option(socket, libc::IPPROTO_TCP, libc::TCP_MD5SIG_EXT, &option)
}

/// Has the kernel drop TCP segments with a lower TTL.
pub fn set_least_ttl(socket: &impl AsFd, ipv6: bool, ttl: u8) -> io::Result<()> {
    let (level, name) = if ipv6 {
        (libc::IPPROTO_IPV6, libc::IPV6_MINHOPCOUNT)
    } else {
        (libc::IPPROTO_IP, libc::IP_MINTTL)
    };
    set_option(socket, level, name, &i32::from(ttl))
}

/// Has a listener keep each connection's first packet, for [`first_ttl`].
pub fn keep_first_packets(socket: &impl AsFd) -> io::Result<()> {
    set_option(socket, libc::IPPROTO_TCP, libc::TCP_SAVE_SYN, &1i32)
}

/// The TTL of an accepted connection's SYN, unless a SYN cookie took its place.
pub fn first_ttl(socket: &impl AsFd) -> Option<u8> {
    let mut headers = [0u8; 512];
    get_option(socket, libc::IPPROTO_TCP, libc::TCP_SAVED_SYN, &mut headers)
        .filter(|&len| len > 0)?;
    Some(headers[if headers[0] >> 4 == 4 { 8 } else { 7 }])
}

/// Whether a TCP connection's last segments have gone unanswered, and are being sent again.
pub fn is_retransmitting(socket: &impl AsFd) -> bool {
    // The start of `struct tcp_info`: the state, the congestion state, and the retransmissions.
    let mut info = [0u8; 3];
    get_option(socket, libc::IPPROTO_TCP, libc::TCP_INFO, &mut info).is_some() && info[2] > 0
}

/// Has a raw ICMPv6 socket take messages of these types alone.
pub fn filter_icmp(socket: &impl AsFd, types: [u8; 2]) -> io::Result<()> {
    const ICMPV6_FILTER: i32 = 1;
    let mut blocked = [u32::MAX; 8];
    types.into_iter().for_each(|kind| blocked[usize::from(kind / 32)] &= !(1 << (kind % 32)));
    set_option(socket, libc::IPPROTO_ICMPV6, ICMPV6_FILTER, &blocked)
}

/// Whether we may choose our threads' cores. A filter of system calls, such as systemd's, can kill for that. So
/// under any filter a child process tries it.
pub(crate) fn may_set_affinity() -> io::Result<bool> {
    // SAFETY: it takes no pointer, and changes nothing.
    if unsafe { libc::prctl(libc::PR_GET_SECCOMP) } <= 0 {
        return Ok(true);
    }
    // Its exit status would be lost if we had inherited SIGCHLD as ignored.
    let (mut answer, mut answering) = io::pipe()?;
    // SAFETY: the child only makes system calls. It neither allocates nor takes a lock.
    match unsafe { fork() }? {
        ForkResult::Parent { child } => {
            drop(answering);
            let has_passed = answer.read_exact(&mut [0]).is_ok();
            waitpid(child, None).ok();
            Ok(has_passed)
        }
        ForkResult::Child => {
            nix::sys::prctl::set_dumpable(false).ok();
            let itself = gettid();
            if sched_getaffinity(itself).and_then(|set| sched_setaffinity(itself, &set)).is_ok() {
                answering.write_all(&[1]).ok();
            }
            // SAFETY: it ends the child without running any of the parent's handlers.
            unsafe { libc::_exit(0) }
        }
    }
}

/// Never completes without a deadline.
pub async fn sleep_until(deadline: Option<Instant>) {
    match deadline {
        Some(deadline) => tokio::time::sleep_until(deadline.into()).await,
        None => std::future::pending().await,
    }
}
