//! A route server's clients, which check every route that they are sent. They are hundreds and share two
//! cores with the daemon, so one thread reads for all, in place.

use super::table::{self, NOBODY};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use std::collections::{BTreeMap, BTreeSet};
use std::io::Read;
use std::net::{Shutdown, TcpStream};
use std::os::fd::AsFd;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use steadyd_proto::Prefix;

/// Set beside a route's sender if it has the community 65000:65000.
const MARKED: u16 = 1 << 15;
/// The number of the first of [`table::numbered`].
const FIRST_BLOCK: usize = 11 << 16;
/// With longer reads, a thread that has fallen behind misses the cache and falls further.
const READ_LEN: usize = 8192;

/// Who sends a prefix, the better first, and the client that may not have that one.
#[derive(Clone, Copy)]
pub(super) struct Audience {
    pub(super) first: u16,
    pub(super) second: u16,
    pub(super) barred: u16,
}

impl Audience {
    /// The sender of the route that a client must end with.
    #[inline]
    fn sender_for(self, client: u16, mark: u16) -> u16 {
        if client != self.first && client != self.barred {
            self.first | mark
        } else if client != self.second {
            self.second | mark
        } else {
            NOBODY
        }
    }
}

struct View {
    /// For each prefix, the sender of each client's route. Clients get a prefix at about the same time, so
    /// this order stays in the cache.
    held: Vec<u16>,
    clients: usize,
    audiences: Arc<Vec<Audience>>,
    mark: u16,
    wrong: usize,
    right_since: Instant,
    routes: u64,
    /// For each other prefix, the clients that have it, and when the last of them first got it.
    others: BTreeMap<Prefix, (BTreeSet<usize>, Instant)>,
}

pub(super) struct Listeners {
    view: Arc<Mutex<View>>,
    streams: Arc<Vec<TcpStream>>,
}

impl Listeners {
    pub(super) fn new(sessions: &[TcpStream], audiences: Arc<Vec<Audience>>) -> Listeners {
        let streams =
            Arc::new(Vec::from_iter(sessions.iter().map(|stream| stream.try_clone().unwrap())));
        let view = View {
            held: vec![NOBODY; audiences.len() * sessions.len()],
            clients: sessions.len(),
            audiences: audiences.clone(),
            mark: 0,
            wrong: 0,
            right_since: Instant::now(),
            routes: 0,
            others: BTreeMap::new(),
        };
        let listeners = Listeners { view: Arc::new(Mutex::new(view)), streams: streams.clone() };
        listeners.expect(audiences, false);
        let view = listeners.view.clone();
        std::thread::spawn(move || listen(&streams, &view));
        listeners
    }

    pub(super) fn expect(&self, audiences: Arc<Vec<Audience>>, is_marked: bool) {
        let mut view = self.view.lock().unwrap();
        let mark = if is_marked { MARKED } else { 0 };
        let wrong = |(audience, held): (&Audience, &[u16])| {
            (0..)
                .zip(held)
                .filter(|&(client, held)| *held != audience.sender_for(client, mark))
                .count()
        };
        view.wrong = audiences.iter().zip(view.held.chunks(view.clients)).map(wrong).sum();
        view.mark = mark;
        view.audiences = audiences;
    }

    /// Since when every client has had the right route for every prefix.
    pub(super) fn right_since(&self) -> Option<Instant> {
        let view = self.view.lock().unwrap();
        (view.wrong == 0).then_some(view.right_since)
    }

    /// How many routes and withdrawals have come in all.
    pub(super) fn routes(&self) -> u64 {
        self.view.lock().unwrap().routes
    }

    /// When the last of so many clients got a prefix that is not of the table.
    pub(super) fn last_arrival(&self, prefix: Prefix, clients: usize) -> Option<Instant> {
        self.view
            .lock()
            .unwrap()
            .others
            .get(&prefix)
            .filter(|seen| seen.0.len() == clients)
            .map(|seen| seen.1)
    }
}

impl Drop for Listeners {
    fn drop(&mut self) {
        for stream in self.streams.iter() {
            stream.shutdown(Shutdown::Both).ok();
        }
    }
}

