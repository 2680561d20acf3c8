//! How many threads the large kernels use.
//!
//! Only a kernel moves to the pool. The solve itself stays on the caller's thread, where callbacks
//! and signal handlers expect to run.

use std::cell::{Cell, RefCell};
use std::num::NonZeroUsize;
use std::rc::Rc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, OnceLock};
use std::time::{Duration, Instant};

use faer::linalg::matmul::matmul;
use faer::{Accum, Mat, Par};
use rayon::{ThreadPool, ThreadPoolBuilder};

use crate::{interrupt, memory, placement};

/// Multiplications below which waking other threads costs more than they save.
const PARALLEL_WORK: f64 = 8e6;
/// The same for [`share`], whose caller does not wait for them to wake.
pub(crate) const SHARED_WORK: f64 = 1.5e6;
/// How long the caller waits for the others before it sleeps, since waking takes time too.
const AWAKE: Duration = Duration::from_micros(500);

thread_local! {
    static LIMIT: Cell<usize> = const { Cell::new(1) };
    /// The pool and the process that made it: a forked child inherits it without its threads.
    static POOL: RefCell<Option<(u32, Rc<ThreadPool>)>> = const { RefCell::new(None) };
}

/// Runs `job` with kernels allowed `limit` threads, or every core for `None`.
pub fn with_limit<R>(limit: Option<usize>, job: impl FnOnce() -> R) -> R {
    static CORES: OnceLock<usize> = OnceLock::new();
    let cores = *CORES.get_or_init(|| std::thread::available_parallelism().map_or(1, Into::into));
    let outer = LIMIT.replace(limit.map_or(cores, |limit| limit.clamp(1, cores)));
    let result = job();
    LIMIT.set(outer);
    result
}

/// Runs a kernel of about `work` multiplications, on the pool if that pays.
pub(crate) fn run<R: Send>(work: f64, kernel: impl FnOnce(Par) -> R + Send) -> R {
    let limit = LIMIT.get();
    if limit > 1
        && work >= PARALLEL_WORK
        && let (Some(pool), Some(count)) = (pool(limit), NonZeroUsize::new(limit))
    {
        return pool.install(|| kernel(Par::Rayon(count)));
    }
    kernel(Par::Seq)
}

/// Runs `job(index, chunk)` on consecutive chunks of `items`, on the pool if `work` warrants it.
pub fn for_chunks<T: Send>(
    work: f64,
    items: &mut [T],
    chunk: usize,
    job: impl Fn(usize, &mut [T]) + Sync + Send,
) {
    let chunks = items.chunks_mut(chunk.max(1)).enumerate();
    distribute(work, chunks, |(k, items)| job(k, items), || false);
}

/// How many threads [`share`] would use.
pub fn sharers(work: f64) -> usize {
    if work >= SHARED_WORK { LIMIT.get() } else { 1 }
}

/// Runs `job` on each of `items`, which take about `work` multiplications in all. An interruption
/// can leave the later items undone.
pub fn share<T>(work: f64, items: impl Iterator<Item = T> + Send, job: impl Fn(T) + Sync) {
    distribute(work, items, job, interrupt::is_requested);
}

/// The caller's thread takes its turn with the pool's, so no time is lost while they wake.
pub(crate) fn distribute<T>(
    work: f64,
    items: impl Iterator<Item = T> + Send,
    job: impl Fn(T) + Sync,
    must_stop: fn() -> bool,
) {
    let count = sharers(work);
    let Some(pool) = (count > 1).then(|| pool(count)).flatten() else {
        return items.take_while(|_| !must_stop()).for_each(job);
    };
    let queue = Mutex::new(Some(items));
    let next = || {
        let must_stop = must_stop();
        let mut queue = queue.lock().ok()?;
        queue.take_if(|_| must_stop);
        queue.as_mut()?.next()
    };
    let take_turns = || with_limit(Some(1), || std::iter::from_fn(next).for_each(&job));
    let (taken, busy) = (placement::core(), AtomicUsize::new(count - 1));
    let help = || {
        placement::leave(taken);
        take_turns();
        busy.fetch_sub(1, Relaxed);
    };
    pool.in_place_scope(|scope| {
        (1..count).for_each(|_| scope.spawn(|_| help()));
        // A helper that was put on this core can then leave it at once.
        std::thread::yield_now();
        take_turns();
        let finished = Instant::now();
        while busy.load(Relaxed) > 0 && finished.elapsed() < AWAKE {
            std::thread::yield_now();
        }
    });
}

/// `None` when threads cannot be had, as under a tight memory cap.
fn pool(threads: usize) -> Option<Rc<ThreadPool>> {
    POOL.with_borrow_mut(|slot| {
        let process = std::process::id();
        match slot.take() {
            Some(inherited) if inherited.0 != process => std::mem::forget(inherited),
            Some(kept) if kept.1.current_num_threads() == threads => *slot = Some(kept),
            _ => {}
        }
        if slot.is_none() {
            memory::ensure_threads(threads).ok()?;
            let pool = ThreadPoolBuilder::new().num_threads(threads).build().ok()?;
            pool.broadcast(|_| claim_buffer());
            *slot = Some((process, Rc::new(pool)));
        }
        slot.as_ref().map(|(_, pool)| pool.clone())
    })
}

/// Makes a pool thread allocate its packing buffer now, so that later checks see it as held.
fn claim_buffer() {
    let (square, mut product) = (Mat::<f64>::zeros(48, 48), Mat::<f64>::zeros(48, 48));
    let (a, b) = (square.as_ref(), square.transpose());
    matmul(product.as_mut(), Accum::Replace, a, b, 1.0, Par::Seq);
}
