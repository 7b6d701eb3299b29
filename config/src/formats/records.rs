//! The RPKI's records: the JSON that validators write, or BIRD's static ROAs.

use super::asns::{JsonAsn, as_number};
use super::{Fault, is_json, lines};
use serde::Deserialize;
use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::Path;
use steadyd_policy::rpki::Records;
use steadyd_proto::rtr::Roa;
use steadyd_proto::{Escaped, Prefix};

/// JSON in UTF-8 is read as a stream, and so may be larger than other files.
const MAX_JSON_SIZE: u64 = 1 << 30;

#[derive(Deserialize)]
#[serde(expecting = "an object with a list `roas`")]
struct Export {
    roas: Vec<JsonRoa>,
    #[serde(default)]
    aspas: Vec<Aspa>,
    /// An older form, with a list for each family. The two count as their union.
    #[serde(default)]
    provider_authorizations: ByFamily,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct ByFamily {
    ipv4: Vec<Aspa>,
    ipv6: Vec<Aspa>,
}

#[derive(Deserialize)]
struct Aspa {
    #[serde(alias = "customer_asid")]
    customer: JsonAsn,
    providers: Vec<JsonAsn>,
}

#[derive(Deserialize)]
#[serde(expecting = "a ROA, with `prefix`, `maxLength` and `asn`")]
struct Written {
    prefix: Prefix,
    #[serde(rename = "maxLength")]
    max_length: u8,
    asn: JsonAsn,
}

#[derive(Deserialize)]
#[serde(try_from = "Written")]
struct JsonRoa(Roa);

impl TryFrom<Written> for JsonRoa {
    type Error = String;

    fn try_from(written: Written) -> Result<JsonRoa, String> {
        roa(written.prefix, written.max_length, written.asn.0).map(JsonRoa)
    }
}

fn roa(prefix: Prefix, max_length: u8, asn: u32) -> Result<Roa, String> {
    Roa::new(prefix, max_length, asn).ok_or_else(|| {
        let bits = prefix.family().bits();
        format!("the longest length for {prefix} must be from {} to {bits}", prefix.length())
    })
}

impl From<Export> for Records {
    fn from(export: Export) -> Records {
        let ByFamily { ipv4, ipv6 } = export.provider_authorizations;
        let aspas = [export.aspas, ipv4, ipv6].into_iter().flatten();
        let aspas =
            aspas.map(|aspa| (aspa.customer.0, aspa.providers.iter().map(|asn| asn.0).collect()));
        Records::new(export.roas.into_iter().map(|roa| roa.0).collect(), aspas.collect())
    }
}

/// `route 192.0.2.0/24 max 24 as 64500`, which BIRD 1 began with `roa`.
fn static_roa(statement: &str) -> Result<Roa, String> {
    let shape =
        || format!("`{}` is not of the form `route PREFIX max N as N;`", Escaped(statement));
    let mut words = statement.split_whitespace();
    let ["route" | "roa", prefix, "max", max_length, "as", asn, ""] =
        [(); 7].map(|()| words.next().unwrap_or_default())
    else {
        return Err(shape());
    };
    let prefix = prefix.parse::<Prefix>().map_err(|error| error.to_string())?;
    roa(prefix, max_length.parse().map_err(|_| shape())?, as_number(asn).ok_or_else(shape)?)
}

/// Reads either form.
pub fn parse_records(text: &str) -> Result<Records, Fault> {
    if is_json(text) {
        return Ok(serde_json::from_str::<Export>(text)?.into());
    }
    let mut roas = Vec::new();
    for (line, text) in lines(text) {
        let fault = |message| Fault { line, message };
        for statement in text.split_terminator(';') {
            roas.push(static_roa(statement).map_err(fault)?);
        }
        if !text.ends_with(';') {
            return Err(fault("the `;` is missing, so the file may be cut off".into()));
        }
    }
    if roas.is_empty() {
        // That is what a file looks like just before it is written.
        let message = "there is no record; for none on purpose, write {\"roas\": []}".into();
        return Err(Fault { line: 1, message });
    }
    Ok(Records::new(roas.into_iter().collect(), Default::default()))
}

/// The error names the file.
pub(crate) fn read_records(path: &Path) -> Result<Records, String> {
    let about_file = |why: String| format!("{} {why}", Escaped(&path.to_string_lossy()));
    let unreadable = |error| about_file(format!("cannot be read: {error}"));
    let file = File::open(path).map_err(unreadable)?;
    if file.metadata().map_err(unreadable)?.len() > MAX_JSON_SIZE {
        return Err(about_file(format!("is larger than the limit of {} MiB", MAX_JSON_SIZE >> 20)));
    }
    let mut input = BufReader::new(file.take(MAX_JSON_SIZE));
    if input.fill_buf().map_err(unreadable)?.starts_with("\u{feff}".as_bytes()) {
        input.consume(3);
    }
    let start = input.fill_buf().map_err(unreadable)?;
    let records = if start.trim_ascii_start().starts_with(b"{") && !start.contains(&0) {
        serde_json::from_reader::<_, Export>(input).map(Records::from).map_err(Fault::from)
    } else {
        parse_records(&crate::read_text(path).map_err(about_file)?)
    };
    records.map_err(|fault| fault.in_file(path))
}
