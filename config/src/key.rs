//! What is declared of a key. The reader, the schema, the reference and a reload all work from this.

use crate::Config;
use std::time::Duration;

/// What a key holds, as far as an editor can check it.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Shape {
    Bool,
    /// From the first to the second.
    Integer(u64, u64),
    /// From the first to the second.
    Time(Duration, Duration),
    Text,
    /// Text that is masked wherever a line of the file is quoted. It may be a list.
    Secret,
    /// An AS number, or a time whose bounds depend on other keys.
    NumberOrText,
    /// A number, with a fraction or a unit.
    Weight,
    OneOf(&'static [&'static str]),
    /// Or a single item.
    List(&'static Shape),
    Table(&'static [Key]),
    /// Either of two.
    Either(&'static Shape, &'static Shape),
    /// A table whose keys are the operator's own names.
    Named(&'static Shape),
}

/// What holds when a key is absent.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Absent {
    Nothing,
    Error,
    Bool(bool),
    Integer(u64),
    Time(Duration),
    /// Something that is no constant, in words.
    Described(&'static str),
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Key {
    pub(crate) name: &'static str,
    pub(crate) shape: Shape,
    pub(crate) absent: Absent,
    /// Set if only a restart can change it. Says whether two configurations differ in it.
    pub(crate) fixed: Option<fn(&Config, &Config) -> bool>,
    /// Markdown, with links that start in `docs/`.
    pub(crate) doc: &'static str,
}

pub(crate) const fn key(name: &'static str, shape: Shape, doc: &'static str) -> Key {
    Key { name, shape, absent: Absent::Nothing, fixed: None, doc }
}

pub(crate) const fn flag(name: &'static str, default: bool, doc: &'static str) -> Key {
    Key { absent: Absent::Bool(default), ..key(name, Shape::Bool, doc) }
}

impl Key {
    pub(crate) const fn required(self) -> Key {
        Key { absent: Absent::Error, ..self }
    }

    /// Gives an integer its default.
    pub(crate) const fn or(self, default: u64) -> Key {
        assert!(matches!(self.shape, Shape::Integer(min, max) if min <= default && default <= max));
        Key { absent: Absent::Integer(default), ..self }
    }

    pub(crate) const fn or_time(self, default: Duration) -> Key {
        assert!(matches!(self.shape, Shape::Time(..)));
        Key { absent: Absent::Time(default), ..self }
    }

    pub(crate) const fn otherwise(self, words: &'static str) -> Key {
        Key { absent: Absent::Described(words), ..self }
    }

    pub(crate) const fn needs_restart(self, differs: fn(&Config, &Config) -> bool) -> Key {
        Key { fixed: Some(differs), ..self }
    }

    /// The keys of the table or tables that it holds.
    pub(crate) fn inner(&self) -> &'static [Key] {
        match self.shape {
            Shape::Table(keys)
            | Shape::Named(&Shape::Table(keys))
            | Shape::List(&Shape::Table(keys)) => keys,
            _ => &[],
        }
    }

    /// The default as Markdown, if there is one.
    pub(crate) fn default_text(&self) -> Option<String> {
        Some(match self.absent {
            Absent::Nothing | Absent::Error => return None,
            Absent::Bool(value) => value.to_string(),
            Absent::Integer(value) => value.to_string(),
            Absent::Time(time) => format!("`\"{time:?}\"`"),
            Absent::Described(words) => words.to_owned(),
        })
    }
}
