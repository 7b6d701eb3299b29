//! The looking glass, in Chromium and as JSON.

use super::queries::busy_star;
use super::*;
use serde_json::{Value, json};

const GLASS: &str = "[looking-glass]\nlisten = '127.0.0.1:8179'";

#[test]
fn a_visitor_clicks_from_a_neighbor_to_its_rejected_routes_and_searches() {
    let (star, _peers) = busy_star(GLASS);
    let mut browser = Browser::start(&star.router);
    browser.open("http://127.0.0.1:8179/");
    let text = browser.wait_for_text("2 of 2 sessions are up");
    assert!(text.contains("<img src=x onerror=\"document.title=1\"> & co"), "{text}");
    assert_eq!(
        browser.evaluate("[document.title, document.images.length]"),
        json!(["AS65001 looking glass", 0])
    );

    browser.click("a[href='routes?neighbor=p2&show=rejected']");
    assert!(browser.wait_for_text("rejected: policy: <b>unwanted</b>").contains("30.0.0.0/8"));
    browser.click("a[href='routes?q=AS2']");
    assert!(browser.wait_for_text("2 routes").contains("2 9 174"));
    for (search, words) in [
        ("20.1.2.3", "1 3356"),
        ("1:2", "4 routes"),
        ("AS5", "No route matches"),
        ("\"><img src=x>", "That is not an address"),
    ] {
        browser.fill("input[name=q]", search);
        browser.click("button");
        browser.wait_for_text(words);
        let state =
            browser.evaluate("[document.querySelector('input').value, document.images.length]");
        assert_eq!(state, json!([search, 0]));
    }
}

#[test]
fn its_answers_are_bounded_in_size_and_number_and_hold_no_secret() {
    let secret = neighbor("far", "10.9.9.9", 9, &format!("open\n{PASSWORD}"));
    let (star, _peers) = busy_star(&format!("{GLASS}\nmax-routes = 2\nmax-queries = 20\n{secret}"));
    let get = |path: &str| {
        let answer =
            star.router.sh(&format!("curl -s -w ' %{{http_code}}' '127.0.0.1:8179/api/{path}'"));
        assert!(!answer.contains("secret") && !answer.contains("/run"), "{answer}");
        let (body, status) = answer.rsplit_once(' ').unwrap();
        (status.to_owned(), serde_json::from_str::<Value>(body).unwrap())
    };
    assert_eq!(get("neighbors").1[2]["rejected"], 1);
    let size = |(_, answer): (String, Value)| {
        (answer["routes"].as_array().unwrap().len(), answer["truncated"] == true)
    };
    assert_eq!(size(get("routes")), (2, true));
    assert_eq!(size(get("routes?q=20.0.0.0/8+&show=chosen")), (2, false));
    assert_eq!(get("routes?q=1:2+or+prefix+in+tens").0, "400");
    assert_eq!(size(get("routes?neighbor=10.0.2.2&q=AS+9")), (1, false));
    assert_eq!(get("routes?neighbor=nobody").0, "404");
    assert!(star.router.sh("curl -si -X POST 127.0.0.1:8179/").starts_with("HTTP/1.1 405"));
    // The minute may turn once meanwhile.
    assert!((0..45).any(|_| get("neighbors").0 == "429"));
}
