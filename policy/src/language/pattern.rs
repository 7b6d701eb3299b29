//! Patterns over AS paths.

use regex_automata::meta::Regex;
use std::sync::Arc;

const MAX_REGEX_LEN: usize = 16 * 1024;
const MAX_REGEX_MEMORY: usize = 1024 * 1024;
/// What `_` stands for, as on other routers.
const BOUNDARY: &str = "(?:^|$|[ {},])";

/// A regular expression over the printed path. Matching takes time linear in the path.
#[derive(Debug, Clone)]
pub(super) struct PathPattern(Arc<(String, Regex)>);

impl PathPattern {
    pub(super) fn new(source: &str) -> Result<PathPattern, String> {
        let too_big = || "this pattern is too large: split it, or use `path-has`".to_owned();
        if source.len() > MAX_REGEX_LEN {
            return Err(too_big());
        }
        let mut expanded = String::new();
        let mut in_class = false;
        let mut escaped = false;
        for c in source.chars() {
            match c {
                '_' if !escaped && in_class => expanded.push_str(" {},"),
                '_' if !escaped => expanded.push_str(BOUNDARY),
                _ => expanded.push(c),
            }
            in_class = if escaped { in_class } else { c == '[' || in_class && c != ']' };
            escaped = !escaped && c == '\\';
        }
        let built = Regex::builder()
            .syntax(regex_automata::util::syntax::Config::new().unicode(false).utf8(false))
            .configure(Regex::config().nfa_size_limit(Some(MAX_REGEX_MEMORY)).utf8_empty(false))
            .build(&expanded);
        match built {
            Ok(regex) => Ok(PathPattern(Arc::new((source.to_owned(), regex)))),
            Err(error) => Err(error.syntax_error().map_or_else(too_big, |syntax| {
                let text = syntax.to_string();
                let cause = text.lines().last().unwrap_or_default().trim_start_matches("error: ");
                format!("this is not a regular expression: {cause}")
            })),
        }
    }

    pub(super) fn memory(&self) -> usize {
        self.0.1.memory_usage()
    }

    pub(super) fn matches(&self, printed_path: &str) -> bool {
        self.0.1.is_match(printed_path)
    }
}

impl std::hash::Hash for PathPattern {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        self.0.0.hash(state);
    }
}
