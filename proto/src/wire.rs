//! Big-endian fields, as nom parsers whose only error is "too short".

pub(crate) type Parsed<'a, T> = nom::IResult<&'a [u8], T, ()>;

#[inline]
fn array<const N: usize>(input: &[u8]) -> Parsed<'_, [u8; N]> {
    input.split_first_chunk().map(|(&bytes, rest)| (rest, bytes)).ok_or(nom::Err::Error(()))
}

#[inline]
pub(crate) fn u8(input: &[u8]) -> Parsed<'_, u8> {
    array(input).map(|(rest, [byte])| (rest, byte))
}

#[inline]
pub(crate) fn u16(input: &[u8]) -> Parsed<'_, u16> {
    array(input).map(|(rest, bytes)| (rest, u16::from_be_bytes(bytes)))
}

#[inline]
pub(crate) fn u32(input: &[u8]) -> Parsed<'_, u32> {
    array(input).map(|(rest, bytes)| (rest, u32::from_be_bytes(bytes)))
}

#[inline]
pub(crate) fn take(input: &[u8], len: usize) -> Parsed<'_, &[u8]> {
    input.split_at_checked(len).map(|(taken, rest)| (rest, taken)).ok_or(nom::Err::Error(()))
}

/// Bytes behind a length of two bytes if `wide`, or else one.
#[inline]
pub(crate) fn counted(input: &[u8], wide: bool) -> Parsed<'_, &[u8]> {
    let (input, len) = if wide { u16(input)? } else { u8(input).map(|(i, n)| (i, n.into()))? };
    take(input, len.into())
}

/// Appends what `body` writes, behind its two-byte length.
pub(crate) fn put_counted(out: &mut Vec<u8>, body: impl FnOnce(&mut Vec<u8>)) {
    let at = out.len();
    out.extend([0, 0]);
    body(out);
    let len = (out.len() - at - 2) as u16;
    out[at..at + 2].copy_from_slice(&len.to_be_bytes());
}
