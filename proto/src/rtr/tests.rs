use super::*;

fn pdu(version: u8, kind: u8, field: u16, words: &[u32]) -> Vec<u8> {
    let header =
        [u32::from_be_bytes([version, kind, 0, 0]) | u32::from(field), 8 + 4 * words.len() as u32];
    header.iter().chain(words).flat_map(|word| word.to_be_bytes()).collect()
}

/// 192.0.2.0/24, up to /25, for AS 64500.
fn roa(version: u8, flags: u8) -> Vec<u8> {
    pdu(version, 4, 0, &[u32::from_be_bytes([flags, 24, 25, 0]), 0xc000_0200, 64500])
}

/// Session 7 at this serial, with a refresh of 60 s.
fn answer(version: u8, serial: u32, records: &[Vec<u8>]) -> Vec<u8> {
    let end: &[u32] = if version == 0 { &[serial] } else { &[serial, 60, 10, 600] };
    [pdu(version, 3, 7, &[]), records.concat(), pdu(version, 7, 7, end)].concat()
}

struct Talk {
    client: Client,
    now: Instant,
}

impl Talk {
    fn new() -> Talk {
        let now = Instant::now();
        let mut client = Client::new(5, now);
        client.connected(now);
        assert_eq!(client.take_output(), pdu(2, 2, 0, &[]));
        Talk { client, now }
    }

    fn hear(&mut self, bytes: &[u8]) -> Result<Option<Answer>, Fault> {
        self.client.receive(&mut &*bytes, self.now)
    }

    fn transfer(&mut self, bytes: &[u8]) -> Transfer {
        let Ok(Some(Answer::Records(transfer))) = self.hear(bytes) else { panic!("no transfer") };
        transfer
    }

    /// Gives the time that passed, and what was then sent.
    fn wait(&mut self) -> (Duration, Vec<u8>) {
        let before = self.now;
        self.now = self.client.poll_timeout().max(before);
        self.client.handle_timeout(self.now).unwrap();
        (self.now - before, self.client.take_output())
    }

    fn reconnect(&mut self) -> Vec<u8> {
        self.client.connected(self.now);
        self.client.take_output()
    }
}

#[test]
fn a_full_load_is_followed_by_serial_queries_on_the_timer_and_on_notice() {
    let mut talk = Talk::new();
    let whole = answer(2, 1, &[roa(2, 1), pdu(2, 11, 0x100, &[1, 2, 3])]);
    let mut pending = Vec::new();
    let mut answers = Vec::new();
    for &byte in &whole {
        pending.push(byte);
        let mut rest = &pending[..];
        answers.extend(talk.client.receive(&mut rest, talk.now).unwrap());
        pending = rest.to_vec();
    }
    let [Answer::Records(first)] = &answers[..] else { panic!() };
    assert_eq!(first.roas[0].0.to_string(), "192.0.2.0/24 max 25 AS 64500");
    assert!(first.is_reset && first.aspas == [(1, vec![2, 3])]);
    assert_eq!(talk.wait(), (Duration::from_secs(60), pdu(2, 1, 7, &[1])));

    // A notice in the middle of an answer is not lost.
    let change =
        talk.transfer(&answer(2, 2, &[roa(2, 0), pdu(2, 0, 7, &[3]), pdu(2, 11, 0, &[1])]));
    assert!(!change.is_reset && !change.roas[0].1 && change.aspas == [(1, vec![])]);
    assert_eq!(talk.wait(), (QUERY_PAUSE, pdu(2, 1, 7, &[2])));

    talk.hear(&pdu(2, 8, 0, &[])).unwrap();
    assert_eq!(talk.client.take_output(), pdu(2, 2, 0, &[]));
    assert!(talk.transfer(&answer(2, 9, &[])).is_reset);
    assert!(!talk.client.disconnected());
    assert_eq!(talk.reconnect(), pdu(2, 1, 7, &[9]));
}

