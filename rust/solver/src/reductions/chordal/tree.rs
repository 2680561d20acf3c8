//! Moving a matrix between a whole block and its cliques.
//!
//! A *part* is an entry of a clique. Its clique *owns* it unless the parent has that entry too,
//! and then a *link* joins the two.

use std::f64::consts::SQRT_2;
use std::ops::Range;

use conewton_algebra::dense::{self, Cholesky, view, view_mut};
use conewton_algebra::{eigenvalues, vector};
use conewton_cones::psd;
use nalgebra::DMatrix;

use super::merging::Clique;

/// The relative margin by which a clique is made definite, for each of its rows.
const MARGIN: f64 = 8.0 * f64::EPSILON;

pub(super) struct Tree {
    order: usize,
    /// Children first. A clique's rows are its own vertices, and then its separator.
    cliques: Vec<Clique>,
    spans: Vec<Range<usize>>,
    /// For each part, its place in the whole block and its link to the parent.
    pub parts: Vec<(usize, Option<usize>)>,
    /// The two parts of each link: the child's, and the parent's.
    pub links: Vec<(usize, usize)>,
}

fn place(i: usize, j: usize) -> usize {
    psd::index(i.min(j), i.max(j))
}

impl Tree {
    pub fn new(order: usize, cliques: Vec<Clique>) -> Self {
        let vertices = |k: usize| [&cliques[k].own[..], &cliques[k].separator].concat();
        let mut spans: Vec<Range<usize>> = Vec::new();
        for k in 0..cliques.len() {
            let first = spans.last().map_or(0, |span| span.end);
            spans.push(first..first + psd::index(0, vertices(k).len()));
        }
        let (mut parts, mut links, mut in_parent) = (Vec::new(), Vec::new(), vec![0; order]);
        for (k, clique) in cliques.iter().enumerate() {
            let above = clique.parent.map_or_else(Vec::new, vertices);
            above.iter().enumerate().for_each(|(row, &i)| in_parent[i] = row);
            let vertices = vertices(k);
            for (b, &j) in vertices.iter().enumerate() {
                for (a, &i) in vertices[..=b].iter().enumerate() {
                    let link = clique.parent.filter(|_| a >= clique.own.len()).map(|parent| {
                        links.push((
                            parts.len(),
                            spans[parent].start + place(in_parent[i], in_parent[j]),
                        ));
                        links.len() - 1
                    });
                    parts.push((place(i, j), link));
                }
            }
        }
        Self { order, cliques, spans, parts, links }
    }

    pub fn orders(&self) -> impl Iterator<Item = usize> + '_ {
        self.spans.iter().map(|span| psd::order(span.len()))
    }

    /// The principal submatrices.
    pub fn restrict(&self, whole: &[f64]) -> Vec<f64> {
        self.parts.iter().map(|part| whole[part.0]).collect()
    }

    pub fn sum(&self, parts: &[f64]) -> Vec<f64> {
        let mut whole = vec![0.0; psd::index(0, self.order)];
        self.parts.iter().zip(parts).for_each(|(part, value)| whole[part.0] += value);
        whole
    }

    /// Parts that sum to a PSD matrix of this pattern, each PSD itself; and what each link takes
    /// from the parent. A clique takes as little as it can, as in a Cholesky factorisation.
    pub fn split(&self, whole: &[f64]) -> (Vec<f64>, Vec<f64>) {
        let owned = |&(place, link): &(usize, Option<usize>)| link.map_or(whole[place], |_| 0.0);
        let mut parts: Vec<f64> = self.parts.iter().map(owned).collect();
        let mut taken = vec![0.0; self.links.len()];
        for (clique, span) in
            self.cliques.iter().zip(&self.spans).filter(|pair| pair.0.parent.is_some())
        {
            let (matrix, own) = (psd::smat(&parts[span.clone()]), clique.own.len());
            let mut corner = matrix.view((0, 0), (own, own)).into_owned();
            let shift = definite_shift(corner.clone());
            (0..own).for_each(|i| corner[(i, i)] += shift);
            let mut side = matrix.view((0, own), (own, clique.separator.len())).into_owned();
            match Cholesky::new(corner) {
                Some(factor) => factor.forward(view_mut(&mut side)),
                None => side.fill(0.0),
            }
            let needed = dense::gram(view(&side).transpose());
            for (k, link) in span.clone().filter_map(|k| Some((k, self.parts[k].1?))) {
                let (a, b) = psd::entry(k - span.start);
                taken[link] =
                    needed[(a - own, b - own)] * if a == b { 1.0 } else { SQRT_2 } - parts[k];
                parts[k] += taken[link];
                parts[self.links[link].1] -= taken[link];
            }
        }
        (parts, taken)
    }

    /// A PSD matrix with the owners' entries, but for what their diagonal needs to make each
    /// clique definite. Of all such it has the greatest determinant.
    pub fn complete(&self, parts: &[f64]) -> Vec<f64> {
        let mut whole = vec![0.0; psd::index(0, self.order)];
        let owned = self.parts.iter().zip(parts).filter(|(part, _)| part.1.is_none());
        owned.for_each(|(part, &value)| whole[part.0] = value);
        let (agreed, mut shifts) = (self.restrict(&whole), vec![0.0f64; self.order]);
        for (clique, span) in self.cliques.iter().zip(&self.spans) {
            let shift = definite_shift(psd::smat(&agreed[span.clone()]));
            clique
                .own
                .iter()
                .chain(&clique.separator)
                .for_each(|&i| shifts[i] = shifts[i].max(shift));
        }
        let mut matrix = psd::smat(&whole);
        shifts.iter().enumerate().for_each(|(i, shift)| matrix[(i, i)] += shift);

        let mut is_done = vec![false; self.order];
        for Clique { own, separator, parent } in self.cliques.iter().rev() {
            let known = matrix.select_columns(separator);
            if let Some(factor) = parent.and_then(|_| Cholesky::new(known.select_rows(separator))) {
                let mut weights = known.select_rows(own).transpose();
                factor.forward(view_mut(&mut weights));
                factor.backward(view_mut(&mut weights));
                let found = dense::product(view(&known), view(&weights));
                separator.iter().for_each(|&i| is_done[i] = false);
                for i in (0..self.order).filter(|&i| is_done[i]) {
                    for (k, &j) in own.iter().enumerate() {
                        (matrix[(i, j)], matrix[(j, i)]) = (found[(i, k)], found[(i, k)]);
                    }
                }
            }
            own.iter().chain(separator).for_each(|&i| is_done[i] = true);
        }
        psd::svec(&matrix, &mut whole);
        whole
    }
}

/// The least multiple of the identity that makes a matrix safely definite.
fn definite_shift(matrix: DMatrix<f64>) -> f64 {
    let values = eigenvalues(matrix);
    (MARGIN * values.len() as f64 * vector::largest(&values) - values[0]).max(0.0)
}
