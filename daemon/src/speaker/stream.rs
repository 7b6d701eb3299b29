//! TCP sockets for BGP: opening them, moving their bytes, and closing them politely.

use socket2::SockRef;
use std::io;
use std::time::Duration;
use steadyd_config::Peering;
use steadyd_kernel::socket::{mark, scoped};
use steadyd_kernel::sys;
use steadyd_proto::Prefix;
use steadyd_rib::host::LinkId;
use tokio::io::{AsyncReadExt, AsyncWriteExt, Interest, Ready};
use tokio::net::{TcpSocket, TcpStream};
use tokio_util::task::TaskTracker;

/// One read is one batch for the RIB. With much smaller ones the two threads wait for each other.
const READ_LEN: usize = 64 * 1024;
/// The kernel takes no more once so much is unsent. It would take megabytes, which no urgent route could pass.
const UNSENT_LEN: u32 = 32 * 1024;
/// How long a last NOTIFICATION may take to leave, and how many connections may wait for that.
pub(super) const LINGER: Duration = Duration::from_secs(1);
const MAX_LINGERING: usize = 2048;

/// Marks a TCP socket, and has the kernel check the neighbor's TTL and signature.
pub(super) fn tune(socket: SockRef<'_>, peering: &Peering, link: Option<LinkId>) -> io::Result<()> {
    let ipv6 = peering.address.is_ipv6();
    if let Some(least) = peering.least_ttl() {
        if sys::first_ttl(&*socket).is_some_and(|ttl| ttl < least) {
            return Err(io::Error::other("its TTL is too low: set `ttl-security` on both sides"));
        }
        sys::set_least_ttl(&*socket, ipv6, least)?;
    }
    if let Some(password) = &peering.password {
        sys::set_tcp_md5(&*socket, Prefix::host(peering.address), password.reveal()).map_err(
            |error| io::Error::other(format!("the kernel does not take `password`: {error}")),
        )?;
    }
    mark(socket, ipv6, peering.ttl(), link)
}

pub(super) async fn connect(peering: Peering, link: Option<LinkId>) -> io::Result<TcpStream> {
    let socket = if peering.address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    tune(SockRef::from(&socket), &peering, link)?;
    if let Some(local) = peering.local_address {
        socket.bind(scoped(local, 0, link))?;
    }
    socket.connect(scoped(peering.address, peering.port, link)).await
}

/// An open connection, with the bytes that wait on either side of it.
pub(super) struct Stream {
    socket: TcpStream,
    pub(super) local: std::net::SocketAddr,
    pub(super) peer_port: u16,
    pub(super) input: Vec<u8>,
    /// Whole messages, of which the first `written` bytes have gone.
    pub(super) output: Vec<u8>,
    written: usize,
}

impl Stream {
    pub(super) fn new(socket: TcpStream) -> io::Result<Stream> {
        socket.set_nodelay(true)?;
        SockRef::from(&socket).set_tcp_notsent_lowat(UNSENT_LEN).ok();
        let local = socket.local_addr()?;
        let peer_port = socket.peer_addr().map_or(0, |peer| peer.port());
        Ok(Stream { socket, local, peer_port, input: Vec::new(), output: Vec::new(), written: 0 })
    }

    /// Bytes that fit the socket's buffer look sent to us, so the kernel must time those.
    pub(super) fn limit_stall(&self, send_hold_time: Option<Duration>) {
        SockRef::from(&self.socket).set_tcp_user_timeout(send_hold_time).ok();
    }

    pub(super) fn is_drained(&self) -> bool {
        self.output.is_empty()
    }

    /// Waits until the stream, if there is one, can do something that it has to do.
    pub(super) async fn ready(stream: &Option<Stream>, may_read: bool) -> io::Result<Ready> {
        let Some(stream) = stream else { return std::future::pending().await };
        let interest = match (may_read, stream.is_drained()) {
            (true, true) => Interest::READABLE,
            (true, false) => Interest::READABLE | Interest::WRITABLE,
            (false, false) => Interest::WRITABLE,
            (false, true) => return std::future::pending().await,
        };
        stream.socket.ready(interest).await
    }

