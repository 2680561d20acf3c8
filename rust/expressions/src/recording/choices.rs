//! A choice between two values by a condition that is not a branch, as NumPy's `where` makes.

use std::collections::BTreeMap;

use super::{Recorded, Recorder};
use crate::builder::Operation;
use crate::listing::Instruction;
use crate::operators::{Binary, Unary};

/// So many linear operations are undone in the search for a maximum, which keeps a choice cheap.
const DEEPEST: usize = 16;
/// Coefficients that were typed to agree do so within a few roundings.
const SAME: f64 = 8.0 * f64::EPSILON;

impl Recorder {
    /// The value that is not chosen may be undefined.
    pub fn choose(&mut self, condition: f64, then: f64, otherwise: f64) -> Recorded {
        if then.to_bits() == otherwise.to_bits() {
            return Ok(then);
        }
        if let Some(extreme) = self.as_extreme(condition, then, otherwise)? {
            return self.binary(extreme, then, otherwise);
        }
        let opposite = self.unary(Unary::Not, condition)?;
        let then = self.binary(Binary::Gate, condition, then)?;
        let otherwise = self.binary(Binary::Gate, opposite, otherwise)?;
        self.apply(Operation::Add, then, otherwise)
    }

    /// Max or Min, if the values differ by a multiple of what the condition compares, as in
    /// where(r > 0, a r, b r). As such, its kink can become a cone.
    fn as_extreme(
        &mut self,
        condition: f64,
        then: f64,
        otherwise: f64,
    ) -> Recorded<Option<Binary>> {
        let Some(Instruction::Apply(Operation::Binary(order), [a, b])) =
            self.find(condition)?.map(|place| self.instructions[place])
        else {
            return Ok(None);
        };
        let sign = match order {
            Binary::Greater | Binary::GreaterOrEqual => 1.0,
            Binary::Less | Binary::LessOrEqual => -1.0,
            _ => return Ok(None),
        };
        // Each instruction's coefficients in the two differences. `None` is the constant term.
        let mut terms: BTreeMap<Option<usize>, [f64; 2]> = BTreeMap::new();
        let mut new = vec![(a, [sign, 0.0]), (b, [-sign, 0.0])];
        new.extend([(self.place(then)?, [0.0, 1.0]), (self.place(otherwise)?, [0.0, -1.0])]);
        for _ in 0..DEEPEST {
            for (place, own) in new.drain(..) {
                let (key, factor) = match self.instructions[place] {
                    Instruction::Constant(value) => (None, value),
                    _ => (Some(place), 1.0),
                };
                let sum = terms.entry(key).or_default();
                *sum = [sum[0] + factor * own[0], sum[1] + factor * own[1]];
            }
            terms.retain(|_, own| *own != [0.0; 2]);
            let Some((&Some(last), &own)) = terms.last_key_value() else { break };
            let ratio = own[1] / own[0];
            let agrees =
                |[u, v]: &[f64; 2]| v.is_finite() && (ratio * u - v).abs() <= SAME * v.abs();
            if ratio.is_normal() && terms.values().all(agrees) {
                return Ok(Some(if ratio > 0.0 { Binary::Max } else { Binary::Min }));
            }
            let Instruction::Apply(operation, [a, b]) = self.instructions[last] else { break };
            let factors = match (operation, self.instructions[b]) {
                (Operation::Add, _) => [1.0, 1.0],
                (Operation::Subtract, _) => [1.0, -1.0],
                (Operation::Scale(factor), _) => [factor, 0.0],
                (Operation::Binary(Binary::Divide), Instruction::Constant(by)) => [by.recip(), 0.0],
                _ => break,
            };
            terms.pop_last();
            new.extend([(a, own.map(|c| c * factors[0])), (b, own.map(|c| c * factors[1]))]);
        }
        Ok(None)
    }
}
