//! Holds the tables of `docs/configuration.md` to the declared keys.

use crate::key::{Absent, Key, Shape};
use crate::keys::FILE;

fn row(key: &Key) -> String {
    let mark = if key.fixed.is_some() { " †" } else { "" };
    let default = match key.absent {
        Absent::Error => "required".into(),
        _ => key.default_text().unwrap_or_default(),
    };
    let bounds = match key.shape {
        Shape::Integer(min, max) if max < u16::MAX.into() => format!(" It is from {min} to {max}."),
        Shape::Integer(1, _) => " It is at least 1.".into(),
        Shape::Time(min, max) => format!(" It is {}.", crate::value::time_range(min, max)),
        _ => String::new(),
    };
    format!("| `{}`{mark} | {default} | {}{bounds} |\n", key.name, key.doc)
}

/// The page, with the table after each `<!-- keys: SECTION -->` written anew.
fn with_current_tables(page: &str) -> String {
    let mut page = page.to_owned();
    for section in FILE.iter().filter(|key| !key.inner().is_empty() && key.name != "group") {
        let marker = format!("<!-- keys: {} -->\n", section.name);
        let (before, after) = page.split_once(&marker).unwrap_or_else(|| panic!("no {marker}"));
        let old_table = after.split_inclusive('\n').take_while(|line| line.starts_with('|'));
        let after = &after[old_table.map(str::len).sum()..];
        let rows: String = section.inner().iter().map(row).collect();
        page = format!("{before}{marker}| Key | Default | Meaning |\n|---|---|---|\n{rows}{after}");
    }
    page
}

#[test]
fn the_reference_says_what_is_declared() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/configuration.md");
    let page = std::fs::read_to_string(path).unwrap();
    let current = with_current_tables(&page);
    if page != current {
        std::fs::write(path, current).unwrap();
        panic!("docs/configuration.md was out of date, and has been rewritten: look it over");
    }
}
