//! From one TOML value to one typed value. Each error says what is wanted.

use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::{fmt::Display, str::FromStr, time::Duration};
use steadyd_proto::{Asn, Escaped};
use toml::de::DeValue;

pub(crate) type Converted<T> = Result<T, String>;

pub(crate) fn mismatch(wanted: &str, found: &DeValue) -> String {
    let article = if found.type_str().starts_with(['a', 'i']) { "an" } else { "a" };
    format!("expected {wanted}, found {article} {}", found.type_str())
}

pub(crate) fn boolean(value: &DeValue) -> Converted<bool> {
    value.as_bool().ok_or_else(|| mismatch("true or false, without quotes", value))
}

pub(crate) fn text<'a>(value: &'a DeValue) -> Converted<&'a str> {
    value.as_str().ok_or_else(|| mismatch("text in quotes", value))
}

pub(crate) fn parsed<T: FromStr<Err: Display>>(value: &DeValue) -> Converted<T> {
    text(value)?.trim().parse().map_err(|error: T::Err| error.to_string())
}

pub(crate) fn integer(value: &DeValue, min: u64, max: u64) -> Converted<u64> {
    let wanted = || format!("a whole number from {min} to {max}");
    let digits = value.as_integer().ok_or_else(|| mismatch(&wanted(), value))?;
    let number = u64::from_str_radix(digits.as_str(), digits.radix()).ok();
    number.filter(|n| (min..=max).contains(n)).ok_or_else(|| format!("expected {}", wanted()))
}

fn asn_text(text: &str) -> Converted<Asn> {
    text.trim().parse().map_err(|error| format!("{error}"))
}

pub(crate) fn asn(value: &DeValue) -> Converted<Asn> {
    let asn = match value {
        DeValue::String(text) => asn_text(text)?,
        _ => asn_text(&integer(value, 1, u32::MAX.into())?.to_string())?,
    };
    if asn == Asn::TRANS {
        return Err("AS 23456 only stands in for four-byte AS numbers: use the real one".into());
    }
    Ok(asn)
}

pub(crate) fn asn_range(value: &DeValue) -> Converted<RangeInclusive<Asn>> {
    let Some((low, high)) = value.as_str().and_then(|text| text.split_once('-')) else {
        return asn(value).map(|asn| asn..=asn);
    };
    match (asn_text(low)?, asn_text(high)?) {
        (low, high) if low <= high => Ok(low..=high),
        (low, high) => Err(format!("this range runs backwards: write \"{high}-{low}\"")),
    }
}

pub(crate) fn address_text(text: &str) -> Converted<IpAddr> {
    let text = text.trim();
    text.parse().map(|address: IpAddr| address.to_canonical()).map_err(|_| {
        let hint = if text.contains('/') { ": leave out the length" } else { "" };
        format!("`{}` is not an IPv4 or IPv6 address{hint}", Escaped(text))
    })
}

pub(crate) fn address(value: &DeValue) -> Converted<IpAddr> {
    address_text(text(value)?)
}

pub(crate) fn socket_address(value: &DeValue) -> Converted<SocketAddr> {
    let wanted = "expected an address and a port, such as \"127.0.0.1:9179\" or \"[::]:9179\"";
    parsed(value).map_err(|_| wanted.into())
}

/// Seconds, or numbers with ever smaller units, as in `1m30s`.
fn time_text(text: &str) -> Option<Duration> {
    const UNITS: [(&str, f64); 6] =
        [("ms", 1e-3), ("s", 1.0), ("m", 60.0), ("min", 60.0), ("h", 3600.0), ("d", 86400.0)];
    let time = |number: &str, unit: f64| {
        Duration::try_from_secs_f64(number.trim().parse::<f64>().ok()? * unit).ok()
    };
    if !text.contains(char::is_alphabetic) {
        return time(text, 1.0);
    }
    let mut total = Duration::ZERO;
    let mut last_unit = f64::INFINITY;
    let mut rest = text.trim();
    while !rest.is_empty() {
        let (number, after) = rest.split_at(rest.find(char::is_alphabetic)?);
        let name;
        (name, rest) =
            after.split_at(after.find(|c: char| !c.is_alphabetic()).unwrap_or(after.len()));
        last_unit = UNITS.iter().find(|&&(known, unit)| known == name && unit < last_unit)?.1;
        total = total.checked_add(time(number, last_unit)?)?;
    }
    Some(total)
}

/// Whole seconds, or text.
pub(crate) fn duration(value: &DeValue, allowed: RangeInclusive<Duration>) -> Converted<Duration> {
    let time = match value {
        DeValue::String(text) => time_text(text),
        _ => integer(value, 0, u32::MAX.into()).ok().map(Duration::from_secs),
    };
    time.filter(|time| allowed.contains(time)).ok_or_else(|| {
        let (min, max) = allowed.into_inner();
        let short = if min <= Duration::from_millis(500) { "500ms" } else { "30s" };
        format!(
            "expected a time {}, in seconds or like \"{short}\" or \"2m\"",
            time_range(min, max)
        )
    })
}

pub(crate) fn time_range(min: Duration, max: Duration) -> String {
    if min.is_zero() { format!("from 0 to {max:?}") } else { format!("from {min:?} to {max:?}") }
}

/// Whether it is the first of two words.
pub(crate) fn one_of(found: &DeValue, yes: &str, no: &str) -> Converted<bool> {
    found
        .as_str()
        .filter(|word| [yes, no].contains(word))
        .map(|word| word == yes)
        .ok_or(format!("expected \"{yes}\" or \"{no}\""))
}

/// The one of these that it names.
pub(crate) fn named<T: Copy>(
    found: &DeValue,
    all: &[T],
    name: fn(T) -> &'static str,
) -> Converted<T> {
    all.iter().copied().find(|&one| found.as_str().map(str::trim) == Some(name(one))).ok_or_else(
        || {
            let names: Vec<_> = all.iter().map(|&one| format!("\"{}\"", name(one))).collect();
            format!("expected one of {}", names.join(", "))
        },
    )
}
