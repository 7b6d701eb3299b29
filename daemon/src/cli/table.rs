//! Tables that are printed as their rows arrive.

use std::io::{self, Write};

/// Columns are as wide as these first rows need. Later they widen only for a longer word.
const SAMPLE: usize = 1000;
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
    let Some((end, next)) = text.char_indices().nth(width) else { return (text, "") };
    let space = if next == ' ' { Some(end) } else { text[..end].rfind(' ') };
    space.map_or((text, ""), |at| (&text[..at], &text[at + 1..]))
}

pub(super) struct Table<W: Write> {
    out: W,
    widths: Vec<usize>,
    held: Option<Vec<Vec<String>>>,
}

impl<W: Write> Table<W> {
    pub(super) fn new(out: W, headings: &[&str]) -> Table<W> {
        let widths = headings.iter().map(|heading| heading.len()).collect();
        Table {
            out,
            widths,
            held: Some(vec![headings.iter().map(|&heading| heading.into()).collect()]),
        }
    }

    pub(super) fn row(&mut self, cells: Vec<String>) -> io::Result<()> {
        for (width, cell) in self.widths.iter_mut().zip(&cells) {
            let longest_word = cell.split(' ').map(|word| word.chars().count()).max();
            let wish =
                if self.held.is_some() { first_line(cell, MAX_WIDTH).0.chars().count() } else { 0 };
            *width = wish.max(longest_word.unwrap_or(0)).max(*width);
        }
        match &mut self.held {
            Some(held) if held.len() < SAMPLE => held.push(cells),
            _ => return self.release().and_then(|()| self.print(&cells)),
        }
        Ok(())
    }

    pub(super) fn finish(mut self) -> io::Result<()> {
        self.release()?;
        self.out.flush()
    }

    /// Without any row, it says this instead.
    pub(super) fn finish_or(mut self, nothing: &str) -> io::Result<()> {
        if self.held.take_if(|held| held.len() == 1).is_some() {
            writeln!(self.out, "{nothing}")?;
        }
        self.finish()
    }

    fn release(&mut self) -> io::Result<()> {
        self.held.take().into_iter().flatten().try_for_each(|cells| self.print(&cells))
    }

    fn print(&mut self, cells: &[String]) -> io::Result<()> {
        let mut rests = Vec::from_iter(cells.iter().map(String::as_str));
        loop {
            let mut line = String::new();
            for (at, (rest, &width)) in rests.iter_mut().zip(&self.widths).enumerate() {
                let text;
                (text, *rest) =
                    if at + 1 == cells.len() { (*rest, "") } else { first_line(rest, width) };
                line += &format!("{text:width$}  ");
            }
            writeln!(self.out, "{}", line.trim_end())?;
            if rests.iter().all(|rest| rest.is_empty()) {
                return Ok(());
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_cell_goes_on_below_and_moves_no_column_even_after_the_first_rows() {
        let gateways = Vec::from_iter((1..=8).map(|n| format!("10.0.{n}.2%eth{n}"))).join(" ");
        for early in [0, SAMPLE] {
            let mut out = Vec::new();
            let mut table = Table::new(&mut out, &["VIA", "PREF"]);
            for via in std::iter::repeat_n("10.0.9.2%eth9", early).chain([&*gateways, "x"]) {
                table.row(vec![via.into(), "PREF".into()]).unwrap();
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
}
