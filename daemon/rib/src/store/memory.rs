//! The allocator, which treats three sizes of block differently.
#![allow(unsafe_code)]

use mimalloc::MiMalloc;
use std::alloc::{GlobalAlloc, Layout, System};
use std::ptr::null_mut;

const LARGEST_SMALL: usize = 1024;
const LEAST_LARGE: usize = 256 << 10;
const HUGE_PAGE: usize = 2 << 20;
/// A shorter list would waste too much of itself in its last huge page.
const LEAST_HUGE_LIST: usize = 4 * HUGE_PAGE;
const SMALLEST_PAGE: usize = 4096;

struct Allocator;

#[global_allocator]
static ALLOCATOR: Allocator = Allocator;

enum Kind {
    /// Often made on one thread and freed on another, which mimalloc does without a lock.
    Small,
    /// The system's, because mimalloc would keep megabytes of them in reserve.
    Medium,
    /// A mapping of this length, which goes back to the kernel when it is freed.
    Large(usize),
}

impl Kind {
    #[inline]
    fn of(size: usize, align: usize) -> Kind {
        match size {
            ..=LARGEST_SMALL => Kind::Small,
            _ if align > SMALLEST_PAGE => Kind::Medium,
            HUGE_PAGE.. => Kind::Large(size.next_multiple_of(HUGE_PAGE)),
            LEAST_LARGE.. => Kind::Large(size),
            _ => Kind::Medium,
        }
    }
}

fn map(len: usize) -> *mut libc::c_void {
    let access = libc::PROT_READ | libc::PROT_WRITE;
    let kind = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
    // SAFETY: a new anonymous mapping overlaps nothing.
    unsafe { libc::mmap(null_mut(), len, access, kind, -1, 0) }
}

/// The block for a mapping, with huge pages if it is long enough. Tables are read at random, and with
/// small pages most of that time goes to page tables.
fn block_of(mapping: *mut libc::c_void, len: usize, least_huge: usize) -> *mut u8 {
    if mapping == libc::MAP_FAILED {
        return null_mut();
    }
    if len >= least_huge {
        // SAFETY: it is only advice, and changes no contents. Without huge pages it fails.
        unsafe { libc::madvise(mapping, len, libc::MADV_HUGEPAGE) };
    }
    mapping.cast()
}

// SAFETY: a block's layout alone decides its kind, so each is resized and freed by whoever made it.
// A mapping is zeroed, aligned to a page and long enough.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the layout is the caller's.
        unsafe {
            match Kind::of(layout.size(), layout.align()) {
                Kind::Small => MiMalloc.alloc(layout),
                Kind::Medium => System.alloc(layout),
                Kind::Large(len) => block_of(map(len), len, LEAST_HUGE_LIST),
            }
        }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the layout is the caller's.
        unsafe {
            match Kind::of(layout.size(), layout.align()) {
                Kind::Small => MiMalloc.alloc_zeroed(layout),
                Kind::Medium => System.alloc_zeroed(layout),
                // That is an index, which will use all of it.
                Kind::Large(len) => block_of(map(len), len, HUGE_PAGE),
            }
        }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller had the block from us with this layout.
        unsafe {
            match Kind::of(layout.size(), layout.align()) {
                Kind::Small => MiMalloc.dealloc(block, layout),
                Kind::Medium => System.dealloc(block, layout),
                Kind::Large(len) => _ = libc::munmap(block.cast(), len),
            }
        }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller had the block from us with this layout, and vouches for the new size.
        unsafe {
            match [layout.size(), size].map(|size| Kind::of(size, layout.align())) {
                [Kind::Small, Kind::Small] => MiMalloc.realloc(block, layout, size),
                [Kind::Medium, Kind::Medium] => System.realloc(block, layout, size),
                [Kind::Large(old), Kind::Large(new)] => {
                    let mapping = libc::mremap(block.cast(), old, new, libc::MREMAP_MAYMOVE);
                    block_of(mapping, new, LEAST_HUGE_LIST)
                }
                _ => {
                    let moved = self.alloc(Layout::from_size_align_unchecked(size, layout.align()));
                    if !moved.is_null() {
                        moved.copy_from_nonoverlapping(block, size.min(layout.size()));
                        self.dealloc(block, layout);
                    }
                    moved
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_block_keeps_its_contents_as_it_grows_and_shrinks_through_every_kind() {
        let mut numbers = Vec::new();
        (0..3_000_000u32).for_each(|n| numbers.push(n));
        for len in [3_000_000, 600_000, 100_001, 1000, 500, 100, 10] {
            numbers.truncate(len);
            numbers.shrink_to_fit();
            assert!(numbers.iter().copied().eq(0..len as u32));
        }
        for len in [100, 100_000, 300_001, 5 << 20] {
            assert!(std::hint::black_box(vec![0u8; len]).iter().all(|&byte| byte == 0));
        }
    }
}
