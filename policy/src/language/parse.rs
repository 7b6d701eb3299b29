//! From text to the syntax tree.
//!
//! Each token is a nom parser. A wrong value is recorded and parsing goes on; after a fault of
//! grammar it goes on at the next statement. So one pass reports everything.

use super::community::CommunityPattern;
use super::pattern::PathPattern;
use super::syntax::{
    Action, Comparison, Condition, PathPart, RouteTest, Statement, StatementKind, Subject,
};
use super::{Error, KernelRoute, PrefixRange, Span, Text, foreign};
use crate::algebra::Metric;
use crate::rpki::{PathValidity, Validity};
use nom::branch::alt;
use nom::bytes::complete::{tag, take_till, take_while1};
use nom::character::complete::{anychar, char, digit1, none_of, one_of, space0};
use nom::combinator::{recognize, verify};
use nom::multi::{many0_count, many1_count};
use nom::sequence::{delimited, preceded};
use nom::{IResult, Parser};
use std::cmp::Ordering::{self, Equal, Greater, Less};
use std::net::IpAddr;
use std::{fmt::Display, str::FromStr, sync::Arc};
use steadyd_proto::{Escaped, Family};

pub(super) const MAX_DEPTH: usize = 64;
const MAX_ERRORS: usize = 50;
const MAX_PATTERN_MEMORY: usize = 64 << 20;
const MAX_QUERY_PATTERN_MEMORY: usize = 4 << 20;

/// No policy may have one of these names.
const RESERVED: &[&str] = &[
    "accept",
    "reject",
    "if",
    "else",
    "lower-pref",
    "cap-pref",
    "inflate",
    "add-community",
    "remove-community",
    "set-pref",
    "set-med",
    "add-distance",
    "add-delay",
    "cap-bandwidth",
    "scale-reliability",
    "set-local",
];
/// Files of the first release may have policies of these names, so a policy comes before the statement.
const UNRESERVED: &[&str] = &["prepend", "set-next-hop", "discard", "fallback"];
const TESTS: &[&str] = &[
    "not",
    "community",
    "path-has",
    "origin-as",
    "path-matches",
    "path-length",
    "pref",
    "prefix",
    "ipv4",
    "ipv6",
    "distance",
    "delay",
    "bandwidth",
    "reliability",
    "relation",
    "local",
    "med",
    "community-count",
    "next-hop",
    "rpki",
    "aspa",
    "protocol",
    "interface",
];
const COMPARISONS: &[(&str, &[Ordering])] = &[
    ("<=", &[Less, Equal]),
    (">=", &[Greater, Equal]),
    ("==", &[Equal]),
    ("!=", &[Less, Greater]),
    ("<", &[Less]),
    (">", &[Greater]),
    ("=", &[Equal]),
];

/// Every word that starts a statement or a condition.
pub fn keywords() -> impl Iterator<Item = &'static str> {
    statements().chain(TESTS.iter().copied())
}

pub(super) fn statements() -> impl Iterator<Item = &'static str> {
    RESERVED.iter().chain(UNRESERVED).copied()
}

/// Whether a policy of this name could never be called, because the word starts a statement.
pub fn is_keyword(name: &str) -> bool {
    RESERVED.contains(&name)
}

type Token<'a> = IResult<&'a str, &'a str, ()>;

fn comment(input: &str) -> Token<'_> {
    preceded(char('#'), take_till(|c| c == '\n')).parse(input)
}

fn blank(input: &str) -> Token<'_> {
    let space = take_while1(|c: char| c.is_whitespace() && c != '\n');
    recognize(many0_count(alt((space, comment)))).parse(input)
}

fn line_ends(input: &str) -> Token<'_> {
    recognize(many1_count((char('\n'), blank))).parse(input)
}

fn separators(input: &str) -> Token<'_> {
    recognize(many1_count((one_of(";\n"), blank))).parse(input)
}

fn word(input: &str) -> Token<'_> {
    take_while1(|c: char| c.is_alphanumeric() || "-_.:/*%".contains(c)).parse(input)
}

fn quoted(input: &str) -> Token<'_> {
    let inside = many0_count(alt((preceded(char('\\'), anychar), none_of("\"\n"))));
    delimited(char('"'), recognize(inside), char('"')).parse(input)
}

/// BIRD's `+` and `{24,32}` after a prefix.
fn bird_bounds(input: &str) -> Token<'_> {
    let number = || (space0, digit1, space0);
    alt((tag("+"), recognize((char('{'), number(), char(','), number(), char('}'))))).parse(input)
}

