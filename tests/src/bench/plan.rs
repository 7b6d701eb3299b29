//! How long `steadyd plan` takes, from reading the files to the answer.

use super::contender::Contender;
use super::{Options, Run, Sample};
use crate::topologies;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

pub(super) fn prepare(options: &Options) -> impl Fn(Contender) -> Run {
    let backbone = crate::data::is_given()
        .then(topologies::zoo)
        .and_then(|zoo| zoo.into_values().max_by_key(|network| network.routers.len()));
    let routers = options.scaled(5000).max(100);
    let jobs = backbone
        .map(|network| (network, "--json"))
        .into_iter()
        .chain([(topologies::fabric(routers, routers * 8), "--summary")]);
    let write = |(network, question): (steadyd_model::Network, _)| {
        let directory = tempfile::tempdir().unwrap();
        topologies::write(&network, directory.path());
        (
            format!(
                "plan {question}: every prefix of {} routers with {} links",
                network.routers.len(),
                network.links.len()
            ),
            directory,
            question,
        )
    };
    let jobs: Vec<_> = jobs.map(write).collect();
    move |daemon| {
        let mut samples = Vec::new();
        for (phase, directory, question) in &jobs {
            let mut command = Command::new("/usr/bin/time");
            let start = Instant::now();
            command
                .args(["-f", "%U %S %M"])
                .arg(options.binary(daemon).unwrap())
                .args(["plan", question])
                .arg(directory.path());
            let output = command.stdout(Stdio::null()).output().unwrap();
            let said = String::from_utf8_lossy(&output.stderr);
            let (&[user, system, kibibytes], true) = (
                &said.split_whitespace().flat_map(str::parse).collect::<Vec<f64>>()[..],
                output.status.success(),
            ) else {
                return (samples, Some(said.into_owned()));
            };
            samples.push(Sample {
                phase: phase.clone(),
                time: start.elapsed(),
                cpu: Duration::from_secs_f64(user + system),
                mebibytes: kibibytes / 1024.0,
            });
        }
        (samples, None)
    }
}
