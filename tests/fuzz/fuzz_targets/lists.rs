//! Any text is a list of prefixes or AS numbers, or is refused at a line that it has.
#![no_main]

use steadyd_config::formats::{parse_as_list, parse_prefix_list};
use steadyd_policy::PrefixSet;

libfuzzer_sys::fuzz_target!(|text: &str| {
    let lines = 1..=text.split('\n').count();
    match parse_prefix_list(text) {
        Ok(ranges) => {
            assert!(ranges.len() <= text.matches('/').count() + text.matches("\\u").count());
            drop(PrefixSet::from_iter(ranges));
        }
        Err(fault) => assert!(lines.contains(&fault.line), "{fault:?}"),
    }
    match parse_as_list(text) {
        Ok(ranges) => assert!(ranges.iter().all(|range| !range.is_empty())),
        Err(fault) => assert!(lines.contains(&fault.line), "{fault:?}"),
    }
});
