//! `[prefix-set]`, `[as-set]` and `[policy]`.

use crate::formats::{self, Fault};
use crate::reader::{Reader, Table, Value};
use crate::value::{self, Converted};
use crate::{keys, read_text};
use std::ops::RangeInclusive;
use steadyd_policy::{Error, is_keyword};
use steadyd_proto::{Asn, Escaped};
use toml::de::DeValue;

/// In all the sets of a configuration.
const MAX_ENTRIES: usize = 16_000_000;

pub(crate) fn read<'a>(reader: &mut Reader<'a>, file: &Table<'a>) {
    let mut room = MAX_ENTRIES;
    for (name, set) in reader.named(file, "prefix-set") {
        let ranges = entries(reader, set, value::parsed, formats::parse_prefix_list, &mut room);
        reader.library.define_set(name, ranges.into_iter().collect());
    }
    for (name, set) in reader.named(file, "as-set") {
        let ranges = entries(reader, set, as_range, formats::parse_as_list, &mut room);
        // No path holds AS 0.
        let ranges = ranges
            .into_iter()
            .filter_map(|range| Some(Asn::new(*range.start().max(&1))?..=Asn::new(*range.end())?));
        reader.library.define_as_set(name, ranges.collect());
    }
    for (name, text) in reader.named(file, "policy") {
        if is_keyword(name) {
            let error =
                Error::new(text.span(), format!("`{name}` is a word of the policy language"));
            reader.error(error.help("give the policy another name"));
        }
        reader.with_text(text, None, |library, text| library.define(name, text));
    }
    for error in reader.library.check() {
        reader.error(error);
    }
}

fn as_range(found: &DeValue) -> Converted<RangeInclusive<u32>> {
    match found.as_str() {
        Some(text) => formats::as_range(text),
        None => value::integer(found, 0, u32::MAX.into()).map(|asn| asn as u32..=asn as u32),
    }
}

/// Those that stand in the configuration, or in the files that it names.
fn entries<'a, T>(
    reader: &mut Reader<'a>,
    set: Value<'a>,
    inline: fn(&DeValue) -> Converted<T>,
    parse: fn(&str) -> Result<Vec<T>, Fault>,
    room: &mut usize,
) -> Vec<T> {
    if !set.get_ref().is_table() {
        return reader.items(set, inline);
    }
    let table = reader.table(Some(set), keys::SET);
    reader.require(&table, "file", "\"irr/acme.txt\"", |_| Ok(()));
    let directory = reader.directory();
    let left = std::cell::Cell::new(*room);
    let lists = reader.list(&table, "file", |found| {
        let path = directory.join(value::text(found)?);
        let text = read_text(&path)
            .map_err(|why| format!("{} {why}", Escaped(&path.to_string_lossy())))?;
        let entries = parse(&text).map_err(|fault| fault.in_file(&path))?;
        let rest = left.get().checked_sub(entries.len());
        left.set(rest.ok_or(format!("the sets pass the limit of {MAX_ENTRIES} entries in all"))?);
        Ok(entries)
    });
    *room = left.get();
    let entries: Vec<T> = lists.into_iter().flatten().flatten().collect();
    if entries.is_empty() && reader.errors.is_empty() {
        reader.warn(Error::new(
            table.span_of("file"),
            "this list is empty, so nothing is in the set",
        ));
    }
    entries
}
