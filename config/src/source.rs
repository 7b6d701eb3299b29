//! Files as people save them, turned into plain text with known positions.

use std::{fs::File, io::Read, path::Path};
use steadyd_policy::Span;

pub(crate) const MAX_FILE_SIZE: u64 = 64 << 20;

/// Reads UTF-8 or UTF-16, with or without a byte-order mark. The error says what to do.
pub fn read_text(path: &Path) -> Result<String, String> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_SIZE + 1).read_to_end(&mut bytes))
        .map_err(|error| format!("cannot be read: {error}"))?;
    if bytes.len() as u64 > MAX_FILE_SIZE {
        return Err(format!("is larger than the limit of {} MiB", MAX_FILE_SIZE >> 20));
    }
    let text = match bytes[..] {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] | [_, 0, 0, 0, ..] => {
            return Err("is UTF-32, or not text: save it as UTF-8".into());
        }
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(&bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, ..] => utf16(&bytes, u16::from_be_bytes)?,
        _ => String::from_utf8(bytes).map_err(|error| {
            let (valid, rest) = error.as_bytes().split_at(error.utf8_error().valid_up_to());
            let line = valid.split(|&byte| byte == b'\n').count();
            format!("is not UTF-8 at line {line} (byte {:#04x}): save it as UTF-8", rest[0])
        })?,
    };
    Ok(if text.contains('\r') || text.starts_with('\u{feff}') { plain(&text) } else { text })
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, String> {
    let (units, odd) = bytes.as_chunks();
    let text = char::decode_utf16(units.iter().copied().map(unit)).collect::<Result<String, _>>();
    text.ok().filter(|_| odd.is_empty()).ok_or("is damaged UTF-16: save it as UTF-8".into())
}

fn plain(text: &str) -> String {
    text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n")
}

/// A file's name and text, and the files that it includes. Their offsets follow on from its own.
#[derive(Debug)]
pub struct SourceFile {
    name: String,
    text: String,
    line_starts: Vec<usize>,
    /// The offset of its first byte.
    pub(crate) start: usize,
    pub(crate) included: Vec<SourceFile>,
}

impl SourceFile {
    pub(crate) fn new(name: &str, text: &str) -> SourceFile {
        let text = plain(text);
        let after_breaks = text.match_indices('\n').map(|(at, _)| at + 1);
        let line_starts = [0].into_iter().chain(after_breaks).collect();
        SourceFile { name: name.to_owned(), text, line_starts, start: 0, included: Vec::new() }
    }

    /// The first offset that none of the files has.
    pub(crate) fn end(&self) -> usize {
        let last = self.included.last().unwrap_or(self);
        last.start + last.text.len() + 1
    }

    pub(crate) fn include(&mut self, file: SourceFile) {
        self.included.push(SourceFile { start: self.end(), ..file });
    }

    /// It, and then those that it includes.
    pub(crate) fn files(&self) -> impl Iterator<Item = &SourceFile> {
        [self].into_iter().chain(&self.included)
    }

    /// The file that holds an offset.
    pub(crate) fn file_at(&self, offset: usize) -> &SourceFile {
        self.included[..self.included.partition_point(|file| file.start <= offset)]
            .last()
            .unwrap_or(self)
    }

    /// A copy with these parts starred out, and every offset as it was.
    pub(crate) fn masked(&self, parts: &[Span]) -> SourceFile {
        let mut bytes = self.text.clone().into_bytes();
        let own = self.start..=self.start + bytes.len();
        for part in parts.iter().filter(|part| own.contains(&part.start)) {
            let part = &mut bytes[part.start - self.start..part.end - self.start];
            part.iter_mut().filter(|byte| **byte != b'\n').for_each(|byte| *byte = b'*');
        }
        SourceFile {
            start: self.start,
            included: self.included.iter().map(|file| file.masked(parts)).collect(),
            ..SourceFile::new(&self.name, &String::from_utf8_lossy(&bytes))
        }
    }

    /// What messages call it.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Its own text, with plain line ends.
    pub fn text(&self) -> &str {
        &self.text
    }

    /// What paths in the configuration start at.
    pub(crate) fn directory(&self) -> &Path {
        Path::new(&self.name).parent().unwrap_or("".as_ref())
    }

    /// The name of the file in which a span lies, and its text there.
    pub fn quote(&self, span: &Span) -> (&str, &str) {
        let file = self.file_at(span.start);
        let text = file.text.get(span.start - file.start..span.end.saturating_sub(file.start));
        (&file.name, text.unwrap_or_default())
    }

    /// The line and column of a byte offset in its file, both counted from 1.
    pub fn position(&self, offset: usize) -> (usize, usize) {
        let file = self.file_at(offset);
        let offset = offset - file.start;
        let (number, line) = file.line(offset);
        (number, file.text[line.start..file.text.floor_char_boundary(offset)].chars().count() + 1)
    }

    /// The number and extent of the line that holds an offset into its own text.
    pub(crate) fn line(&self, offset: usize) -> (usize, Span) {
        let number = self.line_starts.partition_point(|&start| start <= offset);
        let end = self.line_starts.get(number).map_or(self.text.len(), |next| next - 1);
        (number, self.line_starts[number - 1]..end)
    }
}

/// Maps byte offsets in a TOML string's value to those of the file, across quotes and escapes.
pub(crate) struct StringMap {
    /// Pairs of offsets, in the value and in the file, after which both advance together.
    anchors: Vec<(usize, usize)>,
}

impl StringMap {
    pub(crate) fn new(source: &SourceFile, span: &Span) -> StringMap {
        let (_, raw) = source.quote(span);
        let opening = ["\"\"\"\n", "'''\n", "\"\"\"", "'''"].iter().find(|o| raw.starts_with(*o));
        let mut at = opening.map_or(1, |opening| opening.len());
        let mut decoded = 0;
        let mut anchors = vec![(0, span.start + at)];
        while let Some(plain) =
            raw.get(at..).and_then(|r| r.find('\\')).filter(|_| raw.starts_with('"'))
        {
            let escape = &raw[at + plain + 1..];
            let code = |digits: usize| {
                let number =
                    escape.get(1..=digits).and_then(|hex| u32::from_str_radix(hex, 16).ok());
                (digits + 1, number.and_then(char::from_u32).map_or(1, char::len_utf8))
            };
            let (raw_len, decoded_len) = match escape.chars().next() {
                Some('x') => code(2),
                Some('u') => code(4),
                Some('U') => code(8),
                Some(' ' | '\t' | '\n') => (escape.len() - escape.trim_ascii_start().len(), 0),
                _ => (1, 1),
            };
            at += plain + 1 + raw_len;
            decoded += plain + decoded_len;
            anchors.push((decoded, span.start + at));
        }
        StringMap { anchors }
    }

    pub(crate) fn locate(&self, offset: usize) -> usize {
        let (value, file) = self.anchors[self.anchors.partition_point(|a| a.0 <= offset) - 1];
        file + offset - value
    }
}