/// BIRD's `(65535, 666)`.
fn bird_tuple(input: &str) -> Token<'_> {
    recognize((char('('), take_till(|c| "()\n".contains(c)), char(')'))).parse(input)
}

/// Parses a text that is one condition.
pub(super) fn parse_condition(text: Text<'_>) -> Result<Condition, Vec<Error>> {
    let pattern_memory = &mut (MAX_PATTERN_MEMORY - MAX_QUERY_PATTERN_MEMORY);
    let mut reader =
        Reader { text, rest: text.source, end: 0, errors: Vec::new(), depth: 0, pattern_memory };
    reader.eat(blank);
    let condition = reader.condition().map_err(|error| vec![error])?;
    reader.eat(line_ends);
    if reader.rest.is_empty() {
        Ok(condition)
    } else {
        Err(vec![reader.unexpected("`and`, `or` or the end")])
    }
}

/// Parses a whole text. `pattern_memory` is a running total over all texts of a file.
pub(super) fn parse(
    text: Text<'_>,
    pattern_memory: &mut usize,
) -> Result<Vec<Statement>, Vec<Error>> {
    let mut reader =
        Reader { text, rest: text.source, end: 0, errors: Vec::new(), depth: 0, pattern_memory };
    reader.eat(blank);
    let mut statements = reader.statements();
    while reader.rest.starts_with('}') && reader.errors.len() < MAX_ERRORS {
        reader.errors.push(reader.unexpected("a statement"));
        reader.eat(tag("}"));
        statements.extend(reader.statements());
    }
    if reader.errors.is_empty() { Ok(statements) } else { Err(reader.errors) }
}

struct Reader<'a> {
    text: Text<'a>,
    /// Always starts at a token.
    rest: &'a str,
    /// Where the last token ended.
    end: usize,
    errors: Vec<Error>,
    depth: usize,
    pattern_memory: &'a mut usize,
}

impl<'a> Reader<'a> {
    fn offset(&self) -> usize {
        self.text.source.len() - self.rest.len()
    }

    fn span(&self, start: usize, end: usize) -> Span {
        (self.text.locate)(start)..(self.text.locate)(end.max(start))
    }

    fn since(&self, start: usize) -> Span {
        self.span(start, self.end)
    }

