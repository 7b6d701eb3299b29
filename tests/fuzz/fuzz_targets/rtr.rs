//! Whatever a cache sends, the records stay within their limit, and a fault is plain text.
#![no_main]

use std::time::{Duration, Instant};
use steadyd_policy::rpki::Records;
use steadyd_proto::rtr::{Answer, Client, Fault};

const LIMIT: usize = 8;

fn converse(client: &mut Client, records: &mut Records, mut input: &[u8], now: &mut Instant) -> Result<(), Fault> {
    while let Some(answer) = client.receive(&mut input, *now)? {
        if let Answer::Records(transfer) = answer {
            *records = records.after(transfer, LIMIT).map_err(|conflict| client.refuse(conflict))?;
            assert!(records.roas.counts().values().sum::<usize>() + records.aspas.count() <= LIMIT);
        }
        *now = client.poll_timeout();
        client.handle_timeout(*now)?;
    }
    Ok(())
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let mut now = Instant::now();
    let mut client = Client::new(LIMIT, now);
    let mut records = Records::default();
    for connection in data.split(|&byte| byte == 0xee) {
        client.connected(now);
        if let Err(fault) = converse(&mut client, &mut records, connection, &mut now) {
            assert!(!fault.to_string().contains(char::is_control));
        }
        client.take_output();
        client.disconnected();
        now += Duration::from_secs(1);
    }
});
