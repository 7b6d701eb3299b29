//! A BGP neighbor that does what a test tells it, right or wrong.

use crate::{Host, wait_for, wait_until};
use std::collections::{BTreeMap, BTreeSet};
use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, Weak};
use std::time::Duration;
use steadyd_proto::session::{ExpectedAs, Parameters};
use steadyd_proto::*;

/// Everything that the daemon has said on one connection.
#[derive(Debug, Default)]
pub struct Heard {
    pub open: Option<Open>,
    pub keepalives: usize,
    pub routes: BTreeMap<Prefix, (Arc<Attributes>, NextHop)>,
    /// Every prefix that has ever been withdrawn.
    pub withdrawn: BTreeSet<Prefix>,
    /// The bytes of the latest UPDATEs.
    pub updates: Vec<Vec<u8>>,
    pub update_count: usize,
    pub end_of_rib: Vec<Family>,
    pub notification: Option<Notification>,
    /// Each mark, with the number of UPDATEs before it.
    pub refresh_marks: Vec<(RefreshMark, usize)>,
    pub refresh_requests: usize,
    pub closed: bool,
}

struct Shared {
    writer: Mutex<TcpStream>,
    heard: Mutex<Heard>,
    deaf: AtomicBool,
}

pub struct Peer {
    shared: Arc<Shared>,
    socket: TcpStream,
    encoding: Encoding,
}

pub fn attributes(path: &[u32]) -> Attributes {
    let mut attributes = Attributes::default();
    attributes.path = path.iter().map(|&n| Asn::new(n).unwrap()).collect();
    attributes
}

/// So many different /24s, from 20.0.0.0 on.
pub fn prefixes(numbers: std::ops::Range<u32>) -> Vec<Prefix> {
    numbers
        .map(|n| Prefix::new(((20 << 24) + (n << 8)).to_be_bytes().into(), 24).unwrap())
        .collect()
}

pub fn frame(kind: u8, body: &[u8]) -> Vec<u8> {
    [&[0xff; 16][..], &(19 + body.len() as u16).to_be_bytes(), &[kind], body].concat()
}

/// An UPDATE from attributes written out by hand.
pub fn raw_update(attributes: &[&[u8]], nlri: &[u8]) -> Vec<u8> {
    let list = attributes.concat();
    frame(2, &[&[0, 0], &(list.len() as u16).to_be_bytes(), &list[..], nlri].concat())
}

impl Peer {
    /// The OPEN of a speaker with four-byte AS numbers, both families and 4,096-byte messages.
    pub fn open(asn: u32) -> Open {
        let asn = Asn::new(asn).unwrap();
        let mut open =
            Parameters::new(asn, RouterId::new(asn.get()).unwrap(), ExpectedAs::Exactly(asn))
                .open();
        open.capabilities.extended_message = false;
        open
    }

    /// The same, from a speaker whose routes are to outlast its session by an hour.
    pub fn open_graceful(asn: u32) -> Open {
        let mut restart = Restart::default();
        restart.seconds = 3600;
        restart.forwarding = PerFamily::from_fn(|_| Some(true));
        let mut open = Peer::open(asn);
        open.capabilities.graceful_restart = Some(restart);
        open
    }

    /// An established session with the daemon at `address`, which may have a numeric `%zone`.
    #[track_caller]
    pub fn establish(host: &Host, address: &str, asn: u32) -> Peer {
        Peer::establish_with(host, address, &Peer::open(asn))
    }

    #[track_caller]
    pub fn establish_with(host: &Host, address: &str, open: &Open) -> Peer {
        // The daemon turns connections away until it has seen the link, or the old session end.
        wait_for("a session", || {
            let peer = Peer::over(Peer::dial(host, address)?, open);
            peer.send(&[Message::open(open), Message::keepalive()].concat());
            wait_until("an answer", || peer.heard(|heard| heard.keepalives > 0 || heard.closed));
            peer.keep_alive();
            peer.heard(|heard| !heard.closed).then_some(peer)
        })
    }

    pub fn dial(host: &Host, address: &str) -> Option<TcpStream> {
        let address = if address.contains(':') {
            format!("[{address}]:179")
        } else {
            format!("{address}:179")
        };
        host.enter(|| {
            TcpStream::connect_timeout(&address.parse().unwrap(), Duration::from_millis(500))
        })
        .unwrap()
        .ok()
    }

    /// Listens on a connection as the sender of this OPEN would, but says nothing yet.
    pub fn over(socket: TcpStream, open: &Open) -> Peer {
        let mut encoding = Encoding::MODERN;
        encoding.four_byte_as = open.capabilities.four_byte_as;
        encoding.extended_message = open.capabilities.extended_message;
        socket.set_nodelay(true).unwrap();
        let writer = Mutex::new(socket.try_clone().unwrap());
        let shared =
            Arc::new(Shared { writer, heard: Mutex::default(), deaf: AtomicBool::new(false) });
        let reader = socket.try_clone().unwrap();
        let weak = Arc::downgrade(&shared);
        std::thread::spawn(move || listen(reader, &weak, encoding));
        Peer { shared, socket, encoding }
    }

    fn keep_alive(&self) {
        let weak = Arc::downgrade(&self.shared);
        std::thread::spawn(move || {
            while weak
                .upgrade()
                .is_some_and(|s| s.writer.lock().unwrap().write_all(&Message::keepalive()).is_ok())
            {
                std::thread::sleep(Duration::from_millis(500));
            }
        });
    }

