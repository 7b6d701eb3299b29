//! When a receiver's bytes arrived on its link, by the kernel's stamps.
//!
//! The thread that reads them shares its cores with the daemon, and can wait behind the kernel's work on the
//! daemon's routes. A real neighbor does not.

use crate::Host;
use nix::libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_K, BPF_LD, BPF_RET, BPF_W, ETH_P_IP};
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt};
use nix::sys::time::TimeSpec;
use socket2::{Domain, Protocol, SockFilter, Socket, Type};
use std::io::IoSliceMut;
use std::net::Ipv4Addr;
use std::os::fd::AsRawFd;
use std::time::{Instant, SystemTime, UNIX_EPOCH};

/// An IPv4 header without options, and the fixed part of TCP's.
const HEADERS_LEN: usize = 40;

/// A TCP segment: the sequence number of its first byte, its length, and when it came.
type Segment = (u32, u32, Instant);

pub struct Tap {
    socket: Socket,
    /// One moment on both clocks.
    opened: (SystemTime, Instant),
    /// The sequence number of the next byte to be timed.
    next: Option<u32>,
    unfinished: Option<Segment>,
}

impl Tap {
    /// Follows the only connection of this address, from the next byte that arrives. The link must neither
    /// lose nor reorder.
    pub fn open(host: &Host, address: Ipv4Addr) -> Tap {
        let protocol = Protocol::from(i32::from((ETH_P_IP as u16).to_be()));
        let open = || Socket::new(Domain::PACKET, Type::DGRAM.nonblocking(), Some(protocol));
        let socket = host.enter(open).unwrap().unwrap();
        let is_for_address = [
            SockFilter::new((BPF_LD | BPF_W | BPF_ABS) as u16, 0, 0, 16),
            SockFilter::new((BPF_JMP | BPF_JEQ | BPF_K) as u16, 0, 1, address.to_bits()),
            SockFilter::new((BPF_RET | BPF_K) as u16, 0, 0, HEADERS_LEN as u32),
            SockFilter::new((BPF_RET | BPF_K) as u16, 0, 0, 0),
        ];
        socket.attach_filter(&is_for_address).unwrap();
        setsockopt(&socket, sockopt::RcvBufForce, &(64 << 20)).unwrap();
        setsockopt(&socket, sockopt::ReceiveTimestampns, &true).unwrap();
        let mut tap = Tap {
            socket,
            opened: (SystemTime::now(), Instant::now()),
            next: None,
            unfinished: None,
        };
        // These may have come before the filter.
        while tap.receive().is_some() {}
        tap
    }

    fn receive(&mut self) -> Option<Segment> {
        let mut headers = [0; HEADERS_LEN];
        let mut buffers = [IoSliceMut::new(&mut headers)];
        let mut control = nix::cmsg_space!(TimeSpec);
        let socket = self.socket.as_raw_fd();
        let packet =
            recvmsg::<()>(socket, &mut buffers, Some(&mut control), MsgFlags::empty()).ok()?;
        let ControlMessageOwned::ScmTimestampns(stamp) = packet.cmsgs().ok()?.next()? else {
            return None;
        };
        let since = (UNIX_EPOCH + stamp.into()).duration_since(self.opened.0).unwrap_or_default();
        let whole = u32::from(u16::from_be_bytes([headers[2], headers[3]]));
        let first = u32::from_be_bytes(*headers[24..].first_chunk()?);
        let len = whole.saturating_sub(20 + 4 * u32::from(headers[32] >> 4));
        Some((first, len, self.opened.1 + since))
    }

    /// Cuts the bytes that have just been read into pieces that arrived together. What the tap has missed
    /// gets a later time, never an earlier one.
    pub fn pieces(&mut self, mut left: usize) -> Vec<(usize, Instant)> {
        let mut pieces = Vec::new();
        while left > 0 {
            let Some(segment) = self.unfinished.take().or_else(|| self.receive()) else {
                self.next = self.next.map(|next| next.wrapping_add(left as u32));
                pieces.push((left, Instant::now()));
                break;
            };
            let (first, len, arrived) = segment;
            let next = self.next.get_or_insert(first);
            let new = first.wrapping_add(len).wrapping_sub(*next).cast_signed().max(0) as usize;
            let taken = new.min(left);
            self.unfinished = (taken < new).then_some(segment);
            *next = next.wrapping_add(taken as u32);
            left -= taken;
            pieces.extend((taken > 0).then_some((taken, arrived)));
        }
        pieces
    }
}
