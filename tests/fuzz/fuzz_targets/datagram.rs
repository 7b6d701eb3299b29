//! Datagrams from a stranger, and from a member that has the key and says anything at all.
#![no_main]

use std::time::{Duration, Instant};
use steadyd_proto::session::{ExpectedAs, Parameters, State};
use steadyd_proto::udp::{Secret, Session, Settings};
use steadyd_proto::{Asn, Attributes, EncodedAttributes, NextHop, Prefix, RouterId};

fn session(own: u32, now: Instant) -> Session {
    let expected = ExpectedAs::Exactly(Asn::new(3 - own).unwrap());
    let parameters = Parameters::new(Asn::new(own).unwrap(), RouterId::new(own).unwrap(), expected);
    let mut session = Session::new(
        parameters,
        Settings::new(Duration::from_secs(10), 528),
        &[Secret::new("k")],
        [own as u8; 32],
    );
    session.start(now);
    session
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let mut now = Instant::now();
    let mut ours = session(1, now);
    let mut theirs = session(2, now);
    while ours.state() != State::Established {
        std::iter::from_fn(|| ours.poll_transmit(now)).for_each(|d| _ = theirs.receive(&d, now));
        std::iter::from_fn(|| theirs.poll_transmit(now)).for_each(|d| _ = ours.receive(&d, now));
    }
    assert!(ours.receive(data, now).is_err());
    for (n, length) in [(0, 1), (1, 300)] {
        let mut attributes = Attributes::default();
        attributes.path.prepend(Asn::new(1).unwrap(), length);
        let prefixes = (0..20).filter_map(|third| Prefix::new([20, n, third, 0].into(), 24));
        ours.announce(
            &EncodedAttributes::new(&attributes, true),
            NextHop::V4([10, 0, 0, 1].into()),
            prefixes,
        );
    }
    // Each body comes behind its length.
    let mut rest = data;
    while let [len, after @ ..] = rest
        && let Some((body, after)) = after.split_at_checked(usize::from(*len))
    {
        (rest, now) = (after, now + Duration::from_millis(50));
        let replies: Vec<_> = std::iter::from_fn(|| ours.poll_transmit(now)).take(1000).collect();
        assert!(replies.len() < 1000 && replies.iter().all(|reply| reply.len() <= 528));
        ours.receive_signed(body, now).ok();
    }
});
