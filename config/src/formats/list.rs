//! What lists of prefixes and of AS numbers have in common: one entry to a line, or bgpq4's output as
//! JSON, for BIRD or for Cisco. A file may hold several lists, and stands for their union.

use super::{Fault, is_json, lines};
use serde::de::{DeserializeOwned, Deserializer, MapAccess, Visitor};
use std::collections::BTreeSet;
use std::fmt;
use std::marker::PhantomData;

/// One kind of list.
pub(super) trait Entry: Sized {
    type Json: DeserializeOwned + Into<Self>;
    /// The words that start a line of such a list on a Cisco router.
    const CISCO: &[&str];

    fn parse(text: &str) -> Result<Self, String>;
    /// What follows `permit`.
    fn permitted(text: &str) -> Result<Vec<Self>, String>;
    /// Whether this, after `deny`, is how bgpq4 writes an empty list.
    fn denies_all(text: &str) -> bool;
}

/// `{ "NAME": [ … ], … }`. A name may come twice.
struct JsonLists<T>(Vec<T>);

impl<'de, T: Entry> serde::Deserialize<'de> for JsonLists<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Lists<T>(PhantomData<T>);
        impl<'de, T: Entry> Visitor<'de> for Lists<T> {
            type Value = JsonLists<T>;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("named lists, as bgpq4 writes them")
            }

            fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<JsonLists<T>, A::Error> {
                let mut entries = Vec::new();
                while let Some((_, list)) = map.next_entry::<String, Vec<T::Json>>()? {
                    entries.extend(list.into_iter().map(Into::into));
                }
                Ok(JsonLists(entries))
            }
        }
        deserializer.deserialize_map(Lists(PhantomData))
    }
}

pub(super) fn parse<T: Entry>(text: &str) -> Result<Vec<T>, Fault> {
    let mut reader = Reader { entries: Vec::new(), end: None, denied: BTreeSet::new() };
    if is_json(text) {
        for lists in serde_json::Deserializer::from_str(text).into_iter::<JsonLists<T>>() {
            reader.entries.append(&mut lists?.0);
        }
        return Ok(reader.entries);
    }
    let mut last = 0;
    for (line, text) in lines(text) {
        reader.line(text).map_err(|message| Fault { line, message })?;
        last = line;
    }
    match reader.end {
        Some(end) => {
            Err(Fault { line: last, message: format!("the file ends before the list's `{end}`") })
        }
        None => Ok(reader.entries),
    }
}

struct Reader<'a, T> {
    entries: Vec<T>,
    /// Inside a list that is separated by commas, what will end it.
    end: Option<&'static str>,
    /// The Cisco lists that have had a `deny`, by kind and name.
    denied: BTreeSet<(&'static str, &'a str)>,
}

/// The first word, and the rest.
fn next_word(text: &str) -> (&str, &str) {
    let text = text.trim_start();
    text.split_once(char::is_whitespace)
        .map_or((text, ""), |(word, rest)| (word, rest.trim_start()))
}

fn after_words<'a>(text: &'a str, words: &str) -> Option<&'a str> {
    words.split(' ').try_fold(text, |text, wanted| {
        Some(next_word(text)).filter(|(word, _)| *word == wanted).map(|(_, rest)| rest)
    })
}

impl<'a, T: Entry> Reader<'a, T> {
    fn line(&mut self, text: &'a str) -> Result<(), String> {
        if let Some(end) = self.end {
            let last = text.trim_end_matches(';').trim_end().strip_suffix(end);
            self.end = self.end.filter(|_| last.is_none());
            return self.items(last.unwrap_or(text));
        }
        if text.as_bytes().contains(&b'=')
            && let Some((name, rest)) = text.split_once('=')
            && let Some(items) = rest.trim_start().strip_prefix('[')
            && next_word(after_words(name, "define").unwrap_or(name)).1.is_empty()
        {
            self.end = Some("]");
            return self.line(items);
        }
        if text.starts_with(['i', 'n', 'p']) {
            let deleted = after_words(text, "no");
            let command = deleted.unwrap_or(text);
            // IOS XR has lists of its own.
            if after_words(command, "prefix-set").is_some_and(|name| next_word(name).1.is_empty()) {
                self.end = deleted.is_none().then_some("end-set");
                return Ok(());
            }
            if let Some((kind, rest)) =
                T::CISCO.iter().find_map(|&kind| Some((kind, after_words(command, kind)?)))
            {
                return self.cisco(kind, rest, deleted.is_some());
            }
        }
        self.entries.push(T::parse(text)?);
        Ok(())
    }

    /// The commas of `{24,32}` separate nothing.
    fn items(&mut self, text: &str) -> Result<(), String> {
        let mut in_braces = false;
        let separates = |c: char| {
            in_braces = c == '{' || in_braces && c != '}';
            c == ',' && !in_braces
        };
        for item in text.split(separates).map(str::trim).filter(|item| !item.is_empty()) {
            self.entries.push(T::parse(item)?);
        }
        Ok(())
    }

    fn cisco(&mut self, kind: &'static str, text: &'a str, is_deleted: bool) -> Result<(), String> {
        const ONLY_PERMITS: &str = "a set has no order and no exceptions, so it can only `permit`";
        let (name, rest) = next_word(text);
        match next_word(after_words(rest, "seq").map_or(rest, |numbered| next_word(numbered).1)) {
            ("", _) if is_deleted => {
                self.denied.remove(&(kind, name));
            }
            _ if is_deleted => return Err(ONLY_PERMITS.into()),
            ("description", _) => {}
            ("permit", rule) if !self.denied.contains(&(kind, name)) => {
                self.entries.append(&mut T::permitted(rule)?);
            }
            ("deny", rule) if T::denies_all(rule) => {
                self.denied.insert((kind, name));
            }
            ("permit" | "deny", _) => return Err(ONLY_PERMITS.into()),
            _ => return Err("expected `permit` after the list's name".into()),
        }
        Ok(())
    }
}
