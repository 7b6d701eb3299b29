//! Origin validation: a real table, records from StayRTR, and a change of some of them.

use super::Sample;
use super::contender::{Contender, Job};
use super::load::{self, Receiver};
use super::table::NOBODY;
use super::workloads::Trial;
use crate::{Host, Roas, StayRtr, link};
use std::sync::Arc;
use std::time::{Duration, Instant};
use steadyd_proto::Prefix;

/// The cache's address, on link 8.
pub(super) const CACHE: &str = "10.0.8.2";

/// The records before and after the change, each with the feeder that every prefix must then have.
pub(super) struct Stages([(Roas, Arc<Vec<u16>>); 2]);

impl Stages {
    pub(super) fn new(routes: &[(Prefix, u32)], roas: usize, changes: usize) -> Stages {
        let before = Roas::invented(routes, roas);
        let after = before.changed(routes, changes);
        Stages([before, after].map(|roas| {
            let winner =
                |&(prefix, origin): &_| if roas.is_invalid(prefix, origin) { NOBODY } else { 0 };
            let winners = Arc::new(routes.iter().map(winner).collect());
            (roas, winners)
        }))
    }
}

fn has_records(daemon: Contender, host: &Host) -> bool {
    host.succeeds(match daemon {
        Contender::Bird => "birdc -s /run/bird.ctl show protocols cache | grep -q Established",
        _ => "steadyd show rpki | grep -q 'in use'",
    })
}

pub(super) fn run(trial: &mut Trial<'_>, Stages([before, after]): &Stages) -> Result<(), String> {
    let (daemon, table) = (trial.daemon, trial.table);
    let host = trial.host("daemon");
    let cache_host = trial.host("cache");
    link(8, &host, &cache_host);
    let cache = StayRtr::start(&cache_host, &before.0, "");
    trial.wait_idle(&cache_host);
    let generator = trial.generator(&host, 2);
    let job = Job { feeders: 1, receivers: 1, validates: true, ..Job::default() };
    let roas = before.0.0.len();
    trial.measure(
        &host,
        format!("{roas} ROAs from StayRTR"),
        || daemon.start(&host, &job),
        || {
            std::thread::sleep(Duration::from_millis(30));
            has_records(daemon, &host).then(Instant::now)
        },
    )?;

    let mut sessions = trial.connect(&host, &generator, 2)?;
    let receiver = Receiver::new(sessions.remove(1), table);
    receiver.expect(&before.1);
    let phase = format!("Then {} prefixes, with the invalid ones rejected", before.1.len());
    trial.measure(&host, phase, || load::feed(table, &sessions), || receiver.right_since())?;
    let [.., records, routes] = &trial.samples[..] else { unreachable!() };
    let both = Sample {
        phase: "Both together".into(),
        time: records.time + routes.time,
        cpu: records.cpu + routes.cpu,
        ..*routes
    };
    trial.samples.push(both);
    trial.wait_idle(&host);

    // StayRTR takes seconds to read its file, so the daemon is stopped until the cache's notice waits for it.
    let signal = |name| host.processes().iter().for_each(|process| process.signal(name).unwrap());
    signal("SIGSTOP");
    cache.serve(&after.0);
    trial.wait_idle(&cache_host);
    receiver.expect(&after.1);
    let changes = before.0.0.symmetric_difference(&after.0.0).count();
    let phase = format!("Then {changes} records change: from the cache's notice to the receiver");
    trial.measure(&host, phase, || signal("SIGCONT"), || receiver.right_since())?;
    trial.wait_idle(&host);
    receiver.right_since().map(drop).ok_or("the receiver ended with a wrong route".into())
}
