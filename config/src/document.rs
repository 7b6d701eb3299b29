//! From a file and those that it includes to one TOML tree.

use crate::report::{Kind, MAX_FINDINGS};
use crate::source::MAX_FILE_SIZE;
use crate::{Report, SourceFile, keys, read_text, value};
use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use steadyd_policy::{Error, Span};
use steadyd_proto::Escaped;
use toml::Spanned;
use toml::de::{DeTable, DeValue};
use wildmatch::WildMatch;

const MAX_FILES: usize = 10_000;

/// Reads the files that `include` names into `source`, and gives the faults.
pub(crate) fn include(source: &mut SourceFile) -> Vec<Error> {
    let mut errors = Vec::new();
    let identity = |path: &Path| path.canonicalize().unwrap_or(path.to_owned());
    let mut seen = BTreeSet::from([identity(source.name().as_ref())]);
    for (pattern, span) in patterns(source, &mut errors) {
        let paths = matching(source.directory(), &pattern);
        let read = paths.and_then(|paths| {
            for path in paths.into_iter().filter(|path| seen.insert(identity(path))) {
                let name = path.to_string_lossy();
                let text = read_text(&path).map_err(|why| format!("{} {why}", Escaped(&name)))?;
                if source.included.len() == MAX_FILES
                    || (source.end() + text.len()) as u64 > MAX_FILE_SIZE
                {
                    let size = MAX_FILE_SIZE >> 20;
                    return Err(format!(
                        "this passes the limit of {MAX_FILES} files, or {size} MiB in all"
                    ));
                }
                source.include(SourceFile::new(&name, &text));
            }
            Ok(())
        });
        errors.extend(read.err().map(|why| Error::new(span, why)));
    }
    errors
}

fn patterns(source: &SourceFile, errors: &mut Vec<Error>) -> Vec<(String, Span)> {
    // A file of many megabytes is not parsed twice for nothing. A key can be written with escapes.
    if !["include", "\\u", "\\U", "\\x"].iter().any(|sign| source.text().contains(sign)) {
        return Vec::new();
    }
    let (tree, _) = DeTable::parse_recoverable(source.text());
    let Some(list) = tree.get_ref().get("include") else { return Vec::new() };
    let mut patterns = Vec::new();
    for item in list.get_ref().as_array().map_or(std::slice::from_ref(list), |items| items) {
        match value::text(item.get_ref()) {
            Ok(pattern) => patterns.push((pattern.to_owned(), item.span())),
            Err(why) => errors.push(Error::new(item.span(), why)),
        }
    }
    patterns
}

/// The files that a pattern stands for, sorted. As in a shell, wildcards pass over hidden files.
fn matching(base: &Path, pattern: &str) -> Result<Vec<PathBuf>, String> {
    let has_wildcard = |text: &str| text.contains(['*', '?']);
    let (directory, name) = pattern.split_at(pattern.rfind('/').map_or(0, |at| at + 1));
    if has_wildcard(directory) {
        return Err("only the last part of a path may have wildcards".into());
    }
    let directory = base.join(directory);
    if !has_wildcard(name) {
        return Ok(vec![directory.join(name)]);
    }
    let unreadable =
        |why| format!("{} cannot be read: {why}", Escaped(&directory.to_string_lossy()));
    let wanted = WildMatch::new(name);
    let mut paths = Vec::new();
    for entry in directory.join(".").read_dir().map_err(unreadable)? {
        let found = entry.map_err(unreadable)?.file_name();
        let text = found.to_string_lossy();
        if wanted.matches(&text) && (name.starts_with('.') || !text.starts_with('.')) {
            paths.push(directory.join(&found));
        }
    }
    paths.retain(|path| !path.is_dir());
    paths.sort();
    Ok(paths)
}

/// The tables of all the files, merged. Spans are offsets of the [`SourceFile`].
#[derive(Default)]
pub(crate) struct Document<'a> {
    pub(crate) tree: DeTable<'a>,
    /// The keys that are set twice.
    pub(crate) errors: Vec<Error>,
    /// The values that are not in the tree for that reason. Any may hold a secret.
    pub(crate) left_out: Vec<Span>,
    syntax_errors: Vec<Error>,
}

