//! The first, obvious steps of an ordering.

use crate::pattern::Triangle;
use crate::tree::work;

/// The most neighbours of an unknown that is taken.
const MOST: u32 = 10;

/// A graph less some unknowns that have few neighbours, and fewer than any of those have.
///
/// Minimum degree would take them first too, but reads each neighbour's whole list every time. In
/// a linear program they are most of the variables, and what is left is the normal equations.
pub(crate) struct Peeled {
    /// The unknowns taken, with their degrees; and those left, which `edges` numbers afresh.
    taken: Vec<u32>,
    degrees: Vec<u32>,
    pub left: Vec<u32>,
    pub edges: Vec<(u32, u32)>,
}

impl Peeled {
    pub fn new(n: usize, entries: &[(u32, u32)]) -> Self {
        let mut edges: Vec<_> = entries.iter().copied().filter(|(i, j)| i != j).collect();
        let mut degrees = vec![0u32; n];
        for &(i, j) in &edges {
            degrees[i as usize] += 1;
            degrees[j as usize] += 1;
        }
        let mut stays: Vec<bool> = degrees.iter().map(|&degree| degree > MOST).collect();
        for edge in &mut edges {
            let key = |i: u32| u64::from(degrees[i as usize]) << 32 | u64::from(i);
            let (i, j) = (key(edge.0), key(edge.1));
            *edge = (i.min(j) as u32, i.max(j) as u32);
            stays[edge.1 as usize] = true;
        }
        let (left, taken): (Vec<u32>, Vec<u32>) = (0..n as u32).partition(|&i| stays[i as usize]);
        // The new number of an unknown that is left, and where the neighbours of another end.
        let (mut places, mut count) = (vec![0; n], 0);
        left.iter().zip(0..).for_each(|(&i, new)| places[i as usize] = new);
        for &i in &taken {
            (places[i as usize], count) = (count, count + degrees[i as usize]);
        }
        let mut neighbours = vec![0; count as usize];
        edges.retain_mut(|edge| {
            let (i, j) = (edge.0 as usize, places[edge.1 as usize]);
            *edge = (places[i], j);
            if !stays[i] {
                neighbours[places[i] as usize] = j;
                places[i] += 1;
            }
            stays[i]
        });
        let degrees: Vec<u32> = taken.iter().map(|&i| degrees[i as usize]).collect();
        edges.reserve((work(degrees.iter().copied()).1 - f64::from(count)) as usize);
        for (&i, &degree) in taken.iter().zip(&degrees) {
            let clique = &neighbours[(places[i as usize] - degree) as usize..][..degree as usize];
            for (k, &a) in clique.iter().enumerate() {
                edges.extend(clique[..k].iter().map(|&b| (a, b)));
            }
        }
        Self { taken, degrees, left, edges }
    }

    /// The whole order, for one of what is left.
    pub fn completed(&self, order: impl Iterator<Item = usize>) -> Vec<u32> {
        self.taken.iter().copied().chain(order.map(|i| self.left[i])).collect()
    }

    /// The entries and the multiplications of the columns that were taken.
    pub fn work(&self) -> (f64, f64) {
        work(self.degrees.iter().copied())
    }

    /// Both triangles, by sorted columns without repeats.
    pub fn graph(&self) -> (Vec<i32>, Vec<i32>) {
        let both = self.edges.iter().filter(|(i, j)| i != j).flat_map(|&(i, j)| [(i, j), (j, i)]);
        let whole = Triangle::new(self.left.len(), &both.collect::<Vec<_>>(), |i, j| (i, j));
        let (mut starts, mut neighbours, mut column) = (vec![0], Vec::new(), Vec::new());
        for j in 0..self.left.len() {
            column.clear();
            column.extend(whole.pattern().row_idx_of_col_raw(j).iter().map(|&i| i as i32));
            column.sort_unstable();
            column.dedup();
            neighbours.extend(&column);
            starts.push(neighbours.len() as i32);
        }
        (starts, neighbours)
    }
}
