//! What ends a solve from outside its loop: the time limit, Ctrl-C, or an error met where none can
//! be returned.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use conewton_algebra::interrupt;

use super::error::Error;

/// Asked often during a solve, inside its kernels too. An error ends the solve with that error.
pub type Poll = Arc<dyn Fn() -> Result<(), Error> + Send + Sync>;

thread_local! {
    static FAILURE: RefCell<Option<Error>> = const { RefCell::new(None) };
}

/// In place of a call of a function, once the solve is to end.
#[derive(Debug, thiserror::Error)]
#[error("the solve was interrupted")]
struct Interrupted;

/// Runs `job` until the deadline. An error of the poll, or one given to [`fail`], takes the place
/// of whatever it returns.
pub(crate) fn watched<R>(
    deadline: Option<Instant>,
    poll: Option<Poll>,
    job: impl FnOnce() -> Result<R, Error>,
) -> Result<R, Error> {
    let watcher = move || {
        poll.iter().filter_map(|poll| poll().err()).for_each(fail);
        deadline.is_some_and(|deadline| Instant::now() >= deadline)
    };
    let outer = FAILURE.take();
    let outcome = interrupt::watch(Some(Rc::new(watcher)), job);
    FAILURE.replace(outer).map_or(outcome, Err)
}

/// Ends the solve with this error, from a place that cannot return one.
pub(crate) fn fail(error: Error) {
    FAILURE.with_borrow_mut(|failure| _ = failure.get_or_insert(error));
    interrupt::request();
}

/// Comes before each call of a function, since one step may make thousands.
pub(crate) fn permit_call() -> Result<(), Error> {
    if interrupt::is_requested() { Err(Error::Callback(Box::new(Interrupted))) } else { Ok(()) }
}

pub(crate) fn is_interruption(error: &Error) -> bool {
    matches!(error, Error::Callback(cause) if cause.is::<Interrupted>())
}
