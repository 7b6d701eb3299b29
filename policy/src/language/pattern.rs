//! Patterns over communities and AS paths.

use regex_automata::meta::Regex;
use std::sync::Arc;
use steadyd_proto::{Attributes, Community, Escaped, LargeCommunity};

const MAX_REGEX_LEN: usize = 16 * 1024;
const MAX_REGEX_MEMORY: usize = 1024 * 1024;
/// What `_` stands for, as on other routers.
const BOUNDARY: &str = "(?:^|$|[ {},])";

/// A community in which `None` matches any part.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum CommunityPattern {
    Standard([Option<u16>; 2]),
    Large([Option<u32>; 3]),
}

fn fits<T: PartialEq + Copy, const N: usize>(pattern: [Option<T>; N], parts: [T; N]) -> bool {
    pattern.iter().zip(parts).all(|(wanted, part)| wanted.is_none_or(|wanted| wanted == part))
}

impl CommunityPattern {
    pub(super) fn parse(text: &str) -> Result<CommunityPattern, String> {
        fn part<T: std::str::FromStr>(text: &str) -> Option<Option<T>> {
            if text == "*" { Some(None) } else { text.parse().ok().map(Some) }
        }
        if let Some((_, named)) = Community::NAMED.iter().find(|(name, _)| *name == text) {
            return Ok(CommunityPattern::Standard(named.parts().map(Some)));
        }
        let parsed = match text.split(':').collect::<Vec<_>>()[..] {
            [a, b] => part(a).zip(part(b)).map(|(a, b)| CommunityPattern::Standard([a, b])),
            [a, b, c] => (|| Some(CommunityPattern::Large([part(a)?, part(b)?, part(c)?])))(),
            _ => None,
        };
        parsed.ok_or_else(|| {
            let names: Vec<_> = Community::NAMED.iter().map(|(name, _)| *name).collect();
            format!(
                "`{}` is not a community: write two parts up to 65535 (65000:80), three up to \
                 4294967295 (4200000001:1:80), or one of {}",
                Escaped(text),
                names.join(", ")
            )
        })
    }

    pub(super) fn is_in(self, attributes: &Attributes) -> bool {
        match self {
            CommunityPattern::Standard(pattern) => {
                attributes.communities().iter().any(|c| fits(pattern, c.parts()))
            }
            CommunityPattern::Large(pattern) => {
                attributes.extras().large_communities.iter().any(|c| fits(pattern, c.0))
            }
        }
    }

    pub(super) fn remove_from(self, attributes: &mut Attributes) {
        match self {
            CommunityPattern::Standard(pattern) => {
                attributes.retain_communities(|c| !fits(pattern, c.parts()));
            }
            CommunityPattern::Large(pattern) => attributes.edit_extras(|extras| {
                extras.large_communities.retain(|&LargeCommunity(parts)| !fits(pattern, parts));
            }),
        }
    }
}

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

impl PartialEq for PathPattern {
    fn eq(&self, other: &Self) -> bool {
        self.0.0 == other.0.0
    }
}

impl Eq for PathPattern {}

/// Adds a community that is written as in a policy.
pub fn add_community(attributes: &mut Attributes, text: &str) -> Result<(), String> {
    match CommunityPattern::parse(text)? {
        CommunityPattern::Standard([Some(a), Some(b)]) => {
            attributes.add_community(Community::new(a, b))
        }
        CommunityPattern::Large([Some(a), Some(b), Some(c)]) => attributes
            .edit_extras(|extras| extras.large_communities.push(LargeCommunity([a, b, c]))),
        _ => return Err("a route's community cannot hold `*`".into()),
    }
    Ok(())
}
