//! Rows of a sparse matrix that are multiples of one another.

use crate::sparse::Sparse;

/// Multiples may differ by this share, which is rounding.
const ROUNDING: f64 = 1e-13;

impl Sparse {
    /// Visits each group of two or more parallel rows among `rows`, none of which may be empty.
    pub fn for_parallel_rows(
        &self,
        rows: impl Iterator<Item = usize>,
        mut visit: impl FnMut(&[usize]),
    ) {
        // With the first column in front, neighbours in the matrix stay neighbours in the cache.
        let key = |i: usize| u64::from(self.row_indices(i)[0]) << 32 | self.direction_hash(i) >> 32;
        let (mut keyed, mut group) = (Vec::from_iter(rows.map(|i| (key(i), i))), Vec::new());
        keyed.sort();
        for alike in keyed.chunk_by(|a, b| a.0 == b.0).filter(|alike| alike.len() > 1) {
            group.clear();
            group.push(alike[0].1);
            let others = alike[1..].iter().map(|other| other.1);
            group.extend(others.filter(|&k| self.ratio_of_rows(alike[0].1, k).is_some()));
            if group.len() > 1 {
                visit(&group);
            }
        }
    }

    /// Row `k` over row `i`, if it is a multiple, and not zero.
    #[inline]
    pub fn ratio_of_rows(&self, i: usize, k: usize) -> Option<f64> {
        let (ours, theirs) = (self.row_values(i), self.row_values(k));
        let ratio = theirs.first()? / ours.first()?;
        let is_multiple = |(a, b): (&f64, &f64)| (ratio * a - b).abs() <= ROUNDING * b.abs();
        let is_parallel = ratio.is_normal()
            && self.row_indices(i).iter().eq(self.row_indices(k))
            && ours.iter().zip(theirs).all(is_multiple);
        is_parallel.then_some(ratio)
    }

    /// Equal for parallel rows. Single precision hides their rounding, bar the rare tie.
    fn direction_hash(&self, i: usize) -> u64 {
        const MIXER: u64 = 0x9e37_79b9_7f4a_7c15;
        let unit = 1.0 / self.row_values(i)[0];
        self.row(i).fold(0, |hash: u64, (j, value)| {
            let word = (j as u64) << 32 | u64::from(((value * unit) as f32).to_bits());
            (hash.rotate_left(23) ^ word).wrapping_mul(MIXER)
        })
    }
}
