//! AS paths, free of the wire's segment boundaries and number widths.

use crate::Asn;
use crate::wire;
use smallvec::SmallVec;
use std::fmt;

const SET: u8 = 1;
const SEQUENCE: u8 = 2;
const CONFED_SEQUENCE: u8 = 3;
const CONFED_SET: u8 = 4;
const MAX_SEGMENT: usize = 255;

/// The ASes that a route has crossed, nearest first. Compares number by number.
///
/// One flat list, in which a 0 opens and closes each AS_SET.
#[derive(Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct AsPath(SmallVec<[u32; 6]>);

/// A path is mostly copied in order to grow by one.
impl Clone for AsPath {
    #[inline]
    fn clone(&self) -> AsPath {
        let mut copy = SmallVec::with_capacity(self.0.len() + usize::from(self.0.spilled()));
        copy.extend_from_slice(&self.0);
        AsPath(copy)
    }
}

/// One step of a path. A set counts as one (RFC 4271, 9.1.2.2).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Hop<'a> {
    /// One AS.
    As(u32),
    /// The ASes behind an aggregate, in no order.
    Set(&'a [u32]),
}

impl AsPath {
    /// Each step, nearest first.
    pub fn hops(&self) -> impl Iterator<Item = Hop<'_>> {
        self.segments().flat_map(|(kind, numbers)| {
            let (set, sequence) =
                if kind == SET { (Some(Hop::Set(numbers)), &[][..]) } else { (None, numbers) };
            set.into_iter().chain(sequence.iter().map(|&n| Hop::As(n)))
        })
    }

    /// The flat list, which compares as the path does.
    #[doc(hidden)]
    #[inline]
    pub fn numbers(&self) -> &[u32] {
        &self.0
    }

    #[inline]
    pub(crate) fn from_numbers(numbers: &[u32]) -> AsPath {
        AsPath(SmallVec::from_slice(numbers))
    }

    fn segments(&self) -> impl Iterator<Item = (u8, &[u32])> {
        let kinds = [SEQUENCE, SET].into_iter().cycle();
        kinds.zip(self.0.split(|&n| n == 0)).filter(|(_, numbers)| !numbers.is_empty())
    }

    /// The number of steps, repeats included.
    #[inline]
    pub fn len(&self) -> usize {
        if self.has_set() { self.hops().count() } else { self.0.len() }
    }

    /// Whether the route is still in the AS where it began.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether it holds an AS_SET.
    #[inline]
    pub fn has_set(&self) -> bool {
        self.0.contains(&0)
    }

    /// Every AS in it, sets included.
    pub fn asns(&self) -> impl Iterator<Item = Asn> {
        self.0.iter().filter_map(|&n| Asn::new(n))
    }

    /// Whether the AS is anywhere in it.
    #[inline]
    pub fn contains(&self, asn: Asn) -> bool {
        self.0.contains(&asn.get())
    }

    /// The nearest AS, unless the path is empty or starts with a set.
    #[inline]
    pub fn first(&self) -> Option<Asn> {
        Asn::new(*self.0.first()?)
    }

    /// The AS where the route began, unless the path is empty or ends with a set.
    pub fn origin(&self) -> Option<Asn> {
        Asn::new(*self.0.last()?)
    }

    /// Puts `asn` in front, `times` times.
    pub fn prepend(&mut self, asn: Asn, times: usize) {
        let len = self.0.len();
        self.0.resize(len + times, asn.get());
        self.0.copy_within(..len, times);
        self.0[..times].fill(asn.get());
    }

    /// Removes the ASes that fail the test, and any set that this empties.
    pub fn retain(&mut self, keep: impl Fn(Asn) -> bool) {
        let keep = |number: &u32| Asn::new(*number).is_some_and(&keep);
        let mut kept = AsPath::default();
        for hop in self.hops() {
            match hop {
                Hop::As(number) if keep(&number) => kept.push(hop),
                Hop::Set(numbers) if numbers.iter().any(keep) => {
                    kept.push(Hop::Set(&numbers.iter().copied().filter(keep).collect::<Vec<_>>()));
                }
                _ => {}
            }
        }
        *self = kept;
    }

    fn push(&mut self, hop: Hop<'_>) {
        match hop {
            Hop::As(number) => self.0.push(number),
            Hop::Set(numbers) => {
                self.0.push(0);
                self.0.extend_from_slice(numbers);
                self.0.push(0);
            }
        }
    }

    pub(crate) fn needs_four_bytes(&self) -> bool {
        self.0.iter().any(|&n| n > 0xffff)
    }

    /// Restores the numbers that two-byte speakers replaced with AS_TRANS (RFC 6793, 4.2.3).
    pub(crate) fn merge(&mut self, as4_path: &AsPath) {
        if let Some(added_since) = self.len().checked_sub(as4_path.len()) {
            let mut merged = AsPath::default();
            self.hops().take(added_since).chain(as4_path.hops()).for_each(|hop| merged.push(hop));
            *self = merged;
        }
    }

    #[inline]
    pub(crate) fn encode(&self, four_byte: bool, out: &mut Vec<u8>) {
        if four_byte && (1..=MAX_SEGMENT).contains(&self.0.len()) && !self.has_set() {
            out.extend_from_slice(&[SEQUENCE, self.0.len() as u8]);
            return self.0.iter().for_each(|number| out.extend_from_slice(&number.to_be_bytes()));
        }
        for (kind, numbers) in self.segments() {
            for chunk in numbers.rchunks(MAX_SEGMENT).rev() {
                out.extend([kind, chunk.len() as u8]);
                for asn in chunk.iter().filter_map(|&n| Asn::new(n)) {
                    if four_byte {
                        out.extend(asn.get().to_be_bytes());
                    } else {
                        out.extend(asn.narrow().to_be_bytes());
                    }
                }
            }
        }
    }

    /// Confederation segments make an AS_PATH malformed, since we are in no confederation
    /// (RFC 5065, 5), but are only skipped in an AS4_PATH (RFC 6793, 6).
    pub(crate) fn decode(
        mut input: &[u8],
        four_byte: bool,
        skip_confederations: bool,
    ) -> Result<AsPath, &'static str> {
        let width = if four_byte { 4 } else { 2 };
        let mut path = AsPath::default();
        while let [kind, count, rest @ ..] = input {
            let (rest, numbers) = wire::take(rest, usize::from(*count) * width)
                .map_err(|_| "has a segment that runs past its end")?;
            input = rest;
            match *kind {
                _ if *count == 0 => return Err("has an empty segment"),
                SET => path.0.push(0),
                SEQUENCE => {}
                CONFED_SEQUENCE | CONFED_SET if skip_confederations => continue,
                CONFED_SEQUENCE | CONFED_SET => return Err("has a confederation segment"),
                _ => return Err("has a segment of unknown type"),
            }
            path.0.reserve_exact(usize::from(*count));
            for bytes in numbers.chunks_exact(width) {
                match bytes.iter().fold(0, |n, &b| n << 8 | u32::from(b)) {
                    0 => return Err("holds AS 0"),
                    number => path.0.push(number),
                }
            }
            if *kind == SET {
                path.0.push(0);
            }
        }
        if input.is_empty() { Ok(path) } else { Err("has a stray byte at its end") }
    }
}