    /// If the daemon has closed the connection, [`Heard::closed`] will say so.
    pub fn send(&self, bytes: &[u8]) {
        self.shared.writer.lock().unwrap().write_all(bytes).ok();
    }

    pub fn pack(&self, fill: impl FnOnce(&mut Packer<'_>)) {
        let mut bytes = Vec::new();
        fill(&mut Packer::new(&mut bytes, self.encoding));
        self.send(&bytes);
    }

    pub fn announce_all(&self, prefixes: &[Prefix], attributes: &Attributes, next_hop: &str) {
        let next_hop = match next_hop.parse().unwrap() {
            std::net::IpAddr::V4(address) => NextHop::V4(address),
            std::net::IpAddr::V6(address) if address.is_unicast_link_local() => {
                NextHop::LinkLocal(address)
            }
            std::net::IpAddr::V6(address) => NextHop::Global(address),
        };
        let encoded = EncodedAttributes::new(attributes, self.encoding.four_byte_as);
        self.pack(|packer| packer.announce(&encoded, next_hop, prefixes.iter().copied()));
    }

    pub fn announce(&self, prefix: &str, path: &[u32], next_hop: &str) {
        self.announce_all(&[prefix.parse().unwrap()], &attributes(path), next_hop);
    }

    pub fn withdraw_all(&self, prefixes: &[Prefix]) {
        self.pack(|packer| packer.withdraw(prefixes.iter().copied()));
    }

    pub fn withdraw(&self, prefix: &str) {
        self.withdraw_all(&[prefix.parse().unwrap()]);
    }

    pub fn end_of_rib(&self) {
        self.pack(|packer| Family::ALL.into_iter().for_each(|family| packer.end_of_rib(family)));
    }

    /// Stops or resumes reading. Keepalives go on either way.
    pub fn set_deaf(&self, deaf: bool) {
        self.shared.deaf.store(deaf, Ordering::Relaxed);
    }

    pub fn heard<T>(&self, look: impl FnOnce(&mut Heard) -> T) -> T {
        look(&mut self.shared.heard())
    }

    pub fn route(&self, prefix: &str) -> Option<Arc<Attributes>> {
        self.heard(|heard| Some(heard.routes.get(&prefix.parse().unwrap())?.0.clone()))
    }

    /// The path that it holds for a prefix; empty if none.
    pub fn path(&self, prefix: &str) -> String {
        self.route(prefix).map(|attributes| attributes.path.to_string()).unwrap_or_default()
    }

    pub fn next_hop(&self, prefix: &str) -> Option<String> {
        self.heard(|heard| {
            Some(heard.routes.get(&prefix.parse().unwrap())?.1.address().to_string())
        })
    }

    pub fn count(&self) -> usize {
        self.heard(|heard| heard.routes.len())
    }

    #[track_caller]
    pub fn wait_notification(&self) -> Notification {
        wait_for("a NOTIFICATION", || self.heard(|heard| heard.notification.clone()))
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        self.socket.shutdown(Shutdown::Both).ok();
    }
}

impl Shared {
    fn heard(&self) -> MutexGuard<'_, Heard> {
        self.heard.lock().unwrap()
    }
}

fn listen(mut socket: TcpStream, shared: &Weak<Shared>, encoding: Encoding) -> Option<()> {
    let mut input = Vec::new();
    let mut chunk = vec![0; 65536];
    while let Ok(len @ 1..) = socket.read(&mut chunk) {
        while shared.upgrade()?.deaf.load(Ordering::Relaxed) {
            std::thread::sleep(Duration::from_millis(10));
        }
        input.extend(&chunk[..len]);
        let shared = shared.upgrade()?;
        let mut used = 0;
        let mut heard = shared.heard();
        while let Some((message, len)) =
            Message::decode(&input[used..], encoding).expect("valid BGP")
        {
            heard.note(message, &input[used..used + len]);
            used += len;
        }
        input.drain(..used);
    }
    shared.upgrade()?.heard().closed = true;
    None
}

impl Heard {
    fn note(&mut self, message: Message, bytes: &[u8]) {
        match message {
            Message::Open(open) => self.open = Some(open),
            Message::RefreshMark(_, mark) => self.refresh_marks.push((mark, self.update_count)),
            Message::RouteRefresh(_) => self.refresh_requests += 1,
            Message::Keepalive => self.keepalives += 1,
            Message::Notification(notification) => self.notification = Some(notification),
            Message::Update(update) => {
                assert_eq!(update.fault, None);
                self.update_count += 1;
                if self.updates.len() == 100 {
                    self.updates.clear();
                }
                self.updates.push(bytes.to_vec());
                self.end_of_rib.extend(update.end_of_rib);
                update.withdrawn.iter().for_each(|prefix| drop(self.routes.remove(&prefix.prefix)));
                self.withdrawn.extend(update.withdrawn.iter().map(|route| route.prefix));
                for route in update.announced {
                    self.routes.extend(
                        route
                            .prefixes
                            .iter()
                            .map(|&p| (p.prefix, (route.attributes.clone(), route.next_hop))),
                    );
                }
            }
            _ => {}
        }
    }
}