#[test]
fn each_way_of_refusing_a_version_leads_to_an_older_one() {
    let mut talk = Talk::new();
    assert!(talk.hear(&pdu(0, 10, 4, &[0, 0])).is_err() && talk.client.take_output().is_empty());
    assert!(talk.client.disconnected());
    assert_eq!(talk.reconnect(), pdu(0, 2, 0, &[]));
    assert_eq!(talk.transfer(&answer(0, 1, &[roa(0, 1)])).roas.len(), 1);
    assert_eq!(talk.client.timers(), Timers::default());

    let mut talk = Talk::new();
    let tried = [(); 3].map(|()| (talk.client.disconnected(), talk.reconnect()[0]));
    assert_eq!(tried, [(true, 1), (true, 0), (false, 2)]);

    assert!(talk.transfer(&answer(1, 1, &[roa(1, 1)])).is_reset);
    assert_eq!(talk.wait().1, pdu(1, 1, 7, &[1]));
    // The cache may have been upgraded, and its answer to the newer query is a whole one.
    assert!(!talk.client.disconnected());
    assert_eq!(talk.reconnect(), pdu(2, 2, 0, &[]));
    assert!(talk.transfer(&answer(1, 1, &[roa(1, 1)])).is_reset);
}

#[test]
fn a_cache_that_restarts_keeps_its_version() {
    let mut talk = Talk::new();
    talk.transfer(&answer(2, 1, &[]));
    assert_eq!((talk.client.disconnected(), talk.reconnect()), (false, pdu(2, 1, 7, &[1])));
    for _ in 0..SILENT_CLOSES {
        assert_eq!((talk.client.disconnected(), talk.reconnect()), (false, pdu(2, 2, 0, &[])));
    }
    assert!(talk.client.disconnected() && talk.client.version() == 1);
    talk.client.unreachable();
    assert_eq!(talk.reconnect(), pdu(2, 2, 0, &[]));
}

#[test]
fn nonsense_is_reported_with_its_code() {
    let bad_lengths = pdu(2, 4, 0, &[u32::from_be_bytes([1, 24, 23, 0]), 0, 1]);
    for (records, code) in [
        (vec![bad_lengths], 0),
        (vec![pdu(2, 4, 0, &[1])], 0),
        (vec![b"HTTP/1.1 400".to_vec()], 0),
        (vec![pdu(2, 7, 8, &[1, 1, 1, 1])], 0),
        (vec![pdu(2, 3, 7, &[])], 0),
        (vec![roa(2, 1); 6], 1),
        (vec![pdu(2, 11, 0x100, &[1, 2, 3, 4, 5, 6, 7])], 1),
        (vec![pdu(2, 99, 0, &[])], 5),
        (vec![roa(1, 1)], 8),
        (vec![pdu(2, 11, 0x100, &[1])], 9),
    ] {
        let mut talk = Talk::new();
        assert!(talk.hear(&answer(2, 1, &records)).is_err(), "{records:?}");
        assert_eq!(talk.client.take_output()[..4], [2, 10, 0, code], "{records:?}");
        assert!(!talk.client.disconnected());
    }
}

#[test]
fn a_cache_without_data_is_asked_again_and_a_slow_one_is_dropped() {
    let mut talk = Talk::new();
    assert_eq!(talk.hear(&pdu(2, 10, 2, &[0, 0])), Ok(Some(Answer::NoData)));
    assert_eq!(talk.wait(), (NO_DATA_PAUSE, pdu(2, 2, 0, &[])));
    talk.hear(&pdu(2, 3, 7, &[])).unwrap();
    talk.client.set_max_records(1000);
    let start = talk.now;
    while talk.client.handle_timeout(talk.now).is_ok() {
        talk.hear(&roa(2, 1)).unwrap();
        talk.now += Duration::from_secs(10);
    }
    assert_eq!(talk.now - start, MAX_ANSWER_TIME);
}

#[test]
fn an_aspa_of_the_obsolete_layout_costs_no_roa() {
    let obsolete = pdu(2, 11, 0, &[0x0103_0002, 64500, 1, 2]);
    let transfer = Talk::new().transfer(&answer(2, 1, &[obsolete, roa(2, 1)]));
    assert_eq!((transfer.obsolete_aspas, transfer.aspas.len(), transfer.roas.len()), (1, 0, 1));
}

#[test]
fn an_aspa_that_is_withdrawn_may_list_its_providers() {
    let withdrawal = pdu(2, 11, 0, &[64500, 1, 2]);
    assert_eq!(Talk::new().transfer(&answer(2, 1, &[withdrawal])).aspas, [(64500, vec![])]);
}
