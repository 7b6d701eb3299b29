//! TCP as BGP sees it: ordered and whole, with loss turned into delay.

use super::router::Session;
use super::world::{Happening, World};
use crate::rib::Event;
use std::collections::VecDeque;
use std::time::Duration;
use steadyd_proto::session::{Action, Side};

const RETRANSMISSION: Duration = Duration::from_millis(50);

enum Segment {
    Open,
    Bytes(Vec<u8>),
    Close,
}

/// End 0 dials.
#[derive(Default)]
pub(super) struct Pipes {
    /// Toward each end, with the number of the connection.
    flying: [VecDeque<(u64, Segment)>; 2],
    /// The connection that each end has.
    open: [Option<u64>; 2],
    dialing: Option<u64>,
    made: u64,
}

impl Pipes {
    pub(super) fn forget(&mut self, end: usize) {
        self.open[end] = None;
        self.dialing.take_if(|_| end == 0);
    }
}

impl World {
    fn send_segment(&mut self, link: usize, from: usize, connection: u64, segment: Segment) {
        let pipe = &mut self.pipes[link].flying[1 - from];
        pipe.push_back((connection, segment));
        if pipe.len() == 1 {
            self.schedule_segment(link, 1 - from);
        }
    }

    fn schedule_segment(&mut self, link: usize, to: usize) {
        let delay =
            self.weather[link].fates(&mut self.rng).first().copied().unwrap_or(RETRANSMISSION);
        self.schedule(delay.min(RETRANSMISSION), Happening::Segment(link, to));
    }

    pub(super) fn write(&mut self, link: usize, from: usize, bytes: Vec<u8>) {
        if let Some(connection) = self.pipes[link].open[from] {
            self.send_segment(link, from, connection, Segment::Bytes(bytes));
        }
    }

    pub(super) fn deliver_segment(&mut self, link: usize, end: usize) {
        if !self.network.links[link].up {
            return self.schedule(10 * RETRANSMISSION, Happening::Segment(link, end));
        }
        // Whatever has queued up behind the front arrives with it.
        for (connection, segment) in std::mem::take(&mut self.pipes[link].flying[end]) {
            let (index, side, pipes) =
                (self.network.links[link].ends[end].router, Side::BOTH[end], &mut self.pipes[link]);
            let Session::Tcp(session) = &mut self.routers[index].port(link).session else { return };
            let current = pipes.open[end] == Some(connection);
            let answer = match segment {
                Segment::Open
                    if (end == 1 || pipes.dialing.take_if(|c| *c == connection).is_some())
                        && session.connected(side, self.now) =>
                {
                    pipes.open[end] = Some(connection);
                    (end == 1).then_some(Segment::Open)
                }
                Segment::Bytes(bytes) if current => {
                    session.receive(side, &bytes, self.now);
                    None
                }
                Segment::Close => {
                    if current || pipes.dialing.take_if(|c| end == 0 && *c == connection).is_some()
                    {
                        pipes.open[end] = None;
                        session.disconnected(side, "closed".into(), self.now);
                    }
                    None
                }
                _ => Some(Segment::Close),
            };
            answer
                .into_iter()
                .for_each(|segment| self.send_segment(link, end, connection, segment));
            self.attend(index, link);
        }
    }

    pub(super) fn drain_tcp(&mut self, index: usize, link: usize) {
        let (end, now) = (self.routers[index].port(link).end, self.now);
        while let Session::Tcp(session) = &mut self.routers[index].port(link).session {
            session.handle_timeout(now);
            let Some(action) = session.poll_action() else { return };
            if matches!(action, Action::Up(..) | Action::Update(_) | Action::Down(_)) {
                self.last_activity = now;
            }
            let (router, pipes) = (&mut self.routers[index], &mut self.pipes[link]);
            match action {
                Action::Connect => {
                    pipes.made += 1;
                    let connection = *pipes.dialing.insert(pipes.made);
                    self.send_segment(link, end, connection, Segment::Open);
                }
                Action::Send(_, bytes) => self.write(link, end, bytes),
                Action::Close(_) => {
                    let connection = pipes.open[end];
                    pipes.forget(end);
                    connection.into_iter().for_each(|connection| {
                        self.send_segment(link, end, connection, Segment::Close)
                    });
                }
                Action::Up(_, agreement) => router.session_up(link, agreement, now),
                Action::Update(update) => router.tell(link, Event::from(update), now),
                Action::Down(why) => router.session_down(link, &why, now),
                Action::Refresh(_) | Action::RefreshMark(..) | Action::Failed(_) => {}
            }
        }
    }
}
