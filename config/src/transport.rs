//! What carries a session, and what guards it: UDP, its keys, and BFD.

use crate::keys::LONGEST_TIMER;
use crate::peering::{Peering, Transport};
use crate::reader::{Reader, Table};
use crate::{secrets, value};
use std::{num::NonZeroU8, time::Duration};
use steadyd_proto::bfd;
use steadyd_proto::udp::{self, Secret};

pub(crate) fn is_udp(table: &Table) -> bool {
    table.get("transport").is_some_and(|found| found.get_ref().as_str() == Some("udp"))
}

pub(crate) fn read<'a>(
    reader: &mut Reader<'a>,
    table: &Table<'a>,
    peering: Option<&Peering>,
    member: Option<bool>,
) -> (Transport, Vec<Secret>) {
    reader.get(table, "transport", |found| match value::text(found)? {
        "tcp" | "udp" => Ok(()),
        _ => Err("expected \"tcp\" or \"udp\"".into()),
    });
    let (other, foreign): (_, &[&str]) = if is_udp(table) {
        ("TCP", &["send-hold-time", "password", "password-file", "bfd", "range"])
    } else {
        ("UDP", &["key", "key-file", "authenticate", "packet-size"])
    };
    for key in foreign.iter().filter(|key| table.has(key)) {
        reader.refuse(
            table,
            key,
            &format!("`{key}` is for the {other} transport"),
            "remove it, or change `transport`",
        );
    }
    if !is_udp(table) {
        return (Transport::Tcp, Vec::new());
    }
    if member == Some(false) || peering.is_some_and(|peering| peering.session.trusted) {
        let fix = "add its AS to `[domain] asns` if it runs steadyd, or else use TCP";
        reader.refuse(table, "transport", "UDP is only for members that run steadyd", fix);
    }
    if peering.is_some_and(|peering| peering.session.passive) {
        reader.refuse(table, "passive", "by UDP both sides speak first", "remove `passive`");
    }
    let keyed = table.get("key").or(table.get("key-file")).is_some();
    match (keyed, reader.flag(table, "authenticate")) {
        (false, true) => reader.refuse(
            table,
            "transport",
            "UDP needs a key",
            "set `key` or `key-file`; or `authenticate = false`, if nobody else can reach the link",
        ),
        (true, false) => {
            reader.refuse(table, "authenticate", "a key is set too", "remove one of the two")
        }
        _ => {}
    }
    let hold_time = reader.get(table, "hold-time", |found| {
        value::duration(found, udp::Settings::MIN_HOLD_TIME..=LONGEST_TIMER)
    });
    let headers = if peering.is_some_and(|peering| peering.address.is_ipv4()) { 28 } else { 48 };
    let packet_size: usize = reader.integer(table, "packet-size");
    let settings =
        udp::Settings::new(hold_time.unwrap_or(Duration::from_secs(10)), packet_size - headers);
    (Transport::Udp(settings), secrets::read(reader, table, "key").unwrap_or_default())
}

pub(crate) fn read_bfd<'a>(reader: &mut Reader<'a>, table: &Table<'a>) -> Option<bfd::Settings> {
    let interval = reader.time(table, "bfd-interval");
    let multiplier = NonZeroU8::new(reader.integer(table, "bfd-multiplier"))?;
    let wanted = reader.flag(table, "bfd");
    let is_bare = table.get("bfd-interval").is_some_and(|found| found.get_ref().is_integer());
    let seconds = interval.as_secs();
    if is_bare && seconds > 1 {
        let cause = format!(
            "a bare number is in seconds, so BFD will take {} s to notice a failure",
            seconds * u64::from(multiplier.get())
        );
        let warning = steadyd_policy::Error::new(table.span_of("bfd-interval"), cause);
        reader.warn(warning.help(format!("for milliseconds, write \"{seconds}ms\"")));
    }
    for key in ["bfd-interval", "bfd-multiplier"]
        .into_iter()
        .filter(|key| !table.has("bfd") && table.has(key))
    {
        reader.refuse(table, key, "BFD is off", "add `bfd = true`");
    }
    wanted.then_some(bfd::Settings { interval, multiplier })
}
