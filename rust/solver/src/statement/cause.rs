//! What a result can say beyond its status: a cause, where it lies, and the words for that.

use super::error::UNDEFINED;
use super::solution::Status;

#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Cause {
    /// The point is optimal, but rounding or noise leaves this KKT error.
    Rounding(f64),
    /// Finite differences are accurate only to this.
    Differences(f64),
    /// With the slope that was given and the one that the values show, if a variable is known.
    WrongDerivative(Option<(f64, f64)>),
    Kink,
    /// The function is undefined close by.
    Edge,
    /// The function has noise of this size.
    Noise(f64),
    /// The function has no value at the start or, if a variable is named, no derivative in that.
    UndefinedStart,
    /// This residual of a fit has no value at the start.
    UndefinedResidual(usize),
}

#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Diagnosis {
    pub status: Status,
    pub cause: Cause,
    /// The constraint at fault and its row. `None` for the objective, or for no one function.
    pub row: Option<(usize, usize)>,
    /// The variable that shows the fault, if one alone does.
    pub variable: Option<usize>,
}

impl Diagnosis {
    /// With no row and no variable.
    pub fn new(status: Status, cause: Cause) -> Self {
        Self { status, cause, row: None, variable: None }
    }

    /// The message, with the caller's names for the row and the variable, or else their numbers.
    pub fn message(&self, row: Option<&str>, variable: Option<&str>) -> String {
        let row = self
            .row
            .map(|(k, i)| format!("{} of constraints[{k}]", row.unwrap_or(&format!("row {i}"))));
        self.message_about(row.as_deref().unwrap_or("the objective"), variable)
    }

    /// The same with the whole `name` of what is at fault, its constraint included.
    pub fn message_about(&self, name: &str, variable: Option<&str>) -> String {
        let along = (self.variable)
            .map_or(String::new(), |j| format!(" in {}", variable.unwrap_or(&format!("x[{j}]"))));
        let cause = match self.cause {
            Cause::Rounding(error) => {
                return format!(
                    "No decrease remains that the functions' rounding or noise could show. In your \
                     units that leaves a KKT error of {error:.0e}."
                );
            }
            Cause::UndefinedResidual(i) => return format!("residual {i} of {name} {UNDEFINED}"),
            Cause::UndefinedStart if along.is_empty() => return format!("{name} {UNDEFINED}"),
            Cause::UndefinedStart => return format!("the derivative of {name}{along} {UNDEFINED}"),
            Cause::Differences(doubt) => format!(
                "finite differences are accurate only to about {doubt:.0e} here. Give jac (or \
                 jac=\"jax\") or a larger tol, or take a large constant out of the function"
            ),
            Cause::WrongDerivative(Some((given, shown))) => format!(
                "the derivative of {name}{along} is given as {given:.4e}, but its values show \
                 {shown:.4e}. Run check_derivatives"
            ),
            Cause::WrongDerivative(None) => {
                format!("the derivative of {name} does not match its values. Run check_derivatives")
            }
            Cause::Kink => format!(
                "{name} has a kink{along} here, as abs, max and norm make. State it with a new \
                 variable and constraints, or with a cone"
            ),
            Cause::Edge => format!(
                "{name} is NaN or infinite after a tiny change{along}. State its domain as bounds"
            ),
            Cause::Noise(size) => format!(
                "{name} has noise of about {size:.0e}. Compute it more accurately, or loosen tol"
            ),
        };
        format!("{} Likely cause: {cause}.", self.status.message())
    }
}
