//! Few products that determine a sparse matrix: columns that share no row share a direction.

use crate::sparse::Sparse;

/// Each column in turn gets the least colour that none of its rows has, or `None` if it is empty.
/// Row j of `columns` lists the rows of column j.
pub fn colour_columns(columns: &Sparse) -> Vec<Option<u32>> {
    // A row's colours are a set of bits, of which only the words in use are kept. So it needs no
    // more room than it has entries, and a long row is read 64 colours at a time.
    let mut starts = vec![0; columns.columns() + 1];
    columns.indices().iter().for_each(|&i| starts[i as usize + 1] += 1);
    (1..starts.len()).for_each(|i| starts[i] += starts[i - 1]);
    let (mut ends, mut words) = (starts.clone(), vec![(0usize, 0u64); columns.indices().len()]);
    let mut taken = vec![0u64];
    let colour = |j: usize| {
        let rows = columns.row_indices(j).iter().map(|&i| i as usize);
        rows.clone().next()?;
        taken.fill(0);
        for i in rows.clone() {
            words[starts[i]..ends[i]].iter().for_each(|&(word, bits)| taken[word] |= bits);
        }
        let word = taken.iter().position(|&bits| bits != u64::MAX).unwrap_or(taken.len());
        taken.resize(taken.len().max(word + 1), 0);
        let bit = taken[word].trailing_ones();
        for i in rows {
            let own = words[starts[i]..ends[i]].iter().rposition(|own| own.0 == word);
            let place = own.map_or(ends[i], |k| starts[i] + k);
            ends[i] = ends[i].max(place + 1);
            words[place] = (word, words[place].1 | 1 << bit);
        }
        Some(64 * word as u32 + bit)
    };
    (0..columns.rows()).map(colour).collect()
}
