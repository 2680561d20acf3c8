//! An allocator that asks Linux for huge pages under large arrays, as NumPy does.
//!
//! Each large vector is fresh memory, and without them a fault on every 4 kB is a third of a large
//! sparse solve.

use std::alloc::{GlobalAlloc, Layout, System};

/// Smaller blocks hold too few whole huge pages to be worth a system call.
#[cfg(target_os = "linux")]
const LARGE: usize = 4 << 20;

/// The system's allocator, with that advice. A program opts in by `#[global_allocator]`.
#[non_exhaustive]
pub struct HugePages;

impl HugePages {
    pub const ALLOCATOR: Self = Self;
}

/// Zeros of which much will never be written, as in one triangle of a matrix. Small pages leave
/// that part without memory.
pub(crate) fn sparse_zeros<T: Clone + Default>(length: usize) -> Vec<T> {
    let mut zeros = vec![T::default(); length];
    advise(zeros.as_mut_ptr().cast(), size_of::<T>() * length, false);
    zeros
}

#[inline]
fn advised(block: *mut u8, size: usize) -> *mut u8 {
    advise(block, size, true);
    block
}

#[inline]
fn advise(block: *mut u8, size: usize, is_huge: bool) {
    #[cfg(target_os = "linux")]
    if size >= LARGE && !block.is_null() {
        // SAFETY: it takes no pointer. On ARM a page may have 16 or 64 kB.
        let page = unsafe { libc::sysconf(libc::_SC_PAGESIZE) };
        // The advice covers the allocator's whole mapping, or that would be split and could not grow.
        let before = block.addr() % page.max(1) as usize;
        let advice = if is_huge { libc::MADV_HUGEPAGE } else { libc::MADV_NOHUGEPAGE };
        // SAFETY: it changes no byte, and a failure changes nothing at all.
        unsafe { libc::madvise(block.wrapping_sub(before).cast(), size + before, advice) };
    }
    let _ = (block, size, is_huge);
}

// SAFETY: every call goes to the system's allocator as it came.
unsafe impl GlobalAlloc for HugePages {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        advised(unsafe { System.alloc(layout) }, layout.size())
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        advised(unsafe { System.alloc_zeroed(layout) }, layout.size())
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        advised(unsafe { System.realloc(block, layout, size) }, size)
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        unsafe { System.dealloc(block, layout) }
    }
}
