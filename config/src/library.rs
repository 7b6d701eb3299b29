//! `[prefix-set]`, `[as-set]` and `[policy]`, and the sets of a neighbor.

use crate::formats::{self, Fault};
use crate::reader::{MAX_SET_ENTRIES, Reader, Table, Value};
use crate::value::{self, Converted};
use crate::{keys, read_text};
use std::ops::RangeInclusive;
use steadyd_policy::{Error, NeighborSets, PrefixSet, is_keyword};
use steadyd_proto::session::AsnSet;
use steadyd_proto::{Asn, Escaped};
use toml::de::DeValue;

pub(crate) fn read<'a>(reader: &mut Reader<'a>, file: &Table<'a>) {
    for (name, set) in reader.named(file, "prefix-set") {
        let set = prefix_set(reader, set);
        reader.library.define_set(name, set);
    }
    for (name, set) in reader.named(file, "as-set") {
        let set = as_set(reader, set);
        reader.library.define_as_set(name, set);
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

/// Each is the name of a set, or is written as one.
pub(crate) fn neighbor_sets<'a>(reader: &mut Reader<'a>, neighbor: &Table<'a>) -> NeighborSets {
    let mut sets = NeighborSets::default();
    if let Some(found) = neighbor.get("prefix-set") {
        match found.get_ref().as_str() {
            Some(name) if reader.library.lend_prefixes(name, &mut sets) => {}
            Some(name) if !name.contains('/') => refuse_name(reader, neighbor, "prefix-set", name),
            _ => sets.set_prefixes(prefix_set(reader, found)),
        }
    }
    if let Some(found) = neighbor.get("as-set") {
        match found.get_ref().as_str() {
            Some(name) if reader.library.lend_asns(name, &mut sets) => {}
            Some(name) if formats::as_range(name).is_err() => {
                refuse_name(reader, neighbor, "as-set", name);
            }
            _ => sets.set_asns(as_set(reader, found)),
        }
    }
    sets
}

fn refuse_name(reader: &mut Reader<'_>, neighbor: &Table<'_>, key: &str, name: &str) {
    let cause = format!("there is no set `{}` under `[{key}]`", Escaped(name));
    let fix = "define it there, or give the entries here, or their file as `{ file = \"…\" }`";
    reader.refuse(neighbor, key, &cause, fix);
}

fn prefix_set<'a>(reader: &mut Reader<'a>, set: Value<'a>) -> PrefixSet {
    entries(reader, set, value::parsed, formats::parse_prefix_list).into_iter().collect()
}

fn as_set<'a>(reader: &mut Reader<'a>, set: Value<'a>) -> AsnSet {
    let ranges = entries(reader, set, as_range, formats::parse_as_list).into_iter();
    // No path holds AS 0.
    ranges
        .filter_map(|range| Some(Asn::new(*range.start().max(&1))?..=Asn::new(*range.end())?))
        .collect()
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
) -> Vec<T> {
    if !set.get_ref().is_table() {
        return reader.items(set, inline);
    }
    let table = reader.table(Some(set), keys::SET);
    reader.require(&table, "file", "\"irr/acme.txt\"", |_| Ok(()));
    let directory = reader.directory();
    let left = std::cell::Cell::new(reader.room_in_sets);
    let lists = reader.list(&table, "file", |found| {
        let path = directory.join(value::text(found)?);
        let text = read_text(&path)
            .map_err(|why| format!("{} {why}", Escaped(&path.to_string_lossy())))?;
        let entries = parse(&text).map_err(|fault| fault.in_file(&path))?;
        let rest = left.get().checked_sub(entries.len());
        left.set(
            rest.ok_or(format!("the sets pass the limit of {MAX_SET_ENTRIES} entries in all"))?,
        );
        Ok(entries)
    });
    reader.room_in_sets = left.get();
    let entries: Vec<T> = lists.into_iter().flatten().flatten().collect();
    if entries.is_empty() && reader.errors.is_empty() {
        reader.warn(Error::new(
            table.span_of("file"),
            "this list is empty, so nothing is in the set",
        ));
    }
    entries
}
