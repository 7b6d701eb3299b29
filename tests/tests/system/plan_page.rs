//! `plan --html`, in Chromium.

use super::examples::{lab_files, repository};
use super::plan::{planned, steadyd, written};
use super::*;
use serde_json::{Value, json};
use std::path::Path;
use steadyd_model::{Policy, Statement};

const WAYS: &str = "[...document.querySelectorAll('.way')].map(way => way.dataset.way).sort()";

/// Gives the exit status, and the size of the page.
fn open(browser: &mut Browser, directory: &Path, arguments: &str) -> (i32, u64) {
    let page = tempfile::Builder::new().suffix(".html").tempfile().unwrap();
    let (status, printed, findings) =
        steadyd(directory, &format!("plan {arguments} --html {}", page.path().display()));
    assert_eq!(printed, "", "{findings}");
    let url = format!("file://{}", page.path().display());
    browser.open(&url);
    wait_eq(|| browser.evaluate("location.href"), json!(url));
    browser.wait_for_text("Arrows show");
    (status, page.path().metadata().unwrap().len())
}

fn choose(browser: &mut Browser, list: &str, label: &str) {
    let script = format!(
        "(list => {{ list.value = [...list.options].find(option => option.text == '{label}').value;
          return list.dispatchEvent(new Event('change')); }})(document.getElementById('{list}'))"
    );
    assert_eq!(browser.evaluate(&script), true);
}

#[test]
fn a_reviewer_reads_the_findings_and_clicks_through_reasons_and_failures() {
    let mut network = topologies::network(5, [(0, 1), (1, 2), (2, 3), (1, 4), (4, 3)]);
    let earlier = written(&network);
    network.links[1].ends[0].import = Policy(vec![Statement::LowerPref(1)]);
    let files = written(&network);
    let markup = "</script><img src=x onerror=\"document.title=1\">";
    let r1 = files.path().join("r1.toml");
    let text = std::fs::read_to_string(&r1).unwrap();
    std::fs::write(
        r1,
        text.replace("[neighbor.l3]\n", &format!("[neighbor.l3]\ndescription = '{markup}'\n")),
    )
    .unwrap();
    std::fs::write(
        files.path().join("expect.txt"),
        "[[expect]]\nfrom = 'r0'\nto = '100.0.3.1'\navoids = 'r4'",
    )
    .unwrap();

    // The host has no way out, so the page can fetch nothing.
    let host = Host::new("reviewer");
    let mut browser = Browser::start(&host);
    let arguments = format!(". --expect expect.txt --diff {}", earlier.path().display());
    assert_eq!(open(&mut browser, files.path(), &arguments).0, 1);
    let text = browser.wait_for_text("The plan fails");
    let places = [
        "1 of 1 expectation failed",
        "it passes r4",
        "routes changed",
        "2 single points of failure",
    ]
    .map(|words| text.find(words));
    assert!(places[0].is_some() && places.is_sorted(), "{text}");

    choose(&mut browser, "prefix", "100.0.3.0/24");
    assert_eq!(browser.evaluate(WAYS), json!(["r0 r1", "r1 r4", "r2 r3", "r4 r3"]));
    browser.click("[data-node=r1] .shape");
    assert!(browser.wait_for_text("Packets go to r4, and are delivered.").contains("lower-pref 1"));
    browser.click("[data-link='r1:l3'] .grip");
    assert!(browser.wait_for_text("If r1:l3 fails").contains(markup));
    assert_eq!(
        browser.evaluate("[document.title, document.images.length]"),
        json!(["steadyd plan", 0])
    );
    browser.click(".cost a");
    browser.wait_for_text("Restore it");
    assert_eq!(browser.evaluate(WAYS), json!(["r0 r1", "r1 r2", "r2 r3", "r4 r3"]));

    choose(&mut browser, "failure", "r0:l0");
    let sweep = planned(files.path(), ". --sweep");
    let lost: usize = sweep["r0:l0"]
        .as_object()
        .unwrap()
        .values()
        .map(|routers| routers.as_array().unwrap().len())
        .sum();
    browser.wait_for_text(&format!("{lost} routes lost"));
    assert_eq!(
        browser.evaluate(
            "[...document.querySelectorAll('.node.lost')].map(node => node.dataset.node)"
        ),
        json!(["r0"])
    );
}

#[test]
fn every_shipped_lab_and_plan_has_a_page() {
    let host = Host::new("reviewer");
    let mut browser = Browser::start(&host);
    for lab in lab_files() {
        let directory = lab.parent().unwrap();
        let announced = directory
            .join("announcements.toml")
            .exists()
            .then_some("--announce announcements.toml");
        let arguments = format!("{} {}", lab.display(), announced.unwrap_or_default());
        open(&mut browser, directory, &arguments);
        let routers: Value =
            serde_json::from_str(&steadyd(directory, &format!("plan --json {arguments}")).1)
                .unwrap();
        assert_eq!(
            browser.evaluate("document.querySelectorAll('.node circle').length"),
            routers.as_object().unwrap().len()
        );
    }
    assert_eq!(open(&mut browser, &repository().join("docker/plans/ring"), ".").0, 1);
    assert!(browser.wait_for_text("The plan fails").contains("fault"));
}

#[test]
fn with_a_large_table_the_page_holds_our_own_prefixes_and_a_sample() {
    let files = written(&topologies::network(3, [(0, 1), (1, 2)]));
    let r0 = files.path().join("r0.toml");
    std::fs::write(
        &r0,
        std::fs::read_to_string(&r0).unwrap()
            + &neighbor("up", "192.0.2.9", 7, "import = 'accept'\nexport = 'reject'"),
    )
    .unwrap();
    let table = Vec::from_iter(prefixes(0..20_000).iter().map(ToString::to_string));
    std::fs::create_dir(files.path().join("in")).unwrap();
    std::fs::write(
        files.path().join("in/a.toml"),
        format!("[[announce]]\nrouter = 'r0'\nneighbor = 'up'\nprefix = {table:?}"),
    )
    .unwrap();
    let host = Host::new("reviewer");
    let mut browser = Browser::start(&host);
    let (status, size) = open(&mut browser, files.path(), ". --announce in/a.toml");
    assert!(status == 0 && size < 500_000, "{status} {size}");
    browser.wait_for_text("20,003 prefixes, of which this page holds");
    choose(&mut browser, "prefix", "100.0.2.0/24");
    assert_eq!(browser.evaluate(WAYS), json!(["r0 r1", "r1 r2"]));
}
