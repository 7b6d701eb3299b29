//! The numbers that name networks and routers.

use crate::text::{Escaped, ParseError, decimal};
use serde::{Deserialize, Serialize};
use std::{fmt, net::Ipv4Addr, num::NonZeroU32, str::FromStr};

/// An AS number. Never 0 (RFC 7607).
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Asn(NonZeroU32);

impl Asn {
    /// Whether it is set aside for private use (RFC 6996).
    pub fn is_private(self) -> bool {
        matches!(self.get(), 64_512..=65_534 | 4_200_000_000..=4_294_967_294)
    }

    /// Stands in for a four-byte number in a two-byte field (RFC 6793).
    pub const TRANS: Asn = Asn::new(23456).unwrap();

    /// `None` for 0.
    pub const fn new(number: u32) -> Option<Asn> {
        match NonZeroU32::new(number) {
            Some(number) => Some(Asn(number)),
            None => None,
        }
    }

    /// The plain number.
    pub const fn get(self) -> u32 {
        self.0.get()
    }

    pub(crate) fn narrow(self) -> u16 {
        u16::try_from(self.get()).unwrap_or(Asn::TRANS.get() as u16)
    }
}

impl fmt::Display for Asn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl FromStr for Asn {
    type Err = ParseError;

    /// `174` or `AS174`.
    fn from_str(text: &str) -> Result<Asn, ParseError> {
        let digits = text.strip_prefix("AS").or(text.strip_prefix("as")).unwrap_or(text);
        decimal(digits).and_then(Asn::new).ok_or_else(|| {
            ParseError(format!("`{}` is not an AS number from 1 to 4294967295", Escaped(text)))
        })
    }
}

/// A BGP identifier: four bytes, not all zero (RFC 6286), written like an IPv4 address.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RouterId(NonZeroU32);

impl RouterId {
    /// `None` for 0.
    pub fn new(number: u32) -> Option<RouterId> {
        NonZeroU32::new(number).map(RouterId)
    }

    /// The plain number.
    pub fn get(self) -> u32 {
        self.0.get()
    }
}

impl fmt::Display for RouterId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Ipv4Addr::from(self.get()).fmt(f)
    }
}

impl FromStr for RouterId {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<RouterId, ParseError> {
        text.parse::<Ipv4Addr>().ok().and_then(|a| RouterId::new(a.into())).ok_or_else(|| {
            ParseError(format!(
                "`{}` is not a router ID, which looks like an IPv4 address other than 0.0.0.0",
                Escaped(text)
            ))
        })
    }
}