impl FromIterator<Asn> for AsPath {
    fn from_iter<I: IntoIterator<Item = Asn>>(asns: I) -> AsPath {
        AsPath(asns.into_iter().map(Asn::get).collect())
    }
}

impl AsPath {
    /// The path of these steps, nearest first. AS 0 and empty sets are left out.
    pub fn from_hops<'a>(hops: impl IntoIterator<Item = Hop<'a>>) -> AsPath {
        let mut path = AsPath::default();
        for hop in hops {
            match hop {
                Hop::As(0) => {}
                Hop::As(_) => path.push(hop),
                Hop::Set(numbers) => {
                    let members: Vec<u32> = numbers.iter().copied().filter(|&n| n != 0).collect();
                    if !members.is_empty() {
                        path.push(Hop::Set(&members));
                    }
                }
            }
        }
        path
    }
}

/// `65001 65002 {65003,65004}`: the text that path patterns match.
impl fmt::Display for AsPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, hop) in self.hops().enumerate() {
            if index > 0 {
                f.write_str(" ")?;
            }
            match hop {
                Hop::As(number) => f.write_str(itoa::Buffer::new().format(number))?,
                Hop::Set(numbers) => {
                    let numbers: Vec<String> = numbers.iter().map(u32::to_string).collect();
                    write!(f, "{{{}}}", numbers.join(","))?;
                }
            }
        }
        Ok(())
    }
}

impl fmt::Debug for AsPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "[{self}]")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn path(numbers: &[u32]) -> AsPath {
        numbers.iter().map(|&n| Asn::new(n).unwrap()).collect()
    }

    #[test]
    fn a_set_counts_once_and_hides_the_origin() {
        let wire = [2, 1, 0, 7, 1, 2, 0, 8, 0, 9, 1, 1, 0, 5];
        let decoded = AsPath::decode(&wire, false, false).unwrap();
        assert_eq!(decoded.to_string(), "7 {8,9} {5}");
        assert_eq!((decoded.len(), decoded.origin()), (3, None));
        let mut again = Vec::new();
        decoded.encode(false, &mut again);
        assert_eq!(again, wire);
    }

    #[test]
    fn as4_path_replaces_the_tail_unless_it_is_longer() {
        let mut old = path(&[7, 23456, 9]);
        old.merge(&path(&[70000, 9]));
        assert_eq!(old, path(&[7, 70000, 9]));
        old.merge(&path(&[1, 2, 3, 4]));
        assert_eq!(old, path(&[7, 70000, 9]));
    }

    #[test]
    fn malformed_segments_are_named() {
        let error = |wire: &[u8]| AsPath::decode(wire, false, false).unwrap_err();
        assert!(error(&[2, 0]).contains("empty"));
        assert!(error(&[2, 1, 0, 0]).contains("AS 0"));
        assert!(error(&[2, 2, 0, 1]).contains("past its end"));
        assert!(error(&[3, 1, 0, 1]).contains("confederation"));
        assert!(error(&[2, 1, 0, 1, 2]).contains("stray"));
    }
}
