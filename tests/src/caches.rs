//! RPKI records for tests, and Debian's StayRTR to serve them.

use crate::{Host, wait_until};
use fastrand::Rng;
use std::collections::BTreeSet;
use std::fmt::Write;
use steadyd::lab::Process;
use steadyd_proto::Prefix;

/// Each ROA's prefix, longest length and AS.
#[derive(Debug, Clone, Default)]
pub struct Roas(pub BTreeSet<(Prefix, u8, u32)>);

impl Roas {
    /// From lines like `10.0.0.0/8 24 65001`, or pieces between commas.
    pub fn of(text: &str) -> Roas {
        let roa = |line: &str| {
            let words: Vec<&str> = line.split_whitespace().collect();
            (words[0].parse().unwrap(), words[1].parse().unwrap(), words[2].parse().unwrap())
        };
        Roas(text.split([',', '\n']).map(roa).collect())
    }

    /// So many in all. About half of these routes, given with their origins, get one, mostly a right
    /// one. The others are for prefixes that nobody announces, IPv6 ones among them.
    pub fn invented(routes: &[(Prefix, u32)], count: usize) -> Roas {
        let mut rng = Rng::with_seed(5);
        let mut roas = BTreeSet::new();
        for &(prefix, origin) in routes {
            let length = prefix.length();
            let wider = Prefix::new(prefix.address(), length.saturating_sub(rng.u8(1..3))).unwrap();
            roas.extend(match rng.u8(..100) {
                0..38 => Some((prefix, length, origin)),
                38..45 => Some((wider, length, origin)),
                45 => Some((wider, wider.length(), origin)),
                46 => Some((prefix, length, rng.u32(1..60_000))),
                47 => Some((prefix, 32, 0)),
                _ => None,
            });
        }
        while roas.len() < count {
            let (address, length) = if rng.bool() {
                ([0x2a00 + rng.u16(..16), rng.u16(..), rng.u16(..), 0, 0, 0, 0, 0].into(), 48)
            } else {
                ([rng.u8(1..224), rng.u8(..), rng.u8(..), rng.u8(..)].into(), 28)
            };
            roas.insert((Prefix::new(address, length).unwrap(), length, rng.u32(1..400_000)));
        }
        Roas(roas)
    }

    /// With so many changes: as many records gone as new, all of which cover some of these routes.
    pub fn changed(&self, routes: &[(Prefix, u32)], count: usize) -> Roas {
        let mut rng = Rng::with_seed(6);
        let mut roas = self.0.clone();
        let mut order = routes.to_vec();
        rng.shuffle(&mut order);
        let exact = order.iter().map(|&(prefix, origin)| (prefix, prefix.length(), origin));
        for roa in exact.clone().filter(|roa| self.0.contains(roa)).take(count / 2) {
            roas.remove(&roa);
        }
        let new = exact.filter(|roa| !self.0.contains(roa)).take(count / 2);
        roas.extend(new.map(|(prefix, length, origin)| (prefix, length, origin + rng.u32(..2))));
        Roas(roas)
    }

    /// RFC 6811, by looking at every prefix that covers this one.
    pub fn is_invalid(&self, prefix: Prefix, origin: u32) -> bool {
        let covers = (0..=prefix.length()).map(|n| Prefix::new(prefix.address(), n).unwrap());
        let mut covering =
            covers.flat_map(|p| self.0.range((p, 0, 0)..=(p, 128, u32::MAX))).peekable();
        covering.peek().is_some()
            && !covering
                .any(|&(_, longest, asn)| asn != 0 && asn == origin && prefix.length() <= longest)
    }

    /// As validators write them.
    pub fn json(&self) -> String {
        let mut text = String::from(r#"{"metadata": {}, "roas": ["#);
        for (n, (prefix, longest, asn)) in self.0.iter().enumerate() {
            let comma = if n == 0 { "" } else { "," };
            write!(
                text,
                "{comma}\n{{\"prefix\": \"{prefix}\", \"maxLength\": {longest}, \"asn\": {asn}}}"
            )
            .unwrap();
        }
        text + "]}"
    }
}

/// A cache on port 3323 of every address of its host.
pub struct StayRtr<'a> {
    host: &'a Host,
    process: Process,
}

impl StayRtr<'_> {
    pub fn start<'a>(host: &'a Host, roas: &Roas, flags: &str) -> StayRtr<'a> {
        host.write("vrps.json", &roas.json());
        let command = format!(
            "stayrtr -bind :3323 -cache /run/vrps.json -checktime=false -metrics.addr= -refresh 86400 {flags}"
        );
        let process = host.spawn(&command.split_whitespace().collect::<Vec<_>>()).unwrap();
        wait_until("StayRTR to listen", || {
            assert_eq!(process.status(), None, "{}", process.log());
            process.log().contains("Server started") && host.sh("ss -Hlnt").contains(":3323")
        });
        StayRtr { host, process }
    }

    /// Returns once it has a new serial.
    pub fn serve(&self, roas: &Roas) {
        let serials = || self.process.log().matches("new serial").count();
        let before = serials();
        self.host.write("vrps.json", &roas.json());
        self.process.signal("SIGHUP").unwrap();
        wait_until("StayRTR to read its file", || serials() > before);
    }

    pub fn kill(self) {
        self.process.signal("SIGKILL").unwrap();
        wait_until("StayRTR to end", || self.process.status().is_some());
    }
}