impl<'a> Document<'a> {
    /// As much as can be made of it.
    pub(crate) fn parse(source: &'a SourceFile) -> Document<'a> {
        let mut document = Document::default();
        for file in source.files() {
            let (tree, faults) = DeTable::parse_recoverable(file.text());
            document.syntax_errors.extend(syntax_errors(file, &faults));
            if file.start == 0 {
                document.tree = tree.into_inner();
                continue;
            }
            let mut table = moved_table(tree.into_inner(), file.start);
            if let Some(nested) = table.remove("include") {
                let error = Error::new(nested.span(), "an included file cannot include others");
                document.errors.push(error.help("list them all in the main file"));
            }
            let mut tree = std::mem::take(&mut document.tree);
            document.merge(&mut tree, table, "", source);
            document.tree = tree;
        }
        document.syntax_errors.truncate(MAX_FINDINGS);
        document
    }

    /// What the parser guesses past a fault of syntax would only add false errors.
    pub(crate) fn check_syntax(&self, source: &SourceFile) -> Result<(), Report> {
        if self.syntax_errors.is_empty() {
            return Ok(());
        }
        if let Some(software) = crate::foreign::software_of(source.text()) {
            let why = format!(
                "is for {software}, and steadyd reads TOML: docs/from-bird-or-frr.md has the two side by side"
            );
            return Err(Report::about_file(source.name(), why));
        }
        // Nor can we tell which text is a secret, so if a file may have one, none of its lines is shown.
        let wary =
            source.files().filter(|file| keys::secret_names().any(|key| file.text().contains(key)));
        let hidden = Vec::from_iter(wary.map(|file| file.start..file.start + file.text().len()));
        Err(Report::new(Arc::new(source.masked(&hidden)), self.syntax_errors.clone(), Kind::Errors))
    }

    fn merge(
        &mut self,
        into: &mut DeTable<'a>,
        from: DeTable<'a>,
        path: &str,
        source: &SourceFile,
    ) {
        for (key, value) in from {
            let Some(known) = into.get_mut(&**key.get_ref()) else {
                into.insert(key, value);
                continue;
            };
            let path = format!("{path}{}", key.get_ref());
            let first = known.span().start;
            let span = value.span();
            match (known.get_mut(), value.into_inner()) {
                (DeValue::Table(known), DeValue::Table(more)) => {
                    self.merge(known, more, &(path + "."), source)
                }
                (DeValue::Array(known), DeValue::Array(more)) if path == "test" => {
                    more.into_iter().for_each(|test| known.push(test));
                }
                _ => {
                    let other = Escaped(source.file_at(first).name());
                    let (line, _) = source.position(first);
                    let cause =
                        format!("`{}` is set here, and also at {other}:{line}", Escaped(&path));
                    if self.errors.len() < MAX_FINDINGS {
                        self.errors.push(Error::new(key.span(), cause).help("keep one of them"));
                    }
                    self.left_out.push(span);
                }
            }
        }
    }
}

fn moved<T>(item: Spanned<T>, by: usize, inner: impl FnOnce(T) -> T) -> Spanned<T> {
    let span = item.span();
    Spanned::new(span.start + by..span.end + by, inner(item.into_inner()))
}

fn moved_table(table: DeTable<'_>, by: usize) -> DeTable<'_> {
    table
        .into_iter()
        .map(|(key, value)| (moved(key, by, |key| key), moved_value(value, by)))
        .collect()
}

fn moved_value(value: Spanned<DeValue<'_>>, by: usize) -> Spanned<DeValue<'_>> {
    moved(value, by, |value| match value {
        DeValue::Table(table) => DeValue::Table(moved_table(table, by)),
        DeValue::Array(items) => {
            DeValue::Array(items.into_iter().map(|item| moved_value(item, by)).collect())
        }
        plain => plain,
    })
}

/// At most one for each line.
fn syntax_errors(file: &SourceFile, faults: &[toml::de::Error]) -> Vec<Error> {
    let mut lines = BTreeSet::new();
    let mut errors = Vec::new();
    for fault in faults.iter().take(MAX_FINDINGS) {
        let span = fault.span().unwrap_or_default();
        let (number, line) = file.line(span.start);
        if !lines.insert(number) {
            continue;
        }
        let text = &file.text()[line];
        let help = if text.contains(['“', '”', '‘', '’', '\u{a0}']) {
            "this line has typographic quotes or no-break spaces: use plain ones"
        } else if fault.message().contains("duplicate") {
            "each key and each section may stand only once"
        } else if text.contains('\\') {
            "inside \"…\" a backslash starts an escape: double it, or use '…'"
        } else {
            "addresses, prefixes and policies are text, and need quotes"
        };
        let span = span.start + file.start..span.end + file.start;
        errors.push(Error::new(span, format!("this is not TOML: {}", fault.message())).help(help));
    }
    errors
}
