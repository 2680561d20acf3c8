//! One problem solved for many sets of data, by a copy of its solver on each thread.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread;

use conewton::{Error, Poll, threads};
use conewton_algebra::interrupt;

use crate::solver::Solver;

/// In place of the results that another thread's error has made needless.
#[derive(Debug, thiserror::Error)]
#[error("the batch has ended")]
struct Ended;

/// Each thread takes the same members every time, so that a run can be repeated to the last bit.
pub struct Batch {
    given: Solver,
    workers: Vec<Solver>,
    cores: usize,
}

/// One member's turn on a worker.
#[non_exhaustive]
pub struct Turn<'a> {
    pub solver: &'a mut Solver,
    pub member: usize,
    /// Whether the worker has had no other member of this run, and so lacks what all of them share.
    pub is_first: bool,
    /// The threads that this solve may use, and what must be polled.
    pub threads: usize,
    pub poll: &'a Poll,
}

impl Batch {
    /// `None` unless all the solver's terms are data or graphs. It is left as it is.
    pub fn new(solver: &Solver) -> Result<Option<Self>, Error> {
        let cores = thread::available_parallelism().map_or(1, Into::into);
        Ok(solver.fork()?.map(|given| Self { given, workers: Vec::new(), cores }))
    }

    /// The results of `job` for each of `count` members, or the first error and its member. `poll`
    /// is asked only on the calling thread. What a job updates stays so in later runs.
    pub fn run<R: Send>(
        &mut self,
        (count, limit): (usize, Option<usize>),
        poll: Poll,
        job: impl Fn(Turn) -> Result<R, Error> + Sync,
    ) -> Result<Vec<R>, (usize, Error)> {
        let allowed = limit.map_or(self.cores, |limit| limit.clamp(1, self.cores));
        let used = allowed.min(count).max(1);
        while self.workers.len() < used {
            self.workers.extend(self.given.fork().map_err(|error| (0, error))?);
        }
        let (caller, has_ended) = (thread::current().id(), Arc::new(AtomicBool::new(false)));
        let (failure, mut found) =
            (Mutex::new(None), Vec::from_iter((0..used).map(|_| Vec::new())));
        let work = |(first, (solver, found)): (usize, (&mut Solver, &mut Vec<R>))| {
            let (ended, poll) =
                (has_ended.clone(), (thread::current().id() == caller).then(|| poll.clone()));
            let poll: Poll = Arc::new(move || match ended.load(Relaxed) {
                true => Err(Error::Callback(Box::new(Ended))),
                false => poll.as_ref().map_or(Ok(()), |poll| poll()),
            });
            for member in (first..count).step_by(used) {
                let turn = Turn {
                    solver,
                    member,
                    is_first: member == first,
                    threads: allowed / used,
                    poll: &poll,
                };
                match poll().and_then(|()| job(turn)) {
                    Ok(result) => found.push(result),
                    Err(error) => {
                        if !has_ended.swap(true, Relaxed) {
                            *failure.lock().unwrap_or_else(PoisonError::into_inner) =
                                Some((member, error));
                        }
                        break;
                    }
                }
            }
        };
        let shares = self.workers.iter_mut().zip(&mut found).enumerate();
        let all = || threads::share(f64::INFINITY, shares, work);
        interrupt::watch(None, || threads::with_limit(Some(used), all));
        if let Some(failure) = failure.into_inner().unwrap_or_else(PoisonError::into_inner) {
            return Err(failure);
        }
        let mut found: Vec<_> = found.into_iter().map(Vec::into_iter).collect();
        Ok((0..count).filter_map(|member| found[member % used].next()).collect())
    }
}
