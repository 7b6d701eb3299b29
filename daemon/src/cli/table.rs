//! Tables that are printed as their rows arrive.

use std::io::{self, Write};

/// So many rows are printed together. Columns are as wide as the first need. Later they widen only for a
/// longer word, and under a new heading.
const BLOCK: usize = 1000;
/// A longer cell goes on in the next line, unless it is the last of its row.
const MAX_WIDTH: usize = 48;

pub(super) fn or_dash(value: Option<impl ToString>) -> String {
    value.map_or("-".into(), |value| value.to_string())
}

/// A number with its noun.
pub(super) fn counted(count: usize, noun: &str) -> String {
    let plural = if noun.ends_with('x') { "es" } else { "s" };
    format!("{count} {noun}{}", if count == 1 { "" } else { plural })
}

/// The words of a text that fit one line, and the rest. No word may be longer than that.
fn first_line(text: &str, width: usize) -> (&str, &str) {
    let beyond = (text.len() > width).then(|| text.char_indices().nth(width)).flatten();
    let Some((end, next)) = beyond else { return (text, "") };
    let space = if next == ' ' { Some(end) } else { text[..end].rfind(' ') };
    space.map_or((text, ""), |at| (&text[..at], &text[at + 1..]))
}

/// How many characters a text has. Tables are printed by the million rows, and nearly all are ASCII.
fn width_of(text: &str) -> usize {
    if text.is_ascii() { text.len() } else { text.chars().count() }
}

pub(super) struct Table<W: Write> {
    out: W,
    headings: &'static [&'static str],
    widths: Vec<usize>,
    /// Those under the heading that was printed last.
    printed_widths: Option<Vec<usize>>,
    /// The cells that wait to be printed, end to end, and where each ends.
    text: String,
    ends: Vec<usize>,
}

impl<W: Write> Table<W> {
    pub(super) fn new(out: W, headings: &'static [&'static str]) -> Table<W> {
        let widths = headings.iter().map(|heading| heading.len()).collect();
        Table { out, headings, widths, printed_widths: None, text: String::new(), ends: Vec::new() }
    }

    pub(super) fn row(&mut self, cells: impl IntoIterator<Item: AsRef<str>>) -> io::Result<()> {
        let mut cells = cells.into_iter();
        for width in &mut self.widths {
            let cell = cells.next();
            let cell = cell.as_ref().map_or("", AsRef::as_ref);
            if cell.len() > *width {
                let first = self.printed_widths.is_none().then(|| first_line(cell, MAX_WIDTH).0);
                *width = cell.split(' ').chain(first).map(width_of).fold(*width, usize::max);
            }
            self.text += cell;
            self.ends.push(self.text.len());
        }
        if self.ends.len() == BLOCK * self.widths.len() { self.print() } else { Ok(()) }
    }

    pub(super) fn finish(mut self) -> io::Result<()> {
        self.print()?;
        self.out.flush()
    }

    /// Without any row, it says this instead.
    pub(super) fn finish_or(mut self, nothing: &str) -> io::Result<()> {
        if self.printed_widths.is_some() || !self.ends.is_empty() {
            return self.finish();
        }
        writeln!(self.out, "{nothing}").and_then(|()| self.out.flush())
    }

    fn print(&mut self) -> io::Result<()> {
        let mut lines = String::with_capacity(2 * self.text.len());
        // The last column can grow without moving anything.
        let fixed = &self.widths[..self.widths.len() - 1];
        if self.printed_widths.replace(fixed.to_vec()).as_deref() != Some(fixed) {
            lay_out(&mut self.headings.to_vec(), fixed, &mut lines);
        }
        let mut start = 0;
        let mut cells = Vec::new();
        for ends in self.ends.chunks(self.widths.len()) {
            cells.clear();
            cells.extend(
                ends.iter().map(|&end| &self.text[std::mem::replace(&mut start, end)..end]),
            );
            lay_out(&mut cells, fixed, &mut lines);
        }
        self.text.clear();
        self.ends.clear();
        self.out.write_all(lines.as_bytes())
    }
}

/// Appends one row. Its last cell has no width.
fn lay_out(cells: &mut [&str], widths: &[usize], out: &mut String) {
    loop {
        let start = out.len();
        for (cell, &width) in cells.iter_mut().zip(widths) {
            let text;
            (text, *cell) = first_line(cell, width);
            *out += text;
            out.extend(std::iter::repeat_n(' ', (width + 2).saturating_sub(width_of(text))));
        }
        *out += std::mem::take(&mut cells[widths.len()]);
        out.truncate(start + out[start..].trim_end().len());
        out.push('\n');
        if cells.iter().all(|rest| rest.is_empty()) {
            return;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_cell_goes_on_below_and_moves_no_column_even_after_the_first_rows() {
        let gateways = Vec::from_iter((1..=8).map(|n| format!("10.0.{n}.2%eth{n}"))).join(" ");
        for early in [0, BLOCK] {
            let mut out = Vec::new();
            let mut table = Table::new(&mut out, &["VIA", "PREF"]);
            for via in std::iter::repeat_n("10.0.9.2%eth9", early).chain([&*gateways, "x"]) {
                table.row([via, "PREF"]).unwrap();
            }
            table.finish().unwrap();
            let text = String::from_utf8(out).unwrap();
            let mut columns = Vec::from_iter(text.lines().filter_map(|line| line.find("PREF")));
            assert_eq!(columns.len(), early + 3);
            columns.dedup();
            assert!(
                columns.len() == 1 && gateways.split(' ').all(|word| text.contains(word)),
                "{text}"
            );
        }
    }

    #[test]
    fn a_late_long_word_widens_its_column_for_a_whole_block_under_a_new_heading() {
        let mut out = Vec::new();
        let mut table = Table::new(&mut out, &["A", "B"]);
        for word in std::iter::repeat_n("x", BLOCK + 1).chain(["xx", "xxx"]) {
            table.row([word, "y"]).unwrap();
        }
        table.finish().unwrap();
        assert!(out.ends_with(b"x  y\nA    B\nx    y\nxx   y\nxxx  y\n"));
    }
}
