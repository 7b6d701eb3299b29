//! Routes from a program: many in one call, and what one call costs beside them.

use super::Sample;
use super::contender::{STEADYD_COMMAND, usage};
use super::table::numbered;
use super::workloads::Trial;
use crate::{Host, Peer, config, link};
use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

const CALLS: u32 = 1000;

/// Says whether the call has changed one route.
fn call(host: &Host, med: u32) -> io::Result<bool> {
    let mut socket = UnixStream::connect(host.run_directory().join("steadyd/control.sock"))?;
    let request = format!(
        r#"{{"version":1,"command":"announce","prefixes":["198.18.0.1/32"],"med":{med},"lease":600}}"#
    );
    socket.write_all((request + "\n").as_bytes())?;
    let mut answer = String::new();
    socket.read_to_string(&mut answer)?;
    Ok(answer.contains(r#""changed":1,"#))
}

fn time_calls(trial: &mut Trial<'_>, host: &Host, held: usize) -> Result<(), String> {
    let cpu_before = usage(host).0;
    let start = Instant::now();
    if !(0..CALLS).all(|med| call(host, med).is_ok_and(|has_changed| has_changed)) {
        return Err("a call went wrong".into());
    }
    let time = start.elapsed();
    let (cpu, mebibytes) = usage(host);
    let phase = format!("{CALLS} calls that each change one route, beside {held} others");
    trial.samples.push(Sample { phase, time, cpu: cpu - cpu_before, mebibytes });
    Ok(())
}

pub(super) fn run(trial: &mut Trial<'_>, prefixes: usize) -> Result<(), String> {
    let [host, far] = ["daemon", "neighbor"].map(|name| trial.host(name));
    link(1, &host, &far);
    host.write(
        "conf",
        &config(65001, "[neighbor.n]\naddress = '10.0.1.2'\nasn = 1\npassive = true\nopen"),
    );
    host.write("list", &String::from_iter((0..prefixes).map(|n| format!("{}\n", numbered(n)))));
    host.spawn(&Vec::from_iter(STEADYD_COMMAND.split(' '))).unwrap();
    let peer = Peer::establish(&far, "10.0.1.1", 1);
    trial.wait_idle(&host);
    time_calls(trial, &host, 0)?;

    let cpu_before = usage(&host).0;
    let start = Instant::now();
    host.sh("steadyd announce - --community 65001:1 --for 10m < /run/list");
    trial.wait(Duration::from_millis(1), || (peer.count() == prefixes + 1).then_some(()))?;
    let time = start.elapsed();
    let (cpu, mebibytes) = usage(&host);
    let phase =
        format!("{prefixes} prefixes in one `steadyd announce`, until the neighbor has them");
    trial.samples.push(Sample { phase, time, cpu: cpu - cpu_before, mebibytes });
    trial.wait_idle(&host);
    time_calls(trial, &host, prefixes)
}
