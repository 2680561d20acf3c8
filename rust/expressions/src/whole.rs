//! Large dense products u = X x, kept whole. The passes differentiate by x and u as if both were
//! variables, and this finishes the chain rule with matrix kernels: a Hessian becomes X'DX.

use std::ops::Range;

use conewton::{DMatrix, Error, Sparse, memory};
use conewton_algebra::dense::{self, View};
use conewton_algebra::vector::{add_scaled, dot};

use crate::graph::{Graph, Node};

/// A Hessian is summed over slices of this many rows, which stay in the cache.
const SLICE: usize = 256;

/// Each product's nodes, and the column of its first row counted from the last variable.
#[derive(Default)]
pub(crate) struct Whole(Vec<(Range<usize>, usize)>);

impl Whole {
    /// The graph's products of which these sorted nodes hold at least half the rows.
    pub fn among(graph: &Graph, nodes: &[Node]) -> Self {
        let (mut products, mut next) = (Vec::new(), 0);
        for rows in &graph.products {
            let before = |end: Node| nodes.partition_point(|&node| node < end);
            if 2 * (before(rows.end) - before(rows.start)) >= rows.len() {
                products.push((rows.start as usize..rows.end as usize, next));
                next += rows.len();
            }
        }
        Self(products)
    }

    pub fn nodes(&self) -> impl Iterator<Item = usize> + '_ {
        self.0.iter().flat_map(|product| product.0.clone())
    }

    pub fn evaluate(&self, graph: &Graph, values: &mut [f64]) {
        for (k, (nodes, _)) in self.0.iter().enumerate() {
            let x: Vec<f64> =
                self.variables(graph, k).iter().map(|&j| values[j as usize]).collect();
            for node in nodes.clone() {
                values[node] = dot(&graph.coefficients[graph.edges(node)], &x);
            }
        }
    }

    /// These sorted nodes without the products' rows.
    pub fn others(&self, nodes: &[Node]) -> Vec<Node> {
        let is_other = |node: &Node| {
            let k = self.0.partition_point(|product| product.0.end <= *node as usize);
            self.0.get(k).is_none_or(|product| (*node as usize) < product.0.start)
        };
        nodes.iter().copied().filter(is_other).collect()
    }

    /// The product that a column past the variables belongs to, and its row of coefficients.
    fn row<'a>(&self, graph: &'a Graph, column: usize) -> (usize, &'a [f64]) {
        let column = column - graph.variables;
        let k = self.0.partition_point(|product| product.1 <= column) - 1;
        let (nodes, first) = &self.0[k];
        (k, &graph.coefficients[graph.edges(nodes.start + column - first)])
    }

    fn variables<'a>(&self, graph: &'a Graph, k: usize) -> &'a [Node] {
        graph.arguments(self.0[k].0.start)
    }

    /// Adds to `out` what the entries in u of a row make in x.
    fn expand(
        &self,
        graph: &Graph,
        row: impl Iterator<Item = (usize, f64)>,
        out: &mut Vec<(usize, f64)>,
    ) {
        let mut last = None;
        for (column, value) in row.filter(|entry| entry.0 >= graph.variables) {
            let (k, coefficients) = self.row(graph, column);
            if last.replace(k) != Some(k) {
                out.extend(self.variables(graph, k).iter().map(|&j| (j as usize, 0.0)));
            }
            let start = out.len() - coefficients.len();
            out[start..].iter_mut().zip(coefficients).for_each(|(sum, c)| sum.1 += value * c);
        }
    }

    /// From the Jacobian by x and u, the one by x.
    pub fn jacobian(&self, graph: &Graph, rows: Sparse) -> Result<Sparse, Error> {
        if self.0.is_empty() {
            return Ok(rows);
        }
        let (n, mut entries) = (graph.variables, Vec::new());
        memory::ensure(2.0 * (rows.rows() * n).min(graph.arguments.len()) as f64)?;
        let mut jacobian = Sparse::new(n);
        for i in 0..rows.rows() {
            entries.clear();
            entries.extend(rows.row(i).take_while(|entry| entry.0 < n));
            self.expand(graph, rows.row(i), &mut entries);
            jacobian.push_unsorted_row(&mut entries);
        }
        Ok(jacobian)
    }

    /// From the Hessian by x and u, the one by x.
    pub fn hessian(&self, graph: &Graph, whole: Sparse) -> Result<Sparse, Error> {
        if self.0.is_empty() {
            return Ok(whole);
        }
        let n = graph.variables;
        let width: usize = (0..self.0.len()).map(|k| self.variables(graph, k).len()).sum();
        memory::ensure(6.0 * (width.min(n) as f64).powi(2) + graph.arguments.len() as f64)?;
        let own = |i| whole.row(i).take_while(|entry| entry.0 < n).collect::<Vec<_>>();
        let (mut rows, mut mixed): (Vec<_>, _) = ((0..n).map(own).collect(), Vec::new());
        let mut add_both = |i: usize, j: usize, value: f64| {
            rows[i].push((j, value));
            rows[j].push((i, value));
        };
        for i in 0..n {
            self.expand(graph, whole.row(i), &mut mixed);
            mixed.drain(..).for_each(|(j, value)| add_both(i, j, value));
        }
        for (p, (nodes, first)) in self.0.iter().enumerate() {
            let left = self.variables(graph, p);
            // For each product q from p on: X_q' H[q, p] X_p, and a slice of its first two factors.
            let mut blocks: Vec<Option<[DMatrix<f64>; 2]>> = vec![None; self.0.len()];
            for start in (0..nodes.len()).step_by(SLICE) {
                let count = SLICE.min(nodes.len() - start);
                for i in 0..count {
                    let row = whole.row(n + first + start + i);
                    for (column, value) in row.filter(|entry| entry.0 >= n + first) {
                        let (q, own) = self.row(graph, column);
                        let new = || [left.len(), SLICE].map(|size| dense::zeros(own.len(), size));
                        add_scaled(
                            dense::slice_mut(&mut blocks[q].get_or_insert_with(new)[1], i),
                            value,
                            own,
                        );
                    }
                }
                let entries = &graph.coefficients[graph.edges(nodes.start + start).start..];
                let matrix =
                    View::from_row_major_slice(&entries[..count * left.len()], count, left.len());
                for [block, half] in blocks.iter_mut().flatten() {
                    let filled = dense::view(half).subcols(0, count);
                    dense::multiply_add(dense::view_mut(block), 1.0, filled, matrix);
                    half.fill(0.0);
                }
            }
            for (q, block) in blocks.iter().enumerate() {
                let Some([block, _]) = block else { continue };
                for (a, &j) in left.iter().enumerate() {
                    let right = self.variables(graph, q).iter().enumerate();
                    for (b, &i) in right.skip(if p == q { a } else { 0 }) {
                        let share = if p == q && a == b { 0.5 } else { 1.0 };
                        add_both(i as usize, j as usize, share * block[(b, a)]);
                    }
                }
            }
        }
        let mut hessian = Sparse::new(n);
        rows.iter_mut().for_each(|row| hessian.push_unsorted_row(row));
        Ok(hessian)
    }
}
