//! Walks the TOML tree and collects every fault on the way.

use crate::SourceFile;
use crate::key::{Absent, Key, Shape};
use crate::keys::{FILE, secret_names};
use crate::report::MAX_FINDINGS;
use crate::source::StringMap;
use crate::value::{self, Converted};
use std::time::Duration;
use steadyd_policy::{Error, Feature, Library, Place, Policy, Span, Text};
use steadyd_proto::Escaped;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

/// In all the sets of a configuration.
pub(crate) const MAX_SET_ENTRIES: usize = 16_000_000;

/// A longer list of keys helps nobody.
const MAX_LISTED_KEYS: usize = 20;

pub(crate) type Value<'a> = &'a Spanned<DeValue<'a>>;

/// A table with known keys. A missing one reads as empty.
#[derive(Clone)]
pub(crate) struct Table<'a> {
    /// Its own keys, then those of its group.
    layers: [Option<&'a DeTable<'a>>; 2],
    keys: &'static [Key],
    pub(crate) span: Span,
}

impl<'a> Table<'a> {
    pub(crate) fn get(&self, name: &str) -> Option<Value<'a>> {
        debug_assert!(self.keys.iter().any(|key| key.name == name), "{name} is not listed");
        self.layers.iter().flatten().find_map(|table| table.get(name))
    }

    /// The place of a key's value, or of the table if it lacks the key.
    pub(crate) fn span_of(&self, name: &str) -> Span {
        self.get(name).map_or(self.span.clone(), Spanned::span)
    }

    pub(crate) fn inherit(&mut self, group: &Table<'a>) {
        self.layers[1] = group.layers[0];
    }

    pub(crate) fn has(&self, name: &str) -> bool {
        self.get(name).is_some()
    }

    fn key(&self, name: &str) -> &'static Key {
        self.keys.iter().find(|key| key.name == name).expect("a declared key")
    }
}

/// For a key that is absent, or whose fault it has recorded, a getter gives the declared default or `None`.
pub(crate) struct Reader<'a> {
    source: &'a SourceFile,
    pub(crate) library: Library,
    /// The domain's order, once it has been read.
    pub(crate) order: Option<steadyd_policy::Order>,
    /// Whether `[rpki]` names a source.
    pub(crate) has_records: bool,
    /// How many more entries of sets may be read from files.
    pub(crate) room_in_sets: usize,
    pub(crate) errors: Vec<Error>,
    pub(crate) warnings: Vec<Error>,
    /// Values that are, or may be meant as, secrets.
    pub(crate) secrets: Vec<Span>,
}

fn record(findings: &mut Vec<Error>, finding: Error) {
    let repeats = |known: &Error| known.span == finding.span && known.message == finding.message;
    if findings.len() < MAX_FINDINGS && !findings.iter().any(repeats) {
        findings.push(finding);
    }
}

impl<'a> Reader<'a> {
    pub(crate) fn new(source: &'a SourceFile) -> Reader<'a> {
        Reader {
            source,
            library: Library::default(),
            order: None,
            has_records: false,
            room_in_sets: MAX_SET_ENTRIES,
            errors: Vec::new(),
            warnings: Vec::new(),
            secrets: Vec::new(),
        }
    }

    /// What paths in the file are relative to.
    pub(crate) fn directory(&self) -> &'a std::path::Path {
        self.source.directory()
    }

    pub(crate) fn error(&mut self, error: Error) {
        record(&mut self.errors, error);
    }

    pub(crate) fn warn(&mut self, warning: Error) {
        record(&mut self.warnings, warning);
    }

    /// Refuses the value of a key.
    pub(crate) fn refuse(&mut self, table: &Table, name: &str, cause: &str, fix: &str) {
        self.error(Error::new(table.span_of(name), cause).help(fix));
    }

    pub(crate) fn convert<T>(
        &mut self,
        value: Value<'a>,
        convert: impl FnOnce(&'a DeValue<'a>) -> Converted<T>,
    ) -> Option<T> {
        convert(value.get_ref()).map_err(|why| self.error(Error::new(value.span(), why))).ok()
    }

