//! The benchmark at a tiny size, to keep it working. No time is judged.

use clap::Parser;
use steadyd_tests::{bench, program};

#[test]
fn every_daemon_completes_every_kind_of_workload() {
    let arguments = format!(
        "bench --scale 0.002 --runs 1 --steadyd {} feeders exports kernel churn dual-stack rpki lists announce exchange transport events fabric idle",
        program().display()
    );
    let mut printed = Vec::new();
    let failed = bench::run(&bench::Options::parse_from(arguments.split(' ')), &mut printed);
    let printed = String::from_utf8(printed).unwrap();
    assert!(!failed && !printed.contains(" not ") && !printed.contains("wrong"), "{printed}");
    assert!(printed.matches("as fast as the best other").count() >= 4, "{printed}");
}