/// Until a session ends.
fn listen(streams: &[TcpStream], view: &Mutex<View>) -> Option<()> {
    let mut waits =
        Vec::from_iter(streams.iter().map(|stream| PollFd::new(stream.as_fd(), PollFlags::POLLIN)));
    let mut unread = vec![Vec::new(); streams.len()];
    let mut buffer = vec![0; 1 << 20];
    let mut is_behind = false;
    loop {
        // If it waited in `poll`, each of the daemon's writes would pay for waking it.
        if !std::mem::take(&mut is_behind) {
            std::thread::sleep(Duration::from_millis(1));
        }
        poll(&mut waits, PollTimeout::ZERO).ok();
        for client in (0..streams.len()).filter(|&client| waits[client].any() == Some(true)) {
            let kept = unread[client].len();
            buffer[..kept].copy_from_slice(&unread[client]);
            let room = &mut buffer[kept..kept + READ_LEN];
            let len = (&streams[client]).read(room).ok().filter(|&len| len > 0)?;
            is_behind |= len == READ_LEN;
            let rest = view.lock().unwrap().read(client, &buffer[..kept + len]);
            unread[client].clear();
            unread[client].extend(rest);
        }
    }
}

fn counted<'a>(input: &mut &'a [u8]) -> &'a [u8] {
    let (len, rest) = input.split_first_chunk().unwrap();
    let found;
    (found, *input) = rest.split_at(u16::from_be_bytes(*len).into());
    found
}

/// The first AS of the path, as a client's number, and the mark.
fn sender(mut attributes: &[u8]) -> u16 {
    let mut sender = 0;
    while let &[flags, code, ref rest @ ..] = attributes {
        attributes = rest;
        let value;
        if flags & 0x10 == 0 {
            (value, attributes) = rest[1..].split_at(rest[0].into());
        } else {
            value = counted(&mut attributes);
        }
        match (code, value) {
            (2, &[_, _, a, b, c, d, ..]) => {
                sender |= table::speaker_of(u32::from_be_bytes([a, b, c, d]))
            }
            (8, _) if value.as_chunks().0.contains(&[0xfd, 0xe8, 0xfd, 0xe8]) => sender |= MARKED,
            _ => {}
        }
    }
    sender
}

impl View {
    /// Takes the whole messages, and gives the rest.
    fn read<'a>(&mut self, client: usize, mut input: &'a [u8]) -> &'a [u8] {
        let now = Instant::now();
        let was_wrong = self.wrong;
        while let Some(&[.., high, low, kind]) = input.first_chunk::<19>()
            && let Some(message) = input.split_off(..usize::from(u16::from_be_bytes([high, low])))
        {
            if kind == 2 {
                let mut body = &message[19..];
                self.set(client, counted(&mut body), NOBODY, now);
                let sender = sender(counted(&mut body));
                self.set(client, body, sender, now);
            }
        }
        if was_wrong > 0 {
            self.right_since = now;
        }
        input
    }

    #[inline]
    fn set(&mut self, client: usize, mut prefixes: &[u8], sender: u16, now: Instant) {
        while !prefixes.is_empty() {
            self.routes += 1;
            if let &[24, a, b, c, ref rest @ ..] = prefixes {
                let n = u32::from_be_bytes([0, a, b, c]) as usize - FIRST_BLOCK;
                let wanted = self.audiences[n].sender_for(client as u16, self.mark);
                let held = &mut self.held[n * self.clients + client];
                self.wrong += usize::from(std::mem::replace(held, sender) == wanted);
                self.wrong -= usize::from(sender == wanted);
                prefixes = rest;
            } else {
                let &[32, a, b, c, d, ref rest @ ..] = prefixes else {
                    panic!("a prefix that nobody sent")
                };
                let seen = self
                    .others
                    .entry(Prefix::host([a, b, c, d].into()))
                    .or_insert((BTreeSet::new(), now));
                if seen.0.insert(client) {
                    seen.1 = now;
                }
                prefixes = rest;
            }
        }
    }
}
