use super::*;
use crate::{Asn, Membership, RouterId};

fn parameters(asn: u32, id: u32, neighbor: u32) -> Parameters {
    let expected = ExpectedAs::Exactly(Asn::new(neighbor).unwrap());
    Parameters::new(Asn::new(asn).unwrap(), RouterId::new(id).unwrap(), expected)
}

fn actions(session: &mut Session) -> Vec<Action> {
    std::iter::from_fn(|| session.poll_action()).collect()
}

fn established(ours: Parameters, now: Instant) -> Session {
    let mut session = Session::new(ours, 1);
    session.start(now);
    assert!(session.connected(Side::Outbound, now));
    let hello = [Message::open(&parameters(2, 2, 1).open()), Message::keepalive()].concat();
    assert_eq!(session.receive(Side::Outbound, &hello, now), hello.len());
    assert!(matches!(actions(&mut session).last(), Some(Action::Up(..))));
    session
}

/// Runs timers alone until the session ends, and says why and when.
fn run_until_down(
    session: &mut Session,
    mut each: impl FnMut(&mut Session, Instant),
) -> (Down, Instant) {
    loop {
        let now = session.poll_timeout().unwrap();
        each(session, now);
        session.handle_timeout(now);
        if let Some(Action::Down(why)) = actions(session).pop() {
            return (why, now);
        }
    }
}

#[test]
fn silence_ends_the_session_at_the_hold_time_and_keepalives_come_before() {
    let start = Instant::now();
    let mut session = established(parameters(1, 1, 2), start);
    let hold = Duration::from_secs(90);
    assert_eq!(run_until_down(&mut session, |_, _| {}), (Down::HoldTimer(hold), start + hold));
    assert!((3..=5).contains(&session.messages().1.keepalive));
    assert!(session.poll_timeout().unwrap() <= start + hold + FIRST_RETRY);
}

#[test]
fn a_neighbor_that_talks_but_never_reads_meets_the_send_hold_timer() {
    let start = Instant::now();
    let mut session = established(parameters(1, 1, 2), start);
    session.wrote(Side::Outbound, false, true, start);
    let ended = run_until_down(&mut session, |session, now| {
        session.receive(Side::Outbound, &Message::keepalive(), now);
        session.wrote(Side::Outbound, false, true, now);
    });
    assert_eq!(ended, (Down::SendHoldTimer(MIN_SEND_HOLD), start + MIN_SEND_HOLD));
}

#[test]
fn retries_slow_down_to_the_configured_ceiling() {
    let mut now = Instant::now();
    let mut session = Session::new(parameters(1, 1, 2), 7);
    session.start(now);
    let waits: Vec<Duration> = (0..12)
        .map(|_| {
            session.disconnected(Side::Outbound, "refused".into(), now);
            let wait = session.poll_timeout().unwrap() - now;
            now += wait;
            session.handle_timeout(now);
            assert_eq!(actions(&mut session).last(), Some(&Action::Connect));
            wait
        })
        .collect();
    assert!(waits[0] <= FIRST_RETRY);
    assert!(waits[8..].iter().all(|wait| (7.5..=10.0).contains(&wait.as_secs_f64())));
}

#[test]
fn a_pause_refuses_connections_until_it_ends() {
    let start = Instant::now();
    let mut session = established(parameters(1, 1, 2), start);
    session.stop(Down::Transport("test".into()), Some(STABLE), start);
    assert!(!session.connected(Side::Inbound, start));
    session.handle_timeout(start + STABLE);
    assert_eq!(session.state(), State::Connect);
}

#[test]
fn membership_comes_from_our_configuration() {
    let member = |order| Some(Membership { version: 1, order: [order; 8] });
    let outcome = |ours, trusted, theirs| {
        let ours = Parameters { membership: ours, trusted, ..parameters(1, 1, 2) };
        let theirs = Parameters { membership: theirs, ..parameters(2, 2, 1) };
        ours.negotiate(&theirs.open()).map(|a| a.encoding.local_pref).map_err(|e| e.to_string())
    };
    assert_eq!(outcome(member(1), false, member(1)), Ok(true));
    assert_eq!(outcome(member(1), true, None), Ok(true));
    assert_eq!(outcome(None, false, None), Ok(false));
    assert!(outcome(member(1), false, None).unwrap_err().contains("trusted = true"));
    assert!(outcome(member(1), true, member(2)).unwrap_err().contains("order"));
    assert!(outcome(None, false, member(1)).unwrap_err().contains("[domain] asns"));
}

/// Router `r` dials connection `r`. `pipes[c][r]` holds what is on its way to router `r`, with
/// `None` for the end of the stream.
struct Race {
    routers: [Session; 2],
    pipes: [[VecDeque<Option<Vec<u8>>>; 2]; 2],
    dialing: [bool; 2],
    accepted: [bool; 2],
    now: Instant,
}

impl Race {
    fn side(connection: usize, router: usize) -> Side {
        Side::BOTH[usize::from(connection != router)]
    }

    /// Takes one step of router `r` on connection `c`, if there is one to take.
    fn step(&mut self, c: usize, r: usize) -> bool {
        let side = Race::side(c, r);
        let router = &mut self.routers[r];
        let mut refused = false;
        if c == r && self.dialing[c] {
            self.dialing[c] = false;
            refused = !router.connected(side, self.now);
        } else if c != r && !self.accepted[c] {
            self.accepted[c] = true;
            refused = !router.connected(side, self.now);
        } else {
            match self.pipes[c][r].pop_front() {
                Some(Some(bytes)) => drop(router.receive(side, &bytes, self.now)),
                Some(None) => router.disconnected(side, "closed".into(), self.now),
                None => return false,
            }
        }
        if refused {
            self.pipes[c][1 - r].push_back(None);
        }
        for action in actions(router) {
            let connection = |side| if side == Side::Outbound { r } else { 1 - r };
            match action {
                Action::Send(side, bytes) => {
                    self.pipes[connection(side)][1 - r].push_back(Some(bytes))
                }
                Action::Close(side) => {
                    self.dialing[r] &= side != Side::Outbound;
                    self.pipes[connection(side)][1 - r].push_back(None);
                }
                _ => {}
            }
        }
        true
    }
}

#[test]
fn exactly_one_connection_survives_a_collision_in_any_order() {
    for seed in 0..6000 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let ids = [[1, 2], [2, 1], [5, 5]][seed as usize % 3];
        let now = Instant::now();
        let mut routers =
            [parameters(1, ids[0], 2), parameters(2, ids[1], 1)].map(|p| Session::new(p, 0));
        routers.iter_mut().for_each(|router| router.start(now));
        let mut race = Race {
            routers,
            pipes: Default::default(),
            dialing: [true; 2],
            accepted: [false; 2],
            now,
        };
        let mut steps = [(0, 0), (0, 1), (1, 0), (1, 1)];
        while {
            rng.shuffle(&mut steps);
            steps.iter().any(|&(c, r)| race.step(c, r))
        } {}
        let [a, b] = race.routers.each_ref().map(|router| router.side_in(State::Established));
        assert!(a.is_some() && a == b.map(Side::other), "seed {seed}: {a:?} and {b:?}");
    }
}
