//! The declared keys as a JSON Schema, from which the manual page is made too.

use crate::key::{Absent, Key, Shape};
use crate::keys::FILE;
use serde_json::{Map, Value, json};

/// A JSON Schema of the configuration, for editors.
pub fn json_schema() -> Value {
    let mut schema = of_shape(Shape::Table(FILE));
    schema["$schema"] = json!("http://json-schema.org/draft-07/schema#");
    schema["title"] = json!("steadyd configuration");
    // What other tables require may come from a group, or depend on other keys.
    schema["required"] = required(FILE);
    for section in FILE.iter().filter(|key| matches!(key.absent, Absent::Error)) {
        schema["properties"][section.name]["required"] = required(section.inner());
    }
    schema
}

fn required(keys: &[Key]) -> Value {
    keys.iter().filter(|key| matches!(key.absent, Absent::Error)).map(|key| key.name).collect()
}

fn of_shape(shape: Shape) -> Value {
    match shape {
        Shape::Bool => json!({"type": "boolean"}),
        Shape::Integer(min, max) => json!({"type": "integer", "minimum": min, "maximum": max}),
        Shape::Text => json!({"type": "string"}),
        Shape::Secret => of_shape(Shape::List(&Shape::Text)),
        Shape::NumberOrText | Shape::Time(..) => json!({"type": ["integer", "string"]}),
        Shape::Weight => json!({"type": ["number", "string"]}),
        Shape::OneOf(words) => json!({"enum": words}),
        Shape::List(item @ Shape::Table(_)) => json!({"type": "array", "items": of_shape(*item)}),
        Shape::List(item) => {
            json!({"anyOf": [{"type": "array", "items": of_shape(*item)}, of_shape(*item)]})
        }
        Shape::Either(a, b) => json!({"anyOf": [of_shape(*a), of_shape(*b)]}),
        Shape::Named(item) => json!({"type": "object", "additionalProperties": of_shape(*item)}),
        Shape::Table(keys) => {
            let properties: Map<_, _> =
                keys.iter().map(|key| (key.name.to_owned(), of_key(key))).collect();
            json!({"type": "object", "additionalProperties": false, "properties": properties})
        }
    }
}

fn of_key(key: &Key) -> Value {
    let mut property = of_shape(key.shape);
    let mut description = without_links(key.doc);
    if let Some(default) = key.default_text() {
        description += &format!(" Default: {default}.");
    }
    if matches!(key.absent, Absent::Error) {
        description += " Required.";
    }
    if key.fixed.is_some() {
        description += " A change needs a restart.";
    }
    property["description"] = json!(description);
    match key.absent {
        Absent::Bool(value) => property["default"] = json!(value),
        Absent::Integer(value) => property["default"] = json!(value),
        Absent::Time(time) => property["default"] = json!(format!("{time:?}")),
        Absent::Nothing | Absent::Error | Absent::Described(_) => {}
    }
    property
}

/// Keeps the words of each Markdown link.
fn without_links(mut text: &str) -> String {
    let mut plain = String::new();
    while let Some((before, after)) = text.split_once("](")
        && let Some((before, words)) = before.rsplit_once('[')
        && let Some((_, rest)) = after.split_once(')')
    {
        plain.extend([before, words]);
        text = rest;
    }
    plain + text
}
