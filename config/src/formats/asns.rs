//! Lists of AS numbers.

use super::Fault;
use super::list::{self, Entry};
use serde::Deserialize;
use std::ops::RangeInclusive;
use steadyd_proto::Escaped;

type Range = RangeInclusive<u32>;

/// Reads any of the forms. Lists of bogons often hold AS 0, so that is allowed.
pub fn parse_as_list(text: &str) -> Result<Vec<Range>, Fault> {
    list::parse(text)
}

pub(super) fn as_number(text: &str) -> Option<u32> {
    let digits = text.strip_prefix("AS").or(text.strip_prefix("as")).unwrap_or(text);
    digits.bytes().all(|byte| byte.is_ascii_digit()).then(|| digits.parse().ok())?
}

/// `64496`, `AS64496`, `64496-64511`, or BIRD's `64496..64511`.
pub(crate) fn as_range(text: &str) -> Result<Range, String> {
    let (low, high) = text.split_once('-').or(text.split_once("..")).unwrap_or((text, text));
    match (as_number(low.trim()), as_number(high.trim())) {
        (Some(low), Some(high)) if low <= high => Ok(low..=high),
        (Some(low), Some(high)) => {
            Err(format!("this range runs backwards: write \"{high}-{low}\""))
        }
        _ => {
            Err(format!("`{}` is not an AS number, or a range such as 64496-64511", Escaped(text)))
        }
    }
}

/// An AS as JSON has it: a number, or text such as `"AS64496"`.
#[derive(Deserialize)]
#[serde(try_from = "serde_json::Value")]
pub(super) struct JsonAsn(pub(super) u32);

impl TryFrom<serde_json::Value> for JsonAsn {
    type Error = &'static str;

    fn try_from(value: serde_json::Value) -> Result<JsonAsn, &'static str> {
        // For a time, rpki-client wrote each provider as an object.
        let value = value.get("asid").unwrap_or(&value);
        let number = value.as_u64().and_then(|number| number.try_into().ok());
        number.or_else(|| as_number(value.as_str()?)).map(JsonAsn).ok_or("expected an AS number")
    }
}

impl From<JsonAsn> for Range {
    fn from(JsonAsn(asn): JsonAsn) -> Range {
        asn..=asn
    }
}

/// The origins in one of bgpq4's patterns: `^1(_1)*$`, `^1(_[0-9]+)*_(2|3)$`, or either without the first AS.
fn origins(pattern: &str) -> Option<Vec<Range>> {
    let rest = pattern.strip_prefix('^')?.trim_start_matches(|c: char| c.is_ascii_digit());
    let numbers = match rest.strip_prefix("(_[0-9]+)*_(") {
        Some(choices) => choices.strip_suffix(")$")?,
        None => rest.strip_prefix("(_")?.strip_suffix(")*$")?,
    };
    numbers.split('|').map(|number| as_number(number).map(|asn| asn..=asn)).collect()
}

impl Entry for Range {
    type Json = JsonAsn;
    const CISCO: &[&str] = &["ip as-path access-list"];

    fn parse(text: &str) -> Result<Range, String> {
        as_range(text)
    }

    fn permitted(text: &str) -> Result<Vec<Range>, String> {
        origins(text).ok_or("this pattern is not one of bgpq4's lists of origins".into())
    }

    fn denies_all(text: &str) -> bool {
        text == ".*"
    }
}