    /// Adds to `input` whatever has arrived.
    pub(super) fn read(&mut self) -> io::Result<()> {
        if self.input.capacity() - self.input.len() < READ_LEN / 2 {
            self.input.reserve_exact(READ_LEN);
        }
        match self.socket.try_read_buf(&mut self.input) {
            Ok(0) => Err(io::ErrorKind::UnexpectedEof.into()),
            Err(error) if error.kind() != io::ErrorKind::WouldBlock => Err(error),
            Err(_) => {
                self.input.shrink_to_fit();
                Ok(())
            }
            Ok(_) => Ok(()),
        }
    }

    /// Drops the input that has been decoded, and after a small read the buffer too.
    pub(super) fn consume(&mut self, len: usize) {
        let small = self.input.len() < READ_LEN / 4;
        self.input.drain(..len);
        if small {
            self.input.shrink_to_fit();
        }
    }

    /// Writes what the socket takes, and says whether that was anything.
    pub(super) fn write(&mut self) -> io::Result<bool> {
        match self.socket.try_write(&self.output[self.written..]) {
            Ok(len) => {
                self.written += len;
                if self.written == self.output.len() {
                    (self.output, self.written) = (Vec::new(), 0);
                }
                Ok(len > 0)
            }
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(false),
            Err(error) => Err(error),
        }
    }

    /// Closing with unread input resets the connection, which can destroy a NOTIFICATION on its
    /// way. So we write the rest and read on for a moment. `kept` is dropped after that.
    pub(super) fn close(mut self, lingering: &TaskTracker, kept: impl Send + 'static) {
        if self.is_drained() {
            return;
        }
        // The kernel goes on offering what it has taken. The event loop may not know yet that it has room.
        let socket = SockRef::from(&self.socket);
        socket.set_tcp_notsent_lowat(u32::MAX).ok();
        self.written += socket.send(&self.output[self.written..]).unwrap_or(0);
        if lingering.len() >= MAX_LINGERING {
            return;
        }
        lingering.spawn(async move {
            let goodbye = async {
                self.socket.write_all(&self.output[self.written..]).await?;
                self.socket.shutdown().await?;
                while self.socket.read(&mut [0; 1024]).await? > 0 {}
                io::Result::Ok(())
            };
            // A reset keeps the kernel from offering our bytes for ever to a peer that takes none. But
            // on a link that works one way it would overtake the NOTIFICATION, and pass for a restart.
            if tokio::time::timeout(LINGER, goodbye).await.is_err()
                && !sys::is_retransmitting(&self.socket)
            {
                SockRef::from(&self.socket).set_linger(Some(Duration::ZERO)).ok();
            }
            drop(self);
            drop(kept);
        });
    }
}

/// A socket error in words that lead to the fix.
pub(super) fn explain(error: &io::Error, peering: &Peering) -> String {
    use io::ErrorKind::*;
    match error.kind() {
        ConnectionRefused => {
            format!("connection refused: nothing listens on port {} there yet", peering.port)
        }
        UnexpectedEof | ConnectionReset | BrokenPipe => {
            "it closed the connection without a NOTIFICATION: it stopped, \
            or does not have our address as a neighbor"
                .into()
        }
        HostUnreachable | NetworkUnreachable => {
            format!("{} is unreachable: check the address and the link", peering.address)
        }
        TimedOut => {
            "send hold timer expired: it took none of our bytes; its BGP process is stuck, \
            or the path is broken"
                .into()
        }
        _ => format!("the connection failed: {error}"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::io::Read;

    #[test]
    fn little_waits_in_the_kernel_for_a_neighbor_that_does_not_read_until_the_close_hands_over_the_rest()
     {
        const LEN: usize = 150_000;
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        SockRef::from(&listener).set_recv_buffer_size(4096).unwrap();
        // The event loop ends with this, as it does at a stop.
        crate::threads::runtime().unwrap().block_on(async {
            let socket = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
            SockRef::from(&socket).set_send_buffer_size(LEN).unwrap();
            socket.writable().await.unwrap();
            let mut stream = Stream::new(socket).unwrap();
            stream.output = vec![7; LEN];
            while !stream.is_drained() && stream.write().unwrap() {}
            assert!(!stream.is_drained());
            stream.close(&TaskTracker::new(), ());
        });
        assert_eq!(listener.accept().unwrap().0.read_to_end(&mut Vec::new()).unwrap(), LEN);
    }
}