    fn eat(
        &mut self,
        mut token: impl Parser<&'a str, Output = &'a str, Error = ()>,
    ) -> Option<&'a str> {
        let (rest, found) = token.parse(self.rest).ok()?;
        self.end = self.text.source.len() - rest.len();
        self.rest = blank(rest).map_or(rest, |(rest, _)| rest);
        Some(found)
    }

    fn keyword(&mut self, keyword: &str) -> bool {
        self.eat(verify(word, |found: &str| found == keyword)).is_some()
    }

    /// A keyword that continues a statement, so that it may stand on the next line.
    fn continuation(&mut self, keyword: &str) -> bool {
        let before = (self.rest, self.end);
        self.eat(line_ends);
        let found = self.keyword(keyword);
        if !found {
            (self.rest, self.end) = before;
        }
        found
    }

    fn unexpected(&self, wanted: &str) -> Error {
        let token = alt((word, recognize(anychar))).parse(self.rest).map_or("", |(_, found)| found);
        let (found, len) = match token {
            "" => ("the end of the policy".to_owned(), 0),
            "\n" => ("the end of the line".to_owned(), 0),
            _ => (format!("`{}`", Escaped(token)), token.len()),
        };
        let span = self.span(self.offset(), self.offset() + len);
        let error = Error::new(span, format!("expected {wanted}, found {found}"));
        foreign::stray(self.rest).into_iter().fold(error, Error::help)
    }

    fn symbol(&mut self, symbol: &str) -> Result<(), Error> {
        self.eat(line_ends);
        self.eat(tag(symbol)).map(drop).ok_or_else(|| self.unexpected(&format!("`{symbol}`")))
    }

    fn value<T, E: Display>(
        &mut self,
        wanted: &str,
        convert: impl FnOnce(&'a str) -> Result<T, E>,
    ) -> Result<T, Error> {
        let start = self.offset();
        let found = self.eat(word).ok_or_else(|| self.unexpected(wanted))?;
        convert(found).map_err(|why| Error::new(self.since(start), why.to_string()))
    }

    fn number<T: TryFrom<u64>>(&mut self, min: u64, max: u64) -> Result<T, Error> {
        self.value("a number", |found| {
            let number = found.parse().ok().filter(|n| (min..=max).contains(n));
            let wrong = || format!("`{}` is not a number from {min} to {max}", Escaped(found));
            number.and_then(|n| T::try_from(n).ok()).ok_or_else(wrong)
        })
    }

    fn u32(&mut self) -> Result<u32, Error> {
        self.number(0, u32::MAX.into())
    }

    fn nested<T>(&mut self, inner: impl FnOnce(&mut Self) -> Result<T, Error>) -> Result<T, Error> {
        if self.depth == MAX_DEPTH {
            let message = format!("this nests more than {MAX_DEPTH} levels deep");
            let error = Error::new(self.span(self.offset(), self.offset()), message);
            return Err(error.help("flatten it with `else if` or with early verdicts"));
        }
        self.depth += 1;
        let result = inner(self);
        self.depth -= 1;
        result
    }

    /// Up to a closing brace or the end.
    fn statements(&mut self) -> Vec<Statement> {
        let mut statements = Vec::new();
        loop {
            self.eat(separators);
            if self.at_block_end() || self.errors.len() >= MAX_ERRORS {
                return statements;
            }
            match self.statement() {
                Ok(statement) => statements.push(statement),
                Err(error) => {
                    self.errors.push(error);
                    self.skip_statement();
                }
            }
        }
    }

    fn at_block_end(&self) -> bool {
        self.rest.is_empty() || self.rest.starts_with('}')
    }

    fn at_statement_end(&self) -> bool {
        self.at_block_end() || self.rest.starts_with([';', '\n'])
    }

    fn skip_statement(&mut self) {
        let mut braces = 0usize;
        while !(self.rest.is_empty() || braces == 0 && self.at_statement_end()) {
            match self.eat(alt((recognize(quoted), word, recognize(anychar)))) {
                Some("{") => braces += 1,
                Some("}") => {
                    braces -= 1;
                    self.continuation("else");
                }
                _ => {}
            }
        }
    }

    fn statement(&mut self) -> Result<Statement, Error> {
        let start = self.offset();
        let first = self.eat(word).ok_or_else(|| self.unexpected("a statement"))?;
        let kind = match first {
            "accept" => StatementKind::Accept,
            "reject" => {
                let unescape = |why: &str| Arc::new(why.replace("\\\"", "\""));
                StatementKind::Reject(self.eat(quoted).map(unescape))
            }
            "if" => return Ok(Statement { span: self.since(start), kind: self.branches()? }),
            "else" => return Err(Error::new(self.since(start), "this `else` follows no `if`")),
            _ if is_keyword(first) => StatementKind::Act(self.action(first)?),
            _ if self.at_statement_end() => StatementKind::Call(first.to_owned()),
            "prepend" | "set-next-hop" => StatementKind::Act(self.action(first)?),
            "discard" | "fallback" => return Err(self.unexpected("`;` or the end of the line")),
            _ => {
                let error = Error::new(self.since(start), format!("unknown statement `{first}`"));
                let next = word(self.rest).map_or("", |(_, next)| next);
                if let Some(advice) = foreign::statement(first, next) {
                    return Err(error.help(advice));
                }
                let all = format!("the statements are {}", Vec::from_iter(statements()).join(", "));
                return Err(error.suggest(first, statements(), all));
            }
        };
        if !self.at_statement_end() {
            return Err(self.unexpected("`;` or the end of the line"));
        }
        Ok(Statement { span: self.since(start), kind })
    }

    fn action(&mut self, name: &str) -> Result<Action, Error> {
        Ok(match name {
            "lower-pref" => Action::LowerPref(self.u32()?),
            "cap-pref" => Action::CapPref(self.u32()?),
            "set-pref" => Action::SetPref(self.u32()?),
            "set-med" => Action::SetMed(self.u32()?),
            "add-distance" => self.worsening(Metric::Distance)?,
            "add-delay" => self.worsening(Metric::Delay)?,
            "cap-bandwidth" => self.worsening(Metric::Bandwidth)?,
            "scale-reliability" => self.worsening(Metric::Reliability)?,
            "set-local" => Action::SetLocal(self.weight(Metric::Local)?),
            "inflate" | "prepend" => Action::Inflate(self.number(0, 255)?),
            "set-next-hop" => Action::SetNextHop(self.value("an address", next_hop)?),
            "remove-community" => Action::RemoveCommunity(self.community(CommunityPattern::parse)?),
            _ => Action::AddCommunity(self.community(CommunityPattern::parse_single)?),
        })
    }

    fn community(
        &mut self,
        convert: fn(&str) -> Result<CommunityPattern, String>,
    ) -> Result<CommunityPattern, Error> {
        let start = self.offset();
        let found =
            self.eat(alt((word, bird_tuple))).ok_or_else(|| self.unexpected("a community"))?;
        convert(found).map_err(|why| Error::new(self.since(start), why))
    }

    fn weight(&mut self, metric: Metric) -> Result<u32, Error> {
        self.value("a value", |text| metric.parse(text))
    }

    fn worsening(&mut self, metric: Metric) -> Result<Action, Error> {
        let above_zero = |text| {
            metric.parse(text).and_then(|value| {
                if value > 0 { Ok(value) } else { Err("this must be above 0".into()) }
            })
        };
        Ok(Action::Worsen(metric, self.value("a value", above_zero)?))
    }

    fn branches(&mut self) -> Result<StatementKind, Error> {
        let mut branches = Vec::new();
        loop {
            branches.push((self.condition()?, self.block()?));
            if !self.continuation("else") {
                return Ok(StatementKind::If(branches, Vec::new()));
            }
            if !self.continuation("if") {
                return Ok(StatementKind::If(branches, self.block()?));
            }
        }
    }

    fn block(&mut self) -> Result<Vec<Statement>, Error> {
        self.nested(|reader| {
            reader.symbol("{")?;
            let statements = reader.statements();
            reader.symbol("}").map(|()| statements)
        })
    }

    /// `not` binds tightest, then `and`, then `or`.
    fn condition(&mut self) -> Result<Condition, Error> {
        let all = |reader: &mut Self| reader.joined("and", Self::operand).map(Condition::All);
        self.joined("or", all).map(Condition::Any)
    }

    fn joined(
        &mut self,
        keyword: &str,
        item: impl Fn(&mut Self) -> Result<Condition, Error>,
    ) -> Result<Vec<Condition>, Error> {
        let mut items = vec![item(self)?];
        while self.continuation(keyword) {
            items.push(item(self)?);
        }
        Ok(items)
    }

    fn operand(&mut self) -> Result<Condition, Error> {
        self.eat(line_ends);
        if self.eat(tag("(")).is_some() {
            let inner = self.nested(Self::condition)?;
            return self.symbol(")").map(|()| inner);
        }
        let start = self.offset();
        let name = self.eat(word).ok_or_else(|| self.unexpected("a condition"))?;
        let test = match name {
            "not" => return Ok(Condition::Not(Box::new(self.nested(Self::operand)?))),
            "prefix" => return self.prefix_test(start),
            "ipv4" | "ipv6" => {
                let family = if name == "ipv4" { Family::Ipv4 } else { Family::Ipv6 };
                return Ok(Condition::Prefix(PrefixRange::whole(family), self.since(start)));
            }
            "community" => RouteTest::Community(self.community(CommunityPattern::parse)?),
            "path-has" => return self.path_test(PathPart::Any, start),
            "origin-as" => return self.path_test(PathPart::Origin, start),
            "next-hop" if self.keyword("is-neighbor") => RouteTest::NextHopIsNeighbor,
            "next-hop" if self.keyword("in") => return self.set_test(Subject::NextHop, start),
            "next-hop" => return Err(self.unexpected("`is-neighbor`, or `in` and a set")),
            "rpki" => {
                let state = self.one_of(Validity::ALL, Validity::name)?;
                return Ok(Condition::Rpki(state, self.since(start)));
            }
            "aspa" => RouteTest::Aspa(self.one_of(PathValidity::ALL, PathValidity::name)?),
            "protocol" => {
                RouteTest::Protocol(self.value("a protocol", KernelRoute::parse_protocol)?)
            }
            "interface" => {
                let name = self.eat(quoted);
                let name = name.ok_or_else(|| self.unexpected("a name in double quotes"))?;
                RouteTest::Interface(name.into())
            }
            "med" => RouteTest::Med(self.comparison(Self::u32)?),
            "community-count" => RouteTest::CommunityCount(self.comparison(Self::u32)?),
            "path-matches" => RouteTest::PathMatches(self.path_pattern()?),
            "path-length" => self.weight_test(Metric::Hops)?,
            _ if let Some(metric) = Metric::named(name) => self.weight_test(metric)?,
            _ => {
                let error = Error::new(self.since(start), format!("unknown condition `{name}`"));
                if let Some(advice) = foreign::condition(name, self.rest) {
                    return Err(error.help(advice));
                }
                let all = format!("the conditions are {}", TESTS.join(", "));
                return Err(error.suggest(name, TESTS.iter().copied(), all));
            }
        };
        Ok(Condition::Route(test, self.since(start)))
    }

    fn one_of<T: Copy>(&mut self, all: [T; 3], name: fn(T) -> &'static str) -> Result<T, Error> {
        let [a, b, c] = all.map(name);
        let found = all.into_iter().find(|&state| self.keyword(name(state)));
        found.ok_or_else(|| self.unexpected(&format!("`{a}`, `{b}` or `{c}`")))
    }

    /// After `in`.
    fn set_test(&mut self, subject: Subject, start: usize) -> Result<Condition, Error> {
        let at = self.offset();
        let name = self.eat(word).ok_or_else(|| self.unexpected("the name of a set"))?;
        Ok(Condition::InSet(subject, name.to_owned(), [self.since(at), self.since(start)]))
    }

    fn path_test(&mut self, part: PathPart, start: usize) -> Result<Condition, Error> {
        if self.keyword("in") {
            return self.set_test(Subject::Path(part), start);
        }
        let test = if self.keyword("neighbor-as") {
            RouteTest::PathHasNeighbor(part)
        } else {
            RouteTest::Path(part, self.value("an AS number", str::parse)?)
        };
        Ok(Condition::Route(test, self.since(start)))
    }

    fn prefix_test(&mut self, start: usize) -> Result<Condition, Error> {
        if self.keyword("in") {
            return self.set_test(Subject::Prefix, start);
        } else if self.keyword("within") {
            return self.set_test(Subject::Outer, start);
        }
        let at = self.offset();
        if let Some(text) = self.eat(recognize((word, bird_bounds))) {
            let range = text.parse().map_err(|why| Error::new(self.since(at), why))?;
            return Ok(Condition::Prefix(range, self.since(start)));
        }
        let prefix = self.value("a prefix, or `in` and a set", FromStr::from_str)?;
        let mut bound = |keyword| self.keyword(keyword).then(|| self.number(0, 128)).transpose();
        match PrefixRange::new(prefix, bound("ge")?, bound("le")?) {
            Ok(range) => Ok(Condition::Prefix(range, self.since(start))),
            Err(why) => Err(Error::new(self.since(start), why)),
        }
    }

    fn path_pattern(&mut self) -> Result<PathPattern, Error> {
        let start = self.offset();
        let source =
            self.eat(quoted).ok_or_else(|| self.unexpected("a pattern in double quotes"))?;
        let pattern = if *self.pattern_memory > MAX_PATTERN_MEMORY {
            Err(format!(
                "the path patterns need over {} MiB in a file, or {} MiB in a query",
                MAX_PATTERN_MEMORY >> 20,
                MAX_QUERY_PATTERN_MEMORY >> 20
            ))
        } else if source.contains("neighbor-as") {
            Err("a pattern cannot name `neighbor-as`: use `origin-as` or `path-has`".into())
        } else {
            PathPattern::new(source)
        };
        // A refused pattern took time to refuse, so it is charged too.
        *self.pattern_memory += pattern.as_ref().map_or(1 << 20, PathPattern::memory);
        pattern.map_err(|why| Error::new(self.since(start), why))
    }

    fn weight_test(&mut self, metric: Metric) -> Result<RouteTest, Error> {
        Ok(RouteTest::Weight(metric, self.comparison(|reader| reader.weight(metric))?))
    }

    fn comparison(
        &mut self,
        operand: impl FnOnce(&mut Self) -> Result<u32, Error>,
    ) -> Result<Comparison, Error> {
        let found = COMPARISONS.iter().find(|(symbol, _)| self.eat(tag(*symbol)).is_some());
        let (_, accepts) = found.ok_or_else(|| self.unexpected("one of < <= == != >= >"))?;
        Ok(Comparison { accepts, operand: operand(self)? })
    }
}

/// An address that means the same on every link, and that a neighbor can accept as a next hop.
fn next_hop(text: &str) -> Result<IpAddr, String> {
    let address: IpAddr =
        text.parse().map_err(|_| format!("`{}` is not an IPv4 or IPv6 address", Escaped(text)))?;
    let is_odd = match address {
        IpAddr::V4(address) => address.octets()[0] == 0 || address.is_broadcast(),
        IpAddr::V6(address) => address.is_unicast_link_local(),
    };
    if is_odd || address.is_unspecified() || address.is_multicast() || address.is_loopback() {
        return Err(format!("{address} cannot be set as a next hop"));
    }
    Ok(address)
}
