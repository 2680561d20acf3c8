//! Ending long work early, for a time limit or Ctrl-C.
//!
//! A long loop asks [`is_requested`], and if so leaves at once with a result that means nothing.
//! The answer then stays true until the watch ends, so whoever would use that result can tell.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

/// Says whether to stop. It is asked often, so it must be cheap.
pub type Watcher = Rc<dyn Fn() -> bool>;

thread_local! {
    static WATCHER: RefCell<Option<Watcher>> = const { RefCell::new(None) };
    static REQUESTED: Cell<bool> = const { Cell::new(false) };
}

/// Runs `job` under `watcher` alone: a solve inside a callback is not cut short by the outer one.
pub fn watch<R>(watcher: Option<Watcher>, job: impl FnOnce() -> R) -> R {
    let outer = (WATCHER.replace(watcher), REQUESTED.replace(false));
    let result = job();
    WATCHER.set(outer.0);
    REQUESTED.set(outer.1);
    result
}

/// Asks the watcher. Only the thread that began the watch has one.
pub fn is_requested() -> bool {
    if !REQUESTED.get() && WATCHER.with_borrow(Clone::clone).is_some_and(|watcher| watcher()) {
        REQUESTED.set(true);
    }
    REQUESTED.get()
}

/// Ends the work as if the watcher had asked.
pub fn request() {
    REQUESTED.set(true);
}

/// Whether some loop may have been cut short. This does not ask the watcher.
pub fn has_occurred() -> bool {
    REQUESTED.get()
}
