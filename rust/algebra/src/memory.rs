//! Asking for memory before it is needed, because a failed allocation aborts a Rust process.

const WORD: f64 = 8.0;
/// Requests smaller than this many bytes are not worth a system call.
const SMALL: f64 = 4e6;
/// Requests larger than this are also held against the machine's memory, since an operating system
/// that overcommits grants them and kills the process later.
const LARGE: f64 = 5e8;
/// A thread's stack, its allocator arena and the packing buffers of its matrix products.
pub(crate) const THREAD_WORDS: f64 = 2e7;
/// The packing buffers of the calling thread's matrix products.
const RESERVE: f64 = 6.4e7;

#[derive(Debug, Clone, Copy, PartialEq, thiserror::Error)]
#[error("the problem needs about {:.3} GB more memory than it holds, which is not available", .bytes / 1e9)]
pub struct OutOfMemory {
    pub bytes: f64,
}

/// Checks that `words` more floating-point numbers could be allocated now.
pub fn ensure(words: f64) -> Result<(), OutOfMemory> {
    let bytes = words * WORD;
    if bytes < SMALL {
        return Ok(());
    }
    let mut probe = Vec::<u8>::new();
    let granted = probe.try_reserve_exact((bytes + RESERVE) as usize).is_ok();
    // Without this the optimiser removes an allocation that nobody reads.
    std::hint::black_box(&mut probe);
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
