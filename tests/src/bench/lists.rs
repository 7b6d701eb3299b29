//! Loading an exchange's worth of prefix sets from files.

use super::Sample;
use super::workloads::Trial;
use std::fmt::Write;
use std::time::{Duration, Instant};

const SETS: usize = 320;

pub(super) fn run(trial: &mut Trial<'_>, entries: usize) -> Result<(), String> {
    let host = trial.host("daemon");
    let mut rng = fastrand::Rng::with_seed(7);
    let mut config = String::from("[router]\nasn = 65001\nid = '1.1.1.1'\n[prefix-set]\n");
    let mut neighbors = String::new();
    for set in 0..SETS {
        let mut list = String::new();
        for n in 0..entries.div_ceil(SETS) {
            match n % 5 {
                0 => {
                    writeln!(list, "2a0{:x}:{:x}:{:x}::/48", rng.u8(..16), rng.u16(..), rng.u16(..))
                }
                1 => writeln!(
                    list,
                    "{}.{}.{}.0/22 le 24",
                    rng.u8(1..224),
                    rng.u8(..),
                    rng.u8(..) & !3
                ),
                _ => writeln!(list, "{}.{}.{}.0/24", rng.u8(1..224), rng.u8(..), rng.u8(..)),
            }
            .unwrap();
        }
        host.write(&format!("s{set}.txt"), &list);
        config += &format!("s{set} = {{ file = 's{set}.txt' }}\n");
        neighbors += &format!(
            "[neighbor.n{set}]\naddress = '{}'\nasn = {}\nexport = 'reject'\nimport = 'if prefix in s{set} {{ accept }}; reject'\n",
            super::table::address(set),
            set + 1
        );
    }
    host.write("conf", &(config + &neighbors));
    let start = Instant::now();
    let used = host.sh("/usr/bin/time -o /run/used -f '%U %S %M' steadyd check --config /run/conf >/dev/null; cat /run/used");
    let time = start.elapsed();
    let used: Vec<f64> = used.split_whitespace().map(|word| word.parse().unwrap()).collect();
    trial.samples.push(Sample {
        phase: format!("Loading {SETS} prefix sets with {entries} entries in all"),
        time,
        cpu: Duration::from_secs_f64(used[0] + used[1]),
        mebibytes: used[2] / 1024.0,
    });
    Ok(())
}
