//! The files that other programs write for us: lists of prefixes and of AS numbers, the RPKI's records,
//! and an exchange's members. This module is public for the `steadyd` command and the fuzz targets only,
//! and may change in any release.

mod asns;
mod list;
mod members;
mod prefixes;
mod records;
#[cfg(test)]
mod tests;

pub(crate) use asns::as_range;
pub use asns::parse_as_list;
pub use members::{MemberAddress, parse_members};
pub use prefixes::parse_prefix_list;
pub use records::parse_records;
pub(crate) use records::read_records;

use std::path::Path;
use steadyd_proto::Escaped;

/// What is wrong in a file, and on which line.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Fault {
    /// It counts from 1.
    pub line: usize,
    message: String,
}

impl Fault {
    /// As a message that names the file and the line.
    pub fn in_file(&self, path: &Path) -> String {
        format!("{}:{}: {:.300}", Escaped(&path.to_string_lossy()), self.line, self.message)
    }
}

impl From<serde_json::Error> for Fault {
    fn from(error: serde_json::Error) -> Fault {
        let text = error.to_string();
        let cause = text.rsplit_once(" at line ").map_or(&*text, |(cause, _)| cause);
        let message = match error.is_eof() {
            true => "the file ends in the middle of its JSON".into(),
            false => cause.replace(char::is_control, "?"),
        };
        // Programs often write all on one line.
        let place = if error.column() > 200 {
            format!("at column {}: ", error.column())
        } else {
            String::new()
        };
        Fault { line: error.line(), message: place + &message }
    }
}

fn is_json(text: &str) -> bool {
    text.trim_start().starts_with('{')
}

/// The lines that have more than a comment, each with its number.
fn lines(text: &str) -> impl Iterator<Item = (usize, &str)> {
    let has_comments = text.contains('#');
    let uncommented = text.lines().map(move |line| {
        has_comments
            .then(|| line.split_once('#'))
            .flatten()
            .map_or(line, |(before, _)| before)
            .trim()
    });
    (1..).zip(uncommented).filter(|(_, line)| !line.is_empty() && !line.starts_with('!'))
}
