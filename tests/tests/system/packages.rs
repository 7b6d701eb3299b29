//! The Debian package under a real systemd, the container image, and `cargo install`.

use super::examples::{lab_file, repository};
use super::*;
use std::path::PathBuf;
use std::process::Command;
use steadyd::lab::Topology;

/// Runs a script on this machine, from the top of the repository.
#[track_caller]
fn sh(script: &str) -> String {
    let output = Command::new("bash")
        .args(["-euo", "pipefail", "-c", script])
        .current_dir(repository())
        .output()
        .unwrap();
    assert!(output.status.success(), "{script}\n{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap().trim().to_owned()
}

fn base_system() -> PathBuf {
    sh("scripts/base-system target/base-system");
    repository().join("target/base-system")
}

/// Runs a script when dropped, whatever comes of it.
struct Cleanup(String);

impl Drop for Cleanup {
    fn drop(&mut self) {
        Command::new("sh").args(["-c", &self.0]).output().ok();
    }
}

/// The base system, booted with systemd as its first process, in a host's network.
pub(crate) struct Machine {
    pub(crate) host: Host,
    init: String,
    _cgroup: Cleanup,
}

impl Machine {
    fn boot() -> Machine {
        let host = Host::new("machine");
        let cgroup = format!("/sys/fs/cgroup/steadyd-test-{}", host.pid());
        let mount = "mount -t cgroup2 cgroup2 /sys/fs/cgroup";
        let _cgroup = Cleanup(format!(
            "unshare --mount sh -c 'umount -R /sys/fs/cgroup; {mount}; find {cgroup} -depth -type d -delete'"
        ));
        host.sh(&format!("cp -a {} /run/root; {mount}; mkdir {cgroup}", base_system().display()));
        let boot = format!(
            "echo $$ > {cgroup}/cgroup.procs; SYSTEMD_NSPAWN_UNIFIED_HIERARCHY=1 exec systemd-nspawn --boot --directory /run/root \
             --register=no --keep-unit --capability=CAP_NET_ADMIN --console=pipe --link-journal=no --resolv-conf=off"
        );
        host.spawn(&["sh", "-c", &boot]).unwrap();
        let init =
            wait_for("systemd", || host.run(&["pgrep", "-xo", "systemd"]).ok()).trim().to_owned();
        let machine = Machine { host, init, _cgroup };
        wait_until("the boot", || {
            ["running", "degraded"]
                .contains(&machine.attempt("systemctl is-system-running").1.trim())
        });
        machine
    }

    /// Whether a script succeeded, and all that it printed.
    fn attempt(&self, script: &str) -> (bool, String) {
        let output = self
            .host
            .output(&[
                "nsenter",
                "--all",
                "--target",
                &self.init,
                "sh",
                "-ec",
                &format!("exec 2>&1; {script}"),
            ])
            .unwrap();
        (output.status.success(), String::from_utf8(output.stdout).unwrap())
    }

    #[track_caller]
    fn sh(&self, script: &str) -> String {
        let (success, said) = self.attempt(script);
        assert!(success, "{script}\n{said}\n{}", self.attempt("journalctl -n 30").1);
        said.trim().to_owned()
    }

    fn install(&self, revision: u8) {
        let root = self.host.run_directory().join("root");
        sh(&format!(
            "STEADYD_BINARY={} DEB_REVISION={revision} DEB_OUTPUT={}/opt scripts/build-deb",
            program().display(),
            root.display()
        ));
        self.reinstall(revision);
    }

    fn reinstall(&self, revision: u8) -> String {
        self.sh(&format!("dpkg -i /opt/steadyd_*-{revision}_*.deb"))
    }
}

#[test]
fn the_package_installs_and_its_service_routes_unprivileged_under_systemd() {
    let machine = Machine::boot();
    let mut far = Router::new("far");
    link(1, &machine.host, &far);
    far.sh("ip address add 192.0.2.2/32 dev lo");
    far.start(&config(
        65002,
        "originate = '192.0.2.2/32'\n[neighbor.m]\naddress = '10.0.1.1'\nasn = 65001",
    ));
    machine.install(1);
    let installed = machine.host.run_directory().join("root");
    assert!(
        sh(&format!("man -l {}/usr/share/man/man5/steadyd.toml.5.gz", installed.display()))
            .contains("max-prefixes")
    );
    machine.sh("cd /usr/share; ls man/man8/steadyd-show-routes.8.gz steadyd/steadyd.schema.json; bash -n bash-completion/completions/steadyd");
    machine.sh("systemd-analyze security --offline=true --threshold=20 /lib/systemd/system/steadyd.service");

    let file = installed.join("etc/steadyd/steadyd.toml");
    std::fs::write(&file, "[router]").unwrap();
    assert!(!machine.attempt("systemctl start steadyd").0);
    let ours = config(
        65001,
        "[metrics]\nlisten = '127.0.0.1:9179'\n[neighbor.far]\naddress = '10.0.1.2'\nasn = 65002",
    );
    std::fs::write(&file, &ours).unwrap();
    machine.sh("systemctl stop steadyd; systemctl start steadyd; steadyd show neighbors");
    let routes = || wait_until("a ping", || machine.host.pings("10.0.1.1", "192.0.2.2"));
    routes();
    let property = |name: &str| machine.sh(&format!("systemctl show steadyd --value -p {name}"));
    let status = machine.sh(&format!("cat /proc/{}/status", property("MainPID")));
    assert!(
        !status.contains("Uid:\t0")
            && status.contains("CapEff:\t0000000000003400")
            && status.contains("Seccomp:\t2"),
        "{status}"
    );
    // Threads choose their cores.
    assert!(property("SystemCallFilter").contains("sched_setaffinity"));
    wait_eq(|| property("StatusText"), "1 of 1 sessions up, 1 routes");
    let fed = property("WatchdogTimestampMonotonic");
    wait_until("the watchdog to be fed", || property("WatchdogTimestampMonotonic") != fed);
    assert!(
        machine
            .sh("journalctl -u steadyd -p info..info -o cat")
            .contains("\nsession established neighbor=far")
    );
    assert!(
        machine
            .host
            .sh("curl -sf 127.0.0.1:9179/metrics")
            .contains("steadyd_process_resident_memory_bytes")
    );

    std::fs::write(&file, format!("{ours}import = 'nonsense'")).unwrap();
    assert!(!machine.attempt("systemctl reload steadyd").0);
    let ours = format!("{ours}import = 'cap-pref 7; accept'");
    std::fs::write(&file, &ours).unwrap();
    assert!(
        machine.sh("systemctl reload steadyd; steadyd show routes --json").contains("\"pref\":7")
    );

    machine.sh("mkdir /etc/steadyd/announce; touch /run/well
         printf '%s\\n' 'PREFIXES=20.0.0.1/32 20.0.0.2/32' 'OPTIONS=--rise 1 --for 1h' \\
             \"CHECK='test -e /run/well && test \\$(id -u) != 0'\" > /etc/steadyd/announce/web.conf
         systemctl enable --now steadyd-announce@web; steadyd announce 20.0.0.3/32");
    wait_eq(|| far.kernel_count(), 3);

    // This kernel may lack VRFs, so the second daemon has another port instead.
    machine.sh(
        "mkdir /etc/steadyd/vrf; cd /etc/steadyd/vrf
         printf '[router]\\nasn = 7\\nid = \"7.7.7.7\"\\nport = 1179\\n[kernel]\\nprotocol = 180\\n' > red.toml
         systemctl enable --now steadyd@red; systemctl reload steadyd@red",
    );
    let in_vrf = || machine.sh("systemctl show --value -p MainPID steadyd@red");
    let before_in_vrf = in_vrf();

    let far_watch = far.watch_kernel();
    let watch = machine.host.watch_kernel();
    machine.sh("systemctl restart steadyd");
    routes();
    let before = property("MainPID");
    machine.install(2);
    assert_ne!(property("MainPID"), before);
    assert_ne!(in_vrf(), before_in_vrf);
    let shown = machine.sh("steadyd show guarantee --socket /run/steadyd-red/control.sock");
    assert!(shown.contains("7 (one AS)"), "{shown}");
    machine.sh("rm -r /etc/steadyd/vrf");
    assert_eq!(std::fs::read_to_string(&file).unwrap(), ours);
    routes();
    assert_eq!(watch.changes(), [""; 0]);
    machine.sh("steadyd announce 20.0.0.4/32");
    wait_eq(|| far.kernel_count(), 4);
    let changes = far_watch.changes();
    assert!(changes.iter().all(|change| change.starts_with("20.0.0.4")), "{changes:?}");
    machine.sh("systemctl stop steadyd-announce@web");
    wait_eq(|| far.kernel_count(), 2);
    machine.sh("systemctl start steadyd-announce@web; rm -r /etc/steadyd/announce");

    // An upgrade restarts neither against policy-rc.d, nor into a file that only root can load.
    let running = property("MainPID");
    machine.sh(
        "printf '#!/bin/sh\\nexit 101\\n' > /usr/sbin/policy-rc.d; chmod +x /usr/sbin/policy-rc.d",
    );
    machine.reinstall(2);
    machine.sh(
        "rm /usr/sbin/policy-rc.d; umask 77; echo a-secret-of-some-length > /etc/steadyd/secret",
    );
    std::fs::write(&file, format!("{ours}\npassword-file = 'secret'")).unwrap();
    machine.sh("steadyd check");
    assert!(machine.reinstall(2).contains("the old version keeps running"));
    assert_eq!(property("MainPID"), running);
    machine.sh("rm /etc/steadyd/secret");
    std::fs::write(&file, &ours).unwrap();

    machine.sh("systemctl stop steadyd");
    assert_eq!((machine.host.kernel_count(), property("Result")), (0, "success".to_owned()));

    let tour = machine.host.sh("cd /; /run/root/usr/bin/steadyd lab");
    assert_eq!(tour.matches("the answer came back").count(), 2);

    // A restart into a broken file leaves the routes, and a purge removes them.
    machine.sh("systemctl reset-failed; systemctl start steadyd");
    routes();
    std::fs::write(&file, "[router]").unwrap();
    assert!(!machine.attempt("systemctl restart steadyd").0);
    assert_eq!(machine.host.kernel_count(), 1);
    machine.sh("dpkg --purge steadyd; test ! -e /etc/steadyd");
    assert!(!machine.attempt("systemctl is-active steadyd-announce@web steadyd@red").0);
    machine
        .sh("test ! -L /etc/systemd/system/multi-user.target.wants/steadyd-announce@web.service");
    assert_eq!((machine.host.kernel_count(), machine.host.nexthops().len()), (0, 0));
}

/// The files of the working tree, committed or not, copied to a directory.
fn copy_sources(to: &std::path::Path) {
    sh(&format!(
        "git -c safe.directory='*' ls-files -zco --exclude-standard | tar -c --null -T - --ignore-failed-read | tar -xC {}",
        to.display()
    ));
}

#[test]
fn cargo_install_from_git_gives_a_lab_that_needs_no_checkout() {
    let checkout = tempfile::tempdir().unwrap();
    let home = tempfile::tempdir().unwrap();
    copy_sources(checkout.path());
    let from = checkout.path().display();
    let to = home.path().display();
    sh(&format!(
        "cd {from}; git init -q; git add -A; git -c user.name=test -c user.email=test@localhost commit -qm test"
    ));
    // Our crates unoptimised and the others as they were just built, to save minutes. The profile
    // has no bearing on what is installed.
    // Cargo takes files in its own checkouts never to change, and would reuse what an earlier run has
    // built of other sources. A setting that follows from these sources keeps the two apart.
    let tree = sh(&format!("cd {from}; git rev-parse HEAD^{{tree}}"));
    let units = 256 + u32::from_str_radix(&tree[..6], 16).unwrap();
    let settings = ["opt-level=0".to_owned(), format!("codegen-units={units}")];
    let quick =
        ["", "-config", "-kernel", "-lab", "-plan", "-policy", "-proto", "-rib"].map(|name| {
            settings
                .each_ref()
                .map(|setting| format!("--config profile.dev.package.steadyd{name}.{setting}"))
                .join(" ")
        });
    sh(&format!(
        "export PATH=$(dirname {}):$PATH
         cargo install --git file://{from} steadyd --locked --debug --root {to} --target-dir target {}",
        env!("CARGO"),
        quick.join(" ")
    ));
    drop(checkout);
    assert_eq!(sh(&format!("cd {to}; bin/steadyd lab")).matches("the answer came back").count(), 2);
}

#[test]
fn the_image_runs_the_fabric_and_ping_survives_the_loss_of_a_spine() {
    let tag = format!("steadyd-test-{}", std::process::id());
    let context = tempfile::tempdir().unwrap();
    let _cleanup =
        Cleanup(format!("docker rm -f $(docker ps -aqf label={tag}); docker rmi {tag} {tag}-base"));
    copy_sources(context.path());
    std::fs::copy(program(), context.path().join("docker/steadyd")).unwrap();
    sh(&format!("tar -cC {} . | docker import - {tag}-base", base_system().display()));
    sh(&format!(
        "cd {}; docker build --network none --force-rm -f docker/Dockerfile --build-arg BUILDER={tag}-base --build-arg BASE={tag}-base -t {tag} .",
        context.path().display()
    ));

    // containerlab's order: containers, then links under temporary names, then exec.
    let topology = Topology::load(&lab_file("fabric")).unwrap();
    for node in &topology.nodes {
        let binds = node
            .binds
            .iter()
            .map(|bind| format!("-v {}:{}:ro ", bind.source.display(), bind.target.display()));
        let options: String = binds
            .chain(node.sysctls.iter().map(|(name, value)| format!("--sysctl {name}={value} ")))
            .collect();
        sh(&format!(
            "docker run -d --network none --cap-add NET_ADMIN --label {tag} --name {tag}-{} {options} {tag}",
            node.name
        ));
    }
    let on = |node: &str, command: &str| sh(&format!("docker exec {tag}-{node} {command}"));
    for ends in &topology.links {
        let [a, b] = ends
            .each_ref()
            .map(|end| sh(&format!("docker inspect -f '{{{{.State.Pid}}}}' {tag}-{}", end.node)));
        sh(&format!("ip link add name clab-new netns {a} type veth peer name clab-new netns {b}"));
        ends.iter().for_each(|end| {
            drop(on(&end.node, &format!("ip link set clab-new name {} up", end.interface)))
        });
    }
    for node in &topology.nodes {
        node.exec.iter().for_each(|words| drop(on(&node.name, &words.join(" "))));
    }

    let paths = || {
        [("leaf1", 3), ("leaf3", 1)].map(|(from, to)| {
            on(from, &format!("ip route show 192.0.2.{to}")).matches("via").count()
        })
    };
    let ping = || on("leaf1", "ping -c 5 -i 0.05 -I 192.0.2.1 192.0.2.3");
    wait_eq(paths, [2, 2]);
    assert!(ping().contains(" 0% packet loss"));
    sh(&format!("docker kill {tag}-spine1"));
    wait_eq(paths, [1, 1]);
    assert!(ping().contains(" 0% packet loss"));
}
