//! How long `steadyd plan` takes, from reading the files to the answer.

use super::contender::Contender;
use super::{Options, Run, Sample};
use crate::{data, topologies};
use std::process::{Command, Stdio};
use std::rc::Rc;
use std::time::{Duration, Instant};
use steadyd_model::Network;
use tempfile::TempDir;

/// A question, with the directory that it is asked in.
struct Question {
    phase: String,
    directory: Rc<TempDir>,
    arguments: Vec<&'static str>,
}

fn written(network: &Network) -> Rc<TempDir> {
    let directory = tempfile::tempdir().unwrap();
    std::fs::create_dir(directory.path().join("routers")).unwrap();
    topologies::write(network, &directory.path().join("routers"));
    Rc::new(directory)
}

pub(super) fn on_large_networks(options: &Options) -> impl Fn(Contender) -> Run {
    let backbone = data::is_given()
        .then(topologies::zoo)
        .and_then(|zoo| zoo.into_values().max_by_key(|network| network.routers.len()));
    let routers = options.scaled(5000).max(100);
    let networks = backbone
        .map(|network| (network, "--json"))
        .into_iter()
        .chain([(topologies::fabric(routers, routers * 8), "--summary")]);
    let question = |(network, flag): (Network, _)| Question {
        phase: format!(
            "plan {flag}: every prefix of {} routers with {} links",
            network.routers.len(),
            network.links.len()
        ),
        directory: written(&network),
        arguments: vec![flag],
    };
    ask(options, networks.map(question).collect())
}

/// A ring of 20 routers with ten chords. The first has a provider, whose routes it filters and marks.
pub(super) fn with_a_table(options: &Options) -> impl Fn(Contender) -> Run {
    let ring = (0..20).map(|n| (n, (n + 1) % 20));
    let directory = written(&topologies::network(20, ring.chain((0..10).map(|n| (n, n + 10)))));
    let edge = directory.path().join("routers/r0.toml");
    let provider = "[neighbor.provider]\naddress = '192.0.2.1'\nasn = 64496\nexport = 'reject'\n\
        import = 'if prefix 0.0.0.0/0 ge 25 or path-has 23456 { reject }; add-community 64496:1; accept'\n";
    std::fs::write(&edge, std::fs::read_to_string(&edge).unwrap() + provider).unwrap();
    let table = data::file("mrt/updates.et-header.2015.gz");
    let announcement =
        format!("[[announce]]\nrouter = 'r0'\nneighbor = 'provider'\nmrt = {table:?}\n");
    std::fs::write(directory.path().join("table.toml"), announcement).unwrap();
    let question = |flag| Question {
        phase: format!("plan {flag}: 20 routers with the table of 2015 from one provider"),
        directory: directory.clone(),
        arguments: vec![flag, "--announce", "table.toml"],
    };
    ask(options, ["--summary", "--sweep"].map(question).into())
}

fn ask(options: &Options, questions: Vec<Question>) -> impl Fn(Contender) -> Run {
    move |daemon| {
        let mut samples = Vec::new();
        for Question { phase, directory, arguments } in &questions {
            let mut command = Command::new("/usr/bin/time");
            let start = Instant::now();
            command
                .args(["-f", "used %U %S %M", "timeout", &options.limit.to_string()])
                .arg(options.binary(daemon).unwrap())
                .args(["plan", "routers"])
                .args(arguments)
                .current_dir(directory.path());
            let output = command.stdout(Stdio::null()).output().unwrap();
            let time = start.elapsed();
            let said = String::from_utf8_lossy(&output.stderr);
            let used = said.rsplit("used").next().unwrap_or_default().split_whitespace();
            let (&[user, system, kibibytes], true) =
                (&Vec::<f64>::from_iter(used.flat_map(str::parse))[..], output.status.success())
            else {
                let late = format!("not done after {} s", options.limit);
                return (samples, Some(if time < options.limit() { said.into() } else { late }));
            };
            samples.push(Sample {
                phase: phase.clone(),
                time,
                cpu: Duration::from_secs_f64(user + system),
                mebibytes: kibibytes / 1024.0,
            });
        }
        (samples, None)
    }
}
