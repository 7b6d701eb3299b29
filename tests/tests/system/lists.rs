//! Sets from files: as the real bgpq4 writes them, and read again by a reload.

use super::*;
use std::io::{BufRead, BufReader, Write};

/// Answers bgpq4 as IRRd would. `AS-ACME` has two ASes with three prefixes, and `AS-NONE` has nothing.
fn serve_registry(host: &Host) {
    let socket = host.enter(|| std::net::TcpListener::bind("127.0.0.1:43").unwrap()).unwrap();
    let converse = |mut stream: std::net::TcpStream| {
        for query in BufReader::new(stream.try_clone().unwrap()).lines().map_while(Result::ok) {
            let data = |text: &str| format!("A{}\n{text}\nC\n", text.len() + 1);
            let answer = match query.to_uppercase().as_str() {
                "!!" => String::new(),
                "!Q" => return,
                "!A" => "F Unrecognized command\n".into(),
                "!S-LC" => data("TEST"),
                "!IAS-ACME" | "!IAS-ACME,1" => data("AS7 AS4000000"),
                "!GAS7" => data("20.0.0.0/23 20.0.4.0/24"),
                "!6AS7" => data("2001:db8::/32"),
                other if other.starts_with("!N") || other.starts_with("!S") => "C\n".into(),
                _ => "D\n".into(),
            };
            stream.write_all(answer.as_bytes()).ok();
        }
    };
    std::thread::spawn(move || socket.incoming().flatten().for_each(converse));
}

#[test]
fn every_form_that_bgpq4_writes_means_the_same() {
    let host = Host::new("h");
    serve_registry(&host);
    let case = |prefix: &str, origin: u32, expect: &str| {
        format!(
            "[[test]]\nneighbor = 'a'\ndirection = 'import'\nprefix = '{prefix}'\npath = [7, {origin}]\nexpect = '{expect}'\n"
        )
    };
    for form in ["-j", "-b", "", "-s"] {
        for (set, verdict) in [("AS-ACME", "accept"), ("AS-NONE", "reject")] {
            let of_asns =
                if matches!(form, "-j" | "-b") { format!("{form} -t") } else { "-f 7".into() };
            host.sh(&format!(
                "cd /run; q='bgpq4 -h 127.0.0.1'; $q {form} -R 24 {set} >v4; $q {form} -6 -R 48 {set} >v6; $q {of_asns} {set} >asns"
            ));
            let tests = [
                case("20.0.0.0/23", 7, verdict),
                case("20.0.1.0/24", 4_000_000, verdict),
                case("20.0.4.0/24", 7, verdict),
                case("2001:db8:1::/48", 7, verdict),
                case("20.0.4.0/24", 8, "reject"),
                case("20.0.4.0/25", 7, "reject"),
                case("20.0.0.0/22", 7, "reject"),
                case("2001:db8::/49", 7, "reject"),
            ];
            let keys = "import = 'if prefix in acme and origin-as in acme { accept }; reject'\nexport = 'reject'";
            let sets =
                "[prefix-set]\nacme = { file = ['v4', 'v6'] }\n[as-set]\nacme = { file = 'asns' }";
            host.write(
                "a.toml",
                &config(
                    65001,
                    &format!("{sets}\n{}{}", neighbor("a", "10.0.0.2", 7, keys), tests.concat()),
                ),
            );
            let said =
                host.sh("steadyd check --config /run/a.toml 2>&1 || { cd /run; tail v4 v6 asns; }");
            assert!(
                said.contains("8 policy tests pass") && !said.contains("==>"),
                "{form} {set}: {said}"
            );
        }
    }
}

#[test]
fn a_reload_reads_lists_and_included_files_again_and_a_missing_one_changes_nothing() {
    let mut star = Star::wired(1);
    let r = &mut star.router;
    r.sh("mkdir /run/peers");
    r.write("list", "20.0.0.0/24\n");
    r.write(
        "peers/a.toml",
        &neighbor("p1", "10.0.1.2", 1, "import = 'if prefix in list { accept }; reject'"),
    );
    r.start(&format!(
        "include = 'peers/*.toml'\n{}",
        config(65001, "[prefix-set]\nlist = { file = 'list' }")
    ));
    let (r, peer) = (&star.router, star.peer(1));
    peer.announce_all(&prefixes(0..3), &attributes(&[1]), "10.0.1.2");
    wait_eq(|| installed(r), ["20.0.0.0/24"]);
    r.write("list", "20.0.1.0/24\r\n20.0.2.0/23+\r\n");
    assert!(r.reload(&r.file()));
    wait_eq(|| installed(r), ["20.0.1.0/24", "20.0.2.0/24"]);
    r.sh("mv /run/list /run/away");
    assert!(!r.reload(&r.file()));
    assert_eq!(installed(r), ["20.0.1.0/24", "20.0.2.0/24"]);
    r.sh("mv /run/away /run/list; rm /run/peers/a.toml");
    assert!(r.reload(&r.file()));
    wait_eq(|| r.kernel_count(), 0);
}
