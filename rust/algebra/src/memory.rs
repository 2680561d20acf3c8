//! Asking for memory before it is needed, because a failed allocation aborts a Rust process.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::sync::OnceLock;

const WORD: f64 = 8.0;
/// Requests smaller than this many bytes are not worth a system call.
const SMALL: f64 = 5e4;
/// Requests larger than this are also held against the machine's memory, since an operating system
/// that overcommits grants them and kills the process later.
const LARGE: f64 = 5e8;
/// Every request leaves this much over for the small allocations around it.
const RESERVE: f64 = 8e6;
/// A new thread's stack and allocator arena, in bytes.
const THREAD: f64 = 1.4e8;

thread_local! {
    static HAS_PROBED: Cell<bool> = const { Cell::new(false) };
}

#[derive(Debug, Clone, Copy, PartialEq, thiserror::Error)]
#[error("the problem needs about {:.0} MB more memory than it holds, which is not available", (.bytes + RESERVE) / 1e6)]
pub struct OutOfMemory {
    pub bytes: f64,
}

/// Checks that `words` more floating-point numbers could be allocated now, and a packing buffer.
pub fn ensure(words: f64) -> Result<(), OutOfMemory> {
    if words * WORD < SMALL && HAS_PROBED.get() {
        return Ok(());
    }
    ensure_afresh(words)
}

/// As `ensure`, however small the request: others may have spent the reserve since the last one.
pub fn ensure_afresh(words: f64) -> Result<(), OutOfMemory> {
    probe(words * WORD + packing_buffer())?;
    HAS_PROBED.set(true);
    Ok(())
}

/// Checks that there is room for this many more threads.
pub(crate) fn ensure_threads(count: usize) -> Result<(), OutOfMemory> {
    probe(count as f64 * (THREAD + packing_buffer()))
}

/// A thread's first matrix product allocates a packing buffer of twice the largest cache.
fn packing_buffer() -> f64 {
    static BYTES: OnceLock<f64> = OnceLock::new();
    *BYTES.get_or_init(|| {
        let cache = std::fs::read_to_string("/sys/devices/system/cpu/cpu0/cache/index3/size")
            .unwrap_or_default();
        2.0 * 1024.0 * cache.trim().trim_end_matches('K').parse().unwrap_or(65536.0)
    })
}

fn probe(bytes: f64) -> Result<(), OutOfMemory> {
    // The system's own allocator, since a probe that nobody writes to needs no huge pages.
    let granted = Layout::array::<u8>((bytes + RESERVE) as usize).is_ok_and(|layout| {
        // SAFETY: the size is not zero, and the block is freed with the layout that it was made with.
        // Without the hint the optimiser removes an allocation that nobody reads.
        let block = std::hint::black_box(unsafe { System.alloc(layout) });
        (!block.is_null()).then(|| unsafe { System.dealloc(block, layout) }).is_some()
    });
    if granted && (bytes < LARGE || bytes <= physical()) {
        Ok(())
    } else {
        Err(OutOfMemory { bytes })
    }
}

/// The memory that Linux and the process's control group could supply; unlimited elsewhere.
fn physical() -> f64 {
    let number = |path: &str, label: &str| -> Option<f64> {
        let text = std::fs::read_to_string(path).ok()?;
        text.lines()
            .find_map(|line| line.strip_prefix(label))?
            .split_whitespace()
            .next()?
            .parse()
            .ok()
    };
    let swap = number("/proc/meminfo", "SwapFree:").unwrap_or(0.0);
    let machine = number("/proc/meminfo", "MemAvailable:").map(|free| (free + swap) * 1024.0);
    [machine, number("/sys/fs/cgroup/memory.max", "")]
        .into_iter()
        .flatten()
        .fold(f64::INFINITY, f64::min)
}
