//! Any text is a file of RPKI records, or is refused at a line that it has. JSON that is cut off is refused.
#![no_main]

use steadyd_config::formats::parse_records;

libfuzzer_sys::fuzz_target!(|text: &str| {
    match parse_records(text) {
        Ok(_) if text.starts_with('{') => {
            let cut = &text[..text.rfind('}').unwrap()];
            assert!(parse_records(cut).is_err());
        }
        Ok(_) => {}
        Err(fault) => assert!((1..=text.split('\n').count()).contains(&fault.line), "{fault:?}"),
    }
});