    pub(crate) fn table(&mut self, value: Option<Value<'a>>, keys: &'static [Key]) -> Table<'a> {
        let own = value.and_then(|value| self.raw_table(value));
        let names = || keys.iter().map(|key| key.name);
        for (name, value) in own.into_iter().flatten() {
            let wrong = name.get_ref();
            if !names().any(|known| known == wrong) && !value.span().contains(&name.span().start)
                || secret_names().any(|secret| secret == wrong)
            {
                self.secrets.push(value.span());
            }
            if !names().any(|known| known == wrong) && self.errors.len() < MAX_FINDINGS {
                let error = Error::new(name.span(), format!("unknown key `{}`", Escaped(wrong)));
                if let Some(advice) = crate::foreign::advice(wrong) {
                    self.error(error.help(advice));
                    continue;
                }
                let fallback = match home_of(wrong) {
                    _ if wrong == "include" => {
                        "it belongs at the top of the file, before any section".into()
                    }
                    Some(section) => format!("it belongs under `[{section}]`"),
                    None if keys.len() > MAX_LISTED_KEYS => {
                        "`man steadyd.toml` lists the keys".into()
                    }
                    None => format!("the keys here are {}", names().collect::<Vec<_>>().join(", ")),
                };
                self.error(error.suggest(wrong, names(), fallback));
            }
        }
        Table { layers: [own, None], keys, span: value.map_or(0..0, Spanned::span) }
    }

    pub(crate) fn raw_table(&mut self, value: Value<'a>) -> Option<&'a DeTable<'a>> {
        let wanted = "a table, with single brackets as in `[router]` or `[neighbor.NAME]`";
        self.convert(value, |found| found.as_table().ok_or_else(|| value::mismatch(wanted, found)))
    }

    pub(crate) fn section(&mut self, parent: &Table<'a>, name: &str) -> Table<'a> {
        self.table(parent.get(name), parent.key(name).inner())
    }

    /// The entries of a table whose keys are the operator's names.
    pub(crate) fn named(&mut self, parent: &Table<'a>, section: &str) -> Vec<(&'a str, Value<'a>)> {
        let table = parent.get(section).and_then(|value| self.raw_table(value));
        let entries = table.into_iter().flatten().filter(|(name, _)| {
            let legal = |c: char| c.is_alphanumeric() || "-_.:".contains(c);
            let fine =
                (1..=64).contains(&name.get_ref().len()) && name.get_ref().chars().all(legal);
            if !fine {
                let error = Error::new(name.span(), "this cannot be a name");
                self.error(error.help("use up to 64 letters, digits and `-_.:`"));
            }
            fine
        });
        entries.map(|(name, value)| (&**name.get_ref(), value)).collect()
    }

    pub(crate) fn get<T>(
        &mut self,
        table: &Table<'a>,
        name: &str,
        convert: impl FnOnce(&'a DeValue<'a>) -> Converted<T>,
    ) -> Option<T> {
        self.convert(table.get(name)?, convert)
    }

    pub(crate) fn require<T>(
        &mut self,
        table: &Table<'a>,
        name: &str,
        example: &str,
        convert: impl FnOnce(&'a DeValue<'a>) -> Converted<T>,
    ) -> Option<T> {
        if table.get(name).is_none() && table.layers[0].is_some() {
            let fix = format!("add a line such as `{name} = {example}`");
            self.refuse(table, name, &format!("`{name}` is missing"), &fix);
        }
        self.get(table, name, convert)
    }

    pub(crate) fn flag(&mut self, table: &Table<'a>, name: &str) -> bool {
        let Absent::Bool(default) = table.key(name).absent else {
            unreachable!("`{name}` is not declared as a flag")
        };
        self.get(table, name, value::boolean).unwrap_or(default)
    }

    /// An integer that has no default.
    pub(crate) fn optional<T: TryFrom<u64>>(&mut self, table: &Table<'a>, name: &str) -> Option<T> {
        let Shape::Integer(min, max) = table.key(name).shape else {
            unreachable!("`{name}` is not declared as an integer")
        };
        self.get(table, name, |found| value::integer(found, min, max))?.try_into().ok()
    }

    pub(crate) fn integer<T: TryFrom<u64>>(&mut self, table: &Table<'a>, name: &str) -> T {
        let Absent::Integer(default) = table.key(name).absent else {
            unreachable!("`{name}` is declared without a default")
        };
        self.optional(table, name).or(default.try_into().ok()).expect("a default that fits")
    }

    pub(crate) fn time(&mut self, table: &Table<'a>, name: &str) -> Duration {
        let &Key { shape: Shape::Time(min, max), absent: Absent::Time(default), .. } =
            table.key(name)
        else {
            unreachable!("`{name}` is not declared as a time")
        };
        self.get(table, name, |found| value::duration(found, min..=max)).unwrap_or(default)
    }

    /// A single item counts as a list of one.
    pub(crate) fn items<T>(
        &mut self,
        value: Value<'a>,
        convert: impl Fn(&'a DeValue<'a>) -> Converted<T>,
    ) -> Vec<T> {
        let items = value.get_ref().as_array().map_or(std::slice::from_ref(value), |list| list);
        items.iter().filter_map(|item| self.convert(item, &convert)).collect()
    }

    pub(crate) fn list<T>(
        &mut self,
        table: &Table<'a>,
        name: &str,
        convert: impl Fn(&'a DeValue<'a>) -> Converted<T>,
    ) -> Option<Vec<T>> {
        Some(self.items(table.get(name)?, convert))
    }

    /// Hands policy text to the library, so that its errors come back with places in the file.
    pub(crate) fn with_text<T>(
        &mut self,
        value: Value<'a>,
        user: Option<&str>,
        apply: impl FnOnce(&mut Library, Text<'_>) -> Result<T, Vec<Error>>,
    ) -> Option<T> {
        let text = self.convert(value, value::text)?;
        let map = StringMap::new(self.source, &value.span());
        let errors = match apply(&mut self.library, Text::within(text, &|at| map.locate(at))) {
            Ok(result) => return Some(result),
            Err(errors) => errors,
        };
        for mut error in errors {
            if let (Some(user), Some(help)) = (user, &mut error.help)
                && !value.span().contains(&error.span.start)
            {
                *help += &format!(" (this runs in {user})");
            }
            self.error(error);
        }
        None
    }

    /// `owner` names the table, for faults that lie in a named policy.
    pub(crate) fn policy<P: Place>(
        &mut self,
        table: &Table<'a>,
        name: &str,
        owner: &str,
    ) -> Option<Policy<P>> {
        let user = format!("`{name}` of {owner}");
        let policy = self.with_text(table.get(name)?, Some(&user), Library::compile)?;
        if let Some(order) = &self.order {
            policy.warnings(order).into_iter().for_each(|warning| self.warn(warning));
        }
        for span in [Feature::Rpki, Feature::Aspa].into_iter().filter_map(|used| policy.uses(used))
        {
            if !self.has_records {
                let error = Error::new(
                    span,
                    "this needs the RPKI's records, and there is no source of them",
                );
                self.error(error.help("add `[rpki]`, with `servers` or `file`"));
            }
        }
        Some(policy)
    }
}

/// The section that has a key of this name.
fn home_of(name: &str) -> Option<String> {
    FILE.iter().filter(|section| section.name != "group").find_map(|section| {
        let (keys, suffix) = match section.shape {
            Shape::Table(keys) => (keys, ""),
            Shape::Named(&Shape::Table(keys)) => (keys, ".NAME"),
            _ => return None,
        };
        keys.iter().any(|key| key.name == name).then(|| format!("{}{suffix}", section.name))
    })
}
