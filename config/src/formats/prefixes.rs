//! Lists of prefixes.

use super::Fault;
use super::list::{self, Entry};
use serde::Deserialize;
use steadyd_policy::PrefixRange;
use steadyd_proto::Prefix;

/// Reads any of the forms.
pub fn parse_prefix_list(text: &str) -> Result<Vec<PrefixRange>, Fault> {
    list::parse(text)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case", expecting = "a prefix, as bgpq4 writes it")]
struct Written {
    prefix: Prefix,
    exact: Option<bool>,
    greater_equal: Option<u8>,
    less_equal: Option<u8>,
}

#[derive(Deserialize)]
#[serde(try_from = "Written")]
pub(super) struct JsonRange(PrefixRange);

impl TryFrom<Written> for JsonRange {
    type Error = String;

    fn try_from(written: Written) -> Result<JsonRange, String> {
        let Written { prefix, exact, greater_equal, less_equal } = written;
        if exact == Some(greater_equal.or(less_equal).is_some()) {
            return Err(format!("`exact` and the lengths of {prefix} contradict each other"));
        }
        PrefixRange::new(prefix, greater_equal, less_equal).map(JsonRange)
    }
}

impl From<JsonRange> for PrefixRange {
    fn from(range: JsonRange) -> PrefixRange {
        range.0
    }
}

impl Entry for PrefixRange {
    type Json = JsonRange;
    const CISCO: &[&str] = &["ip prefix-list", "ipv6 prefix-list"];

    fn parse(text: &str) -> Result<PrefixRange, String> {
        text.parse()
    }

    fn permitted(text: &str) -> Result<Vec<PrefixRange>, String> {
        Ok(vec![text.parse()?])
    }

    fn denies_all(text: &str) -> bool {
        matches!(text, "0.0.0.0/0" | "0.0.0.0/0 le 32" | "::/0" | "::/0 le 128")
    }
}
