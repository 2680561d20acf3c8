//! Keeping a helper thread off the core of the thread that woke it.
//!
//! After an idle spell Linux may wake it there, to spare the other cores, and part the two only when
//! a short solve is already over.

/// The core that the calling thread is on, where that can be known.
pub(crate) fn core() -> Option<usize> {
    #[cfg(target_os = "linux")]
    // SAFETY: it takes no arguments.
    return usize::try_from(unsafe { libc::sched_getcpu() }).ok();
    #[cfg(not(target_os = "linux"))]
    None
}

/// Moves the calling thread off that core, if it is there. It may run wherever it could before.
pub(crate) fn leave(taken: Option<usize>) {
    #[cfg(target_os = "linux")]
    if let Some(taken) = taken.filter(|&k| Some(k) == core() && k < libc::CPU_SETSIZE as usize) {
        // SAFETY: a set of cores is plain bits, and each call is given its size.
        unsafe {
            let (mut allowed, size) = (std::mem::zeroed(), size_of::<libc::cpu_set_t>());
            if libc::sched_getaffinity(0, size, &mut allowed) == 0 {
                let mut others = allowed;
                libc::CPU_CLR(taken, &mut others);
                libc::sched_setaffinity(0, size, &others);
                libc::sched_setaffinity(0, size, &allowed);
            }
        }
    }
    #[cfg(not(target_os = "linux"))]
    let _ = taken;
}
