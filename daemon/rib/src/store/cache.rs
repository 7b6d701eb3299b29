//! Hints that bring memory into the processor's cache while other work goes on.
#![allow(unsafe_code)]

const LINE: usize = 64;

/// Begins to fetch a value, ready to be written.
#[inline]
pub(crate) fn prefetch<T: ?Sized>(value: &T) {
    fetch_lines(std::ptr::from_ref(value).addr(), size_of_val(value));
}

#[inline]
fn fetch_lines(start: usize, len: usize) {
    let mut offset = 0;
    while offset < len {
        fetch(start + offset);
        offset += LINE;
    }
    fetch(start + len.saturating_sub(1));
}

#[inline]
fn fetch(address: usize) {
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    let _ = address;
    // SAFETY: a hint reads and changes nothing, and never faults.
    #[cfg(target_arch = "x86_64")]
    unsafe {
        std::arch::asm!("prefetchw [{}]", in(reg) address, options(nomem, nostack, preserves_flags));
    }
    // SAFETY: as above.
    #[cfg(target_arch = "aarch64")]
    unsafe {
        std::arch::asm!("prfm pstl1keep, [{}]", in(reg) address, options(nomem, nostack, preserves_flags));
    }
}
