//! A point of a method that works on its problem as given.

use crate::statement::Solution;
use crate::statement::measure::Errors;
use crate::termination::{Judge, Verdict};

pub(crate) struct Measured {
    /// Its status is yet to be settled.
    pub solution: Solution,
    pub errors: Errors,
    pub verdict: Verdict,
}

impl Measured {
    /// The solution, with the status that its verdict has earned.
    pub fn concluded(self, judge: Judge) -> Solution {
        Solution { status: judge.status(self.verdict), ..self.solution }
    }
}
