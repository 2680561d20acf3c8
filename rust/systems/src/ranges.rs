//! Range constraints: the two sides of `l <= a'x <= u` share one unknown of the factored matrix.
//!
//! Divide the second row by its ratio to the first, so that both read `a'x - d z = r`. Their sum
//! of z then meets one such row, whose 1 / d is the sum of theirs.

use conewton_algebra::Sparse;
use conewton_cones::{Cone, Product};

use crate::kkt::Kkt;

#[derive(Default)]
pub(crate) struct Ranges {
    /// The row that is an unknown, and the one that is not, in the order of the first.
    pub pairs: Vec<(u32, u32)>,
    /// At the last factorisation: each pair's ratio, and the two d's.
    terms: Vec<[f64; 3]>,
}

impl Ranges {
    pub fn find(jacobian: &Sparse, cone: &Product) -> Self {
        let orthants = cone.blocks().iter().filter(|own| matches!(own.cone, Cone::Nonnegative(_)));
        let rows = orthants.flat_map(|block| block.rows());
        let mut pairs = Vec::new();
        jacobian.for_parallel_rows(rows.filter(|&i| jacobian.row_indices(i).len() > 1), |group| {
            pairs.push((group[0] as u32, group[1] as u32))
        });
        pairs.sort_unstable();
        pairs.shrink_to_fit();
        Self { pairs, terms: Vec::new() }
    }

    /// Takes a new system. Returns false if some pair's rows are parallel no more.
    pub fn load(&mut self, kkt: &Kkt, jacobian: &Sparse, regularisation: f64) -> bool {
        let terms = |&(i, k): &(u32, u32)| {
            let ratio = jacobian.ratio_of_rows(i as usize, k as usize)?;
            let d = |row: u32| kkt.weight(row as usize) + regularisation;
            Some([ratio, d(i), d(k) / (ratio * ratio)])
        };
        self.terms.clear();
        self.terms.reserve_exact(self.pairs.len());
        self.terms.extend(self.pairs.iter().map_while(terms));
        self.terms.len() == self.pairs.len()
    }

    /// The first row of each pair, with the d that stands for both.
    pub fn weights(&self) -> impl Iterator<Item = (u32, f64)> {
        let joint = |(pair, [_, d, e]): (&(u32, u32), &[f64; 3])| (pair.0, d * (e / (d + e)));
        self.pairs.iter().zip(&self.terms).map(joint)
    }

    /// Puts the joint right-hand side in the first row, and what `separate` needs in the second.
    pub fn join(&self, z: &mut [f64]) {
        for (&(i, k), [ratio, d, e]) in self.pairs.iter().zip(&self.terms) {
            let (first, second, share) = (z[i as usize], z[k as usize] / ratio, 1.0 / (d + e));
            z[i as usize] = (e * share) * first + (d * share) * second;
            z[k as usize] = (second - first) * share;
        }
    }

    /// Splits the joint solution. Neither d divides alone, so a side that is active keeps its digits.
    pub fn separate(&self, z: &mut [f64]) {
        for (&(i, k), [ratio, d, e]) in self.pairs.iter().zip(&self.terms) {
            let (joint, gap) = (z[i as usize] / (d + e), z[k as usize]);
            (z[i as usize], z[k as usize]) = (e * joint + gap, (d * joint - gap) / ratio);
        }
    }
}
