//! A host that runs steadyd.

use crate::{Host, wait_eq, wait_for, wait_until};
use serde_json::Value;
use std::collections::BTreeMap;
use std::ops::Deref;
use steadyd::lab::Process;

/// The start of a configuration for AS `asn`, whose domain is 65001 to 65099. `more` continues
/// `[router]`. In it, `open` stands for policies that accept everything.
pub fn config(asn: u32, more: &str) -> String {
    let more = more.lines().map(|line| match line.trim() {
        "open" => "import = 'accept'\nexport = 'accept'",
        line => line,
    });
    let more = more.collect::<Vec<_>>().join("\n");
    let domain = if more.contains("[domain]") { "" } else { "[domain]\nasns = '65001-65099'\n" };
    format!(
        "{domain}[router]\nasn = {asn}\nid = '1.1.{}.{}'\n{more}\n",
        asn / 250 % 250,
        asn % 250 + 1
    )
}

pub struct Router {
    host: Host,
    daemon: Option<Process>,
}

impl Router {
    pub fn new(name: &str) -> Router {
        Router { host: Host::new(name), daemon: None }
    }

    pub fn daemon(&self) -> &Process {
        self.daemon.as_ref().expect("the daemon has been started")
    }

    #[track_caller]
    pub fn start(&mut self, config: &str) {
        self.start_as(&["steadyd", "run", "--config", "/run/steadyd.toml"], config);
    }

    /// With another command that runs the daemon on `/run/steadyd.toml`.
    #[track_caller]
    pub fn start_as(&mut self, command: &[&str], config: &str) {
        self.write("steadyd.toml", config);
        self.daemon = Some(self.spawn(command).unwrap());
        wait_until("the daemon to answer", || {
            assert_eq!(self.daemon().status(), None, "{}", self.log());
            self.output(&["steadyd", "show", "guarantee"]).unwrap().status.success()
        });
    }

    /// Starts again with the same file, after the daemon has ended.
    #[track_caller]
    pub fn resume(&mut self) {
        self.start(&self.file());
    }

    /// Its configuration.
    pub fn file(&self) -> String {
        std::fs::read_to_string(self.run_directory().join("steadyd.toml")).unwrap()
    }

    /// Reloads with one piece of its configuration replaced.
    #[track_caller]
    pub fn change(&self, from: &str, to: &str) {
        assert!(self.file().contains(from) && self.reload(&self.file().replace(from, to)));
    }

    /// By SIGHUP. Says whether the daemon took the file.
    pub fn reload(&self, config: &str) -> bool {
        let before = self.log().len();
        self.write("steadyd.toml", config);
        self.signal("SIGHUP");
        wait_for("the reload", || {
            let said = self.log().split_off(before);
            said.contains("reloaded").then(|| !said.contains("not reloaded"))
        })
    }

    /// After SIGSTOP it waits until every thread has stopped, which on a busy machine takes a while.
    pub fn signal(&self, name: &str) {
        self.daemon().signal(name).unwrap();
        if name == "SIGSTOP" {
            wait_until("the daemon to stop", || {
                let threads = std::fs::read_dir(format!("/proc/{}/task", self.daemon().pid()));
                threads.unwrap().flatten().all(|thread| {
                    let status = std::fs::read_to_string(thread.path().join("status"));
                    status.is_ok_and(|status| status.contains("State:\tT"))
                })
            });
        }
    }

    /// Sends a signal and waits for the end, which must be clean unless it was SIGKILL.
    pub fn end(&self, signal: &str) {
        self.signal(signal);
        let status = wait_for("the daemon to end", || self.daemon().status());
        assert!(status.success() || signal == "SIGKILL", "{status}");
    }

    pub fn log(&self) -> String {
        self.daemon().log()
    }

    /// The output of `steadyd show WHAT --json`.
    #[track_caller]
    pub fn show(&self, what: &str) -> Value {
        let words: Vec<&str> =
            ["steadyd", "show", "--json"].into_iter().chain(what.split(' ')).collect();
        serde_json::from_str(&self.run(&words).unwrap()).unwrap()
    }

    /// The chosen routes, by prefix.
    pub fn routes(&self) -> BTreeMap<String, Value> {
        let Value::Array(routes) = self.show("routes") else { panic!("not an array") };
        routes
            .into_iter()
            .map(|route| (route["prefix"].as_str().unwrap().to_owned(), route))
            .collect()
    }

    /// The chosen route, or null.
    pub fn route(&self, prefix: &str) -> Value {
        self.show(&format!("routes --detail {prefix}"))[0].clone()
    }

    pub fn neighbor(&self, name: &str) -> Value {
        self.show(&format!("neighbors {name}"))[0].take()
    }

    #[track_caller]
    pub fn wait_established(&self, name: &str) {
        wait_eq(|| self.neighbor(name)["state"].take(), "established");
    }

    /// Waits until the reason why a session is down holds these words.
    #[track_caller]
    pub fn wait_down(&self, name: &str, words: &str) {
        wait_until(&format!("{name} to be down for \"{words}\""), || {
            let neighbor = self.neighbor(name);
            ["reason", "last_down"]
                .iter()
                .any(|key| neighbor[key].as_str().is_some_and(|why| why.contains(words)))
        });
    }

    /// The daemon's resident memory in KiB.
    pub fn memory(&self) -> u64 {
        let status =
            std::fs::read_to_string(format!("/proc/{}/status", self.daemon().pid())).unwrap();
        let line = status.lines().find(|line| line.starts_with("VmRSS")).unwrap();
        line.split_whitespace().nth(1).unwrap().parse().unwrap()
    }
}

impl Deref for Router {
    type Target = Host;

    fn deref(&self) -> &Host {
        &self.host
    }
}
