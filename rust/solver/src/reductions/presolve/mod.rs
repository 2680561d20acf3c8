//! Presolve: rounds that drop rows and eliminate variables, and two changes of form.
//!
//! Every rule ends in one of three moves, so there are only three to undo: a row is dropped and
//! has no multiplier; rows are found to be tight together; or a row defines a variable.

mod dependent;
mod forms;
mod pivots;
mod round;
mod rows;

use conewton_algebra::interrupt;

use super::program::Program;
use super::seam::Chain;
pub(super) use forms::{Arranging, Squaring};
use round::Round;
use rows::{Kind, Rows};

/// A round costs some passes over the data, and must remove this share of its rows and variables.
const WORTH_A_ROUND: f64 = 0.005;
const MAX_ROUNDS: usize = 12;

/// `None` if nothing is removed, or if interrupted.
pub(super) fn reduce(given: &Program, chain: &mut Chain) -> Option<Program> {
    let blocks = given.cone.blocks().iter().filter(|block| !block.cone.is_separable()).count();
    if blocks == given.cone.blocks().len() {
        return None;
    }
    // With a single block, one copy may be all that hides a structured form.
    let least = if blocks == 1 { 1.0 } else { WORTH_A_ROUND * given.size() as f64 };
    let mut reduced: Option<Program> = None;
    for _ in (0..MAX_ROUNDS).take_while(|_| !interrupt::is_requested()) {
        let program = reduced.as_ref().unwrap_or(given);
        let rows = Rows::pruned(program);
        let pivots = pivots::choose(program, &rows);
        let dropped = rows.kinds.iter().filter(|&&kind| kind == Kind::Dropped).count();
        if ((dropped + 2 * pivots.len()) as f64) < least {
            break;
        }
        reduced = Some(chain.push(Round::apply(program, rows, &pivots)));
    }
    let program = Some(reduced.as_ref().unwrap_or(given)).filter(|_| !interrupt::is_requested())?;
    let mut rows = Rows::new(program);
    match dependent::find(program, &rows).filter(|found| !found.is_empty()) {
        Some(found) => {
            found.into_iter().for_each(|i| rows.kinds[i] = Kind::Dropped);
            Some(chain.push(Round::apply(program, rows, &[])))
        }
        None => reduced,
    }
}
