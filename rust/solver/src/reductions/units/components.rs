//! The units of the parts of a linear program that no row joins.
//!
//! The matrix says nothing of how such parts compare, so equilibrating it leaves each in whatever
//! unit it came in. Its costs and its constants do say.

use conewton_algebra::Sparse;
use conewton_cones::{Cone, Product};

use super::scales::{Units, is_uneven};

/// Costs within this factor of each other are far above the regularisation, in any units.
const UNEVEN: f64 = 1e6;

/// The variable that stands for `j`'s part.
fn root(parents: &mut [usize], mut j: usize) -> usize {
    while parents[j] != j {
        parents[j] = parents[parents[j]];
        j = parents[j];
    }
    j
}

impl Units {
    /// Brings each part's costs and constants to one size, if the parts' costs are far apart.
    pub(super) fn balance_components(
        &mut self,
        linear: &[f64],
        matrix: &Sparse,
        offset: &[f64],
        cone: &Product,
    ) {
        let n = linear.len();
        let costs: Vec<f64> = (0..n).map(|j| linear[j].abs() * self.columns[j]).collect();
        if !is_uneven(&costs, UNEVEN) {
            return;
        }
        let (mut parents, mut factors) = (Vec::from_iter(0..n), Vec::new());
        cone.for_each_factor(|cone, rows| {
            let mut columns = matrix.span(rows.clone()).map(|k| matrix.indices()[k] as usize);
            if let Some(first) = columns.next() {
                for j in columns {
                    let joined = root(&mut parents, j);
                    parents[joined] = root(&mut parents, first);
                }
                factors.push((first, matches!(cone, Cone::Nonnegative(_)), rows));
            }
        });
        let parts: Vec<usize> = (0..n).map(|j| root(&mut parents, j)).collect();
        // The rows that x = 0 violates show how large a part must be; the others how large it may
        // be.
        let (mut cost, mut forcing, mut room) =
            (vec![0.0f64; n], vec![0.0f64; n], vec![f64::INFINITY; n]);
        (0..n).for_each(|j| cost[parts[j]] = cost[parts[j]].max(costs[j]));
        if !is_uneven(&cost, UNEVEN) {
            return;
        }
        for (j, is_inequality, rows) in &factors {
            for b in rows.clone().map(|i| offset[i] * self.rows[i]) {
                match *is_inequality && b > 0.0 {
                    true => room[parts[*j]] = room[parts[*j]].min(b),
                    false => forcing[parts[*j]] = forcing[parts[*j]].max(b.abs()),
                }
            }
        }
        let size =
            |k: usize| if forcing[k] > 0.0 || room[k].is_infinite() { forcing[k] } else { room[k] };
        let stake = (0..n).map(|k| cost[k] * size(k)).fold(0.0, f64::max);
        let level = if stake > 0.0 { stake.sqrt() } else { 1.0 };
        let factor = |k: usize| match (cost[k] > 0.0, size(k) > 0.0) {
            (true, true) => Self::exact((size(k) / cost[k]).sqrt()),
            (true, false) => Self::exact(level / cost[k]),
            (false, true) => Self::exact(size(k) / level),
            (false, false) => 1.0,
        };
        (0..n).for_each(|j| self.columns[j] *= factor(parts[j]));
        for (j, _, rows) in factors {
            rows.for_each(|i| self.rows[i] /= factor(parts[j]));
        }
    }
}
