//! An exchange's member export.
#![no_main]

libfuzzer_sys::fuzz_target!(|text: &str| {
    if let Ok(addresses) = steadyd_config::formats::parse_members(text) {
        assert!(addresses.len() <= text.len());
    }
});
