//! One large matrix variable u in two PSD blocks, as in l I <= u <= h I, beside a few other
//! variables and rows.
//!
//! Each block weighs u by a congruence, and one basis T makes both diagonal: u = T v T'. The
//! Hessian is taken as even in u and then as diagonal in v, so this is only a preconditioner; but
//! unlike a diagonal in u, it stays good as mu falls.

use std::ops::Range;

use conewton_algebra::dense::{self, slice, slice_mut, view};
use conewton_algebra::vector::{self, add_scaled, dot};
use conewton_algebra::{Eigen, OutOfMemory, Sparse, interrupt, memory};
use conewton_cones::{Basis, Cone, Frame, Product, psd};
use nalgebra::{DMatrix, DVector, Dyn, LU};

use crate::back_end::{BackEnd, Choice, Pivots, Purpose, Used};
use crate::kkt::{DROPPED, Kkt, Shift};

/// Blocks of fewer rows are factored, which a very uneven Hessian does not slow down.
const LEAST_ROWS: usize = 3000;
/// The other variables and rows may number this multiple of the order.
const BORDER: usize = 4;
/// A Newton system's weights are infinite on the active part. Their root is taken as this.
const STIFF: f64 = 1e3;
/// Conjugate gradients spent on the search for negative curvature.
const PROBE_STEPS: usize = 25;

struct Side {
    rows: Range<usize>,
    /// The block's multiple of u.
    ratio: f64,
    /// From v to the operator's basis; and what turns a row of that basis into one of weight 1.
    turn: DMatrix<f64>,
    roots: Vec<f64>,
    /// Each other variable's part in the block, as a v.
    offsets: DMatrix<f64>,
}

pub(crate) struct Paired {
    sides: [Side; 2],
    /// The variable of each entry of u, and the factor from it to that entry.
    columns: Vec<usize>,
    scales: Vec<f64>,
    other_variables: Vec<usize>,
    other_rows: Vec<usize>,
    basis: DMatrix<f64>,
    inverse: DMatrix<f64>,
    /// What stands for the Hessian, on v and then on the other variables.
    curvature: Vec<f64>,
    /// The diagonal on v, how the others couple to v, and their Schur complement.
    weights: Vec<f64>,
    border: DMatrix<f64>,
    complement: Option<LU<f64, Dyn, Dyn>>,
    is_convex: bool,
}

/// The products of two values, in svec order.
fn products(values: &[f64]) -> Vec<f64> {
    (0..values.len()).flat_map(|j| (0..=j).map(move |i| values[i] * values[j])).collect()
}

fn column_squares(matrix: &DMatrix<f64>) -> Vec<f64> {
    matrix.column_iter().map(|column| column.norm_squared()).collect()
}

fn scaled_columns(mut matrix: DMatrix<f64>, factors: impl Iterator<Item = f64>) -> DMatrix<f64> {
    matrix.column_iter_mut().zip(factors).for_each(|(mut column, factor)| column *= factor);
    matrix
}

/// For each row of a block, the one variable that no other row of it has.
fn own_columns(jacobian: &Sparse, rows: Range<usize>) -> Option<Vec<usize>> {
    let mut uses = vec![0u32; jacobian.columns()];
    jacobian.indices()[jacobian.span(rows.clone())].iter().for_each(|&j| uses[j as usize] += 1);
    rows.map(|i| {
        let mut own = jacobian.row(i).filter(|&(j, _)| uses[j] == 1);
        own.next().filter(|entry| entry.1 != 0.0 && own.next().is_none()).map(|entry| entry.0)
    })
    .collect()
}

/// Factors u whose products are a Newton block's weights 1 / D: exactly between the active part
/// and the rest, where they are finite, and large or small where they are infinite or zero.
fn newton_factors(values: &[f64], order: usize) -> Vec<f64> {
    let weight = |i: usize, j: usize| 1.0 / values[psd::index(i.min(j), i.max(j))];
    let is_active = |j: &usize| values[psd::index(*j, *j)] < DROPPED;
    let (active, rest): (Vec<usize>, Vec<usize>) = (0..order).partition(is_active);
    let Some(&other) = rest.first() else { return vec![STIFF; order] };
    let weakest = active.iter().min_by(|&&a, &&b| weight(a, other).total_cmp(&weight(b, other)));
    let Some(&weakest) = weakest else { return vec![1.0 / STIFF; order] };
    let factor = |j: usize| match is_active(&j) {
        true => STIFF * weight(j, other) / weight(weakest, other),
        false => weight(weakest, j) / STIFF,
    };
    (0..order).map(|j| factor(j).clamp(STIFF.powi(-3), STIFF.powi(2))).collect()
}

impl Paired {
    /// The back end for these patterns, if they have its form.
    pub fn find(
        jacobian: &Sparse,
        cone: &Product,
        purpose: Purpose,
        choice: Choice,
    ) -> Result<Option<Self>, OutOfMemory> {
        let least = match (choice, purpose) {
            (Choice::Auto, Purpose::Convex | Purpose::Nonconvex) => LEAST_ROWS,
            (Choice::Iterative, Purpose::Convex | Purpose::Nonconvex) => 3,
            _ => return Ok(None),
        };
        let mut framed = cone.blocks().iter().filter(|block| !block.cone.is_separable());
        let (Some(first), Some(second), None) = (framed.next(), framed.next(), framed.next())
        else {
            return Ok(None);
        };
        let (Cone::Psd(order), Cone::Psd(_)) = (&first.cone, &second.cone) else { return Ok(None) };
        let (rows, dim) = ([first.rows(), second.rows()], first.rows().len());
        let others = (jacobian.columns() + jacobian.rows()).saturating_sub(3 * dim);
        if dim < least || others > BORDER * order {
            return Ok(None);
        }
        let [Some(columns), Some(same)] = rows.clone().map(|rows| own_columns(jacobian, rows))
        else {
            return Ok(None);
        };
        if columns != same {
            return Ok(None);
        }
        let ratio = |k: usize| {
            let [a, b] = [0, 1].map(|side| jacobian.get(rows[side].start + k, columns[k]));
            b / a
        };
        if (0..dim).any(|k| (ratio(k) / ratio(0) - 1.0).abs() > 1e-6) {
            return Ok(None);
        }
        memory::ensure((4 * others + 60) as f64 * dim as f64)?;
        let mut is_own = vec![false; jacobian.columns()];
        columns.iter().for_each(|&j| is_own[j] = true);
        let empty = || dense::zeros(0, 0);
        Ok(Some(Self {
            other_variables: (0..is_own.len()).filter(|&j| !is_own[j]).collect(),
            other_rows: (0..cone.dim())
                .filter(|i| !rows.iter().any(|own| own.contains(i)))
                .collect(),
            sides: rows.map(|rows| Side {
                rows,
                ratio: 1.0,
                turn: empty(),
                roots: Vec::new(),
                offsets: empty(),
            }),
            columns,
            scales: Vec::new(),
            basis: empty(),
            inverse: empty(),
            curvature: Vec::new(),
            weights: Vec::new(),
            border: empty(),
            complement: None,
            is_convex: purpose == Purpose::Convex,
        }))
    }

    /// G for which the block's weight is the congruence with G G'. It sets the side's roots.
    fn weigh(side: &mut Side, frame: &Frame, values: &[f64]) -> DMatrix<f64> {
        let Basis::Congruence(basis) = &frame.basis else { unreachable!("the block is PSD") };
        let order = basis.forward.ncols();
        let mut roots = match basis.inverse {
            Some(_) => vec![1.0; order],
            None => newton_factors(&values[side.rows.clone()], order),
        };
        roots.iter_mut().for_each(|root| *root = root.sqrt());
        side.roots = products(&roots);
        let weights = side.roots.iter_mut().zip(&values[side.rows.clone()]);
        weights.filter(|(_, value)| **value >= DROPPED).for_each(|(root, _)| *root = 0.0);
        scaled_columns(basis.forward.clone(), roots.into_iter())
    }

    /// Finds T, and returns each block's diagonal in it.
    fn diagonalise(&mut self, kkt: &Kkt) -> [Vec<f64>; 2] {
        let (frames, values) = (&kkt.operator.frames, &kkt.operator.values);
        let factors = [0, 1].map(|k| Self::weigh(&mut self.sides[k], &frames[k], values));
        let sum = dense::gram(view(&factors[0]))
            + dense::gram(view(&factors[1])) * self.sides[1].ratio.abs();
        let Eigen { values, vectors } = Eigen::new(sum);
        let floor = f64::EPSILON * vector::largest(&values);
        let roots = || values.iter().map(|value| value.max(floor).sqrt());
        let whitening = scaled_columns(vectors.clone(), roots().map(f64::recip));
        let whitened = dense::product(view(&whitening).transpose(), view(&factors[0]));
        let rotation = Eigen::new(dense::gram(view(&whitened))).vectors;
        self.basis = dense::product(view(&whitening), view(&rotation));
        self.inverse = dense::product(view(&scaled_columns(vectors, roots())), view(&rotation));
        [0, 1].map(|k| {
            self.sides[k].turn = dense::product(view(&factors[k]).transpose(), view(&self.basis));
            products(&column_squares(&self.sides[k].turn))
        })
    }

    /// T' F T for a matrix F with these svec entries.
    fn rotated(&self, entries: &[(usize, f64)], out: &mut [f64]) {
        let order = self.basis.ncols();
        // From so many entries on, two matrix products are the faster.
        if entries.len() > order / 16 + 1 {
            entries.iter().for_each(|&(place, value)| out[place] = value);
            return psd::congruence(view(&self.basis), out);
        }
        let mut matrix = dense::zeros(order, order);
        for &(place, value) in entries {
            let (a, b) = psd::entry(place);
            let half = value * if a == b { 0.5 } else { std::f64::consts::FRAC_1_SQRT_2 };
            let [a, b] = [a, b].map(|row| self.basis.row(row).transpose());
            matrix.ger(half, &a, &b, 1.0);
            matrix.ger(half, &b, &a, 1.0);
        }
        psd::svec(&matrix, out);
    }

    /// Sets the border, and returns the system among the other variables and rows.
    fn couple(
        &mut self,
        kkt: &Kkt,
        jacobian: &Sparse,
        diagonals: &[Vec<f64>; 2],
        dual: f64,
    ) -> DMatrix<f64> {
        let (dim, p) = (self.columns.len(), self.other_variables.len());
        let size = p + self.other_rows.len();
        let (mut border, mut among) = (dense::zeros(dim, size), dense::zeros(size, size));
        for (side, diagonal) in self.sides.iter_mut().zip(diagonals) {
            side.offsets = dense::zeros(dim, p);
            for (k, &j) in self.other_variables.iter().enumerate() {
                let offset = slice_mut(&mut side.offsets, k);
                side.rows.clone().zip(&mut *offset).for_each(|(i, to)| *to = jacobian.get(i, j));
                psd::congruence(view(&self.inverse), offset);
            }
            for k in 0..p {
                let pull: Vec<f64> =
                    slice(&side.offsets, k).iter().zip(diagonal).map(|(v, w)| v * w).collect();
                add_scaled(slice_mut(&mut border, k), side.ratio, &pull);
                (0..p).for_each(|l| among[(l, k)] += dot(slice(&side.offsets, l), &pull));
            }
        }
        (0..p).for_each(|k| among[(k, k)] += self.curvature[dim + k]);
        let mut places = vec![None; jacobian.columns()];
        self.columns.iter().enumerate().for_each(|(place, &j)| places[j] = Some(place));
        for (k, &i) in (p..).zip(&self.other_rows) {
            let on_u = jacobian.row(i).filter_map(|(j, value)| Some((places[j]?, value)));
            let entries: Vec<_> = on_u.map(|(at, value)| (at, value / self.scales[at])).collect();
            self.rotated(&entries, slice_mut(&mut border, k));
            for (l, &j) in self.other_variables.iter().enumerate() {
                (among[(k, l)], among[(l, k)]) = (jacobian.get(i, j), jacobian.get(i, j));
            }
            among[(k, k)] = -kkt.weight(i) - dual;
        }
        self.border = border;
        among
    }

    /// Replaces the forces on v and on the others by the solution.
    fn solve_condensed(&self, v: &mut [f64], others: &mut DVector<f64>) {
        let divide = |v: &mut [f64]| v.iter_mut().zip(&self.weights).for_each(|(v, w)| *v /= w);
        if let Some(complement) = self.complement.as_ref().filter(|_| !others.is_empty()) {
            let (mut alone, border) = (v.to_vec(), view(&self.border));
            divide(&mut alone);
            let rest = dense::column_mut(others.as_mut_slice());
            dense::multiply_add(rest, -1.0, border.transpose(), dense::column(&alone));
            complement.solve_mut(others);
            dense::multiply_add(
                dense::column_mut(v),
                -1.0,
                border,
                dense::column(others.as_slice()),
            );
        }
        divide(v);
    }

    /// A force on the variables, as one on v and on the others.
    fn enter(&self, x: &[f64]) -> (Vec<f64>, DVector<f64>) {
        let mut v: Vec<f64> =
            self.columns.iter().zip(&self.scales).map(|(&j, a)| x[j] / a).collect();
        psd::congruence(view(&self.basis), &mut v);
        let mut others = DVector::zeros(self.border.ncols());
        self.other_variables.iter().enumerate().for_each(|(k, &j)| others[k] = x[j]);
        (v, others)
    }

    /// The variables, from v and the others.
    fn leave(&self, mut v: Vec<f64>, others: &DVector<f64>, x: &mut [f64]) {
        psd::congruence(view(&self.basis).transpose(), &mut v);
        (0..v.len()).for_each(|k| x[self.columns[k]] = v[k] / self.scales[k]);
        self.other_variables.iter().zip(others).for_each(|(&j, &value)| x[j] = value);
    }

    /// Whether conjugate gradients meet negative curvature in the system with the true Hessian.
    /// Its product with a direction is the preconditioner's, which the recurrence knows, with the
    /// true Hessian's in place of the stand-in's.
    fn finds_negative_curvature(&self, kkt: &Kkt, shift: f64) -> bool {
        let (n, dim) = (kkt.hessian.rows(), self.columns.len());
        let mut residual: Vec<f64> = (0..n).map(|j| ((j * j) as f64).sin()).collect();
        let (mut direction, mut rows_image) = (vec![0.0; n], vec![0.0; n]);
        let (mut step, mut last, mut first) = (vec![0.0; n], f64::INFINITY, None);
        for _ in (0..PROBE_STEPS).take_while(|_| !interrupt::is_requested()) {
            let (mut v, mut others) = self.enter(&residual);
            self.solve_condensed(&mut v, &mut others);
            let mut own: Vec<f64> = v.iter().zip(&self.curvature).map(|(v, h)| v * h).collect();
            psd::congruence(view(&self.inverse).transpose(), &mut own);
            self.leave(v, &others, &mut step);
            let size = dot(&residual, &step);
            if !(size > f64::EPSILON * *first.get_or_insert(size)) {
                break;
            }
            vector::scale(&mut direction, size / last);
            add_scaled(&mut direction, 1.0, &step);
            vector::scale(&mut rows_image, size / last);
            add_scaled(&mut rows_image, 1.0, &residual);
            (0..dim).for_each(|k| rows_image[self.columns[k]] -= own[k] * self.scales[k]);
            for (&j, curvature) in self.other_variables.iter().zip(&self.curvature[dim..]) {
                rows_image[j] -= curvature * step[j];
            }
            let mut image = rows_image.clone();
            add_scaled(&mut image, shift, &direction);
            kkt.hessian.multiply_add(&direction, &mut image);
            let curvature = dot(&direction, &image);
            if curvature < 0.0 {
                return true;
            }
            add_scaled(&mut residual, -size / curvature, &image);
            last = size;
        }
        false
    }
}

fn is_dominant(hessian: &Sparse, shift: f64) -> bool {
    let signed = |i: usize| hessian.row(i).map(move |(j, h)| if i == j { h } else { -h.abs() });
    (0..hessian.rows()).all(|i| signed(i).sum::<f64>() + shift >= 0.0)
}

impl BackEnd for Paired {
    fn factor(&mut self, kkt: &Kkt, regularisation: Shift) -> Pivots {
        let (jacobian, dim) = (kkt.jacobian.sparse(), self.columns.len());
        let entry = |side: &Side, k: usize| jacobian.get(side.rows.start + k, self.columns[k]);
        self.scales = (0..dim).map(|k| entry(&self.sides[0], k)).collect();
        self.sides[1].ratio = entry(&self.sides[1], 0) / self.scales[0];
        let diagonals = self.diagonalise(kkt);

        let shift = kkt.shift.primal + regularisation.primal;
        let own =
            |j: usize| (kkt.hessian.get(j, j) + kkt.shift.primal).abs() + regularisation.primal;
        let on_u = self.columns.iter().zip(&self.scales).map(|(&j, a)| own(j) / (a * a));
        let even = on_u.sum::<f64>() / dim as f64;
        self.curvature = vector::scaled(&products(&column_squares(&self.basis)), even);
        self.weights = self.curvature.clone();
        for (side, diagonal) in self.sides.iter().zip(&diagonals) {
            add_scaled(&mut self.weights, side.ratio * side.ratio, diagonal);
        }
        self.curvature.extend(self.other_variables.iter().map(|&j| own(j)));

        let mut among = self.couple(kkt, &jacobian, &diagonals, regularisation.dual);
        let (mut divided, roots) =
            (self.border.clone(), self.weights.iter().map(|w| w.sqrt()).collect::<Vec<_>>());
        for k in 0..divided.ncols() {
            slice_mut(&mut divided, k).iter_mut().zip(&roots).for_each(|(v, root)| *v /= root);
        }
        among -= dense::gram(view(&divided).transpose());
        let is_finite = vector::is_finite(among.as_slice()) && vector::is_finite(&self.weights);
        let complement = self.complement.insert(among.lu());
        if !(is_finite && complement.is_invertible()) {
            return Pivots::Singular;
        }
        let is_known = self.is_convex || is_dominant(kkt.hessian, shift);
        match !is_known && self.finds_negative_curvature(kkt, shift) {
            true => Pivots::Indefinite,
            false => Pivots::Definite,
        }
    }

    fn solve(&mut self, kkt: &Kkt, rhs: &mut [f64]) {
        let ((x, z), p) = (rhs.split_at_mut(kkt.hessian.rows()), self.other_variables.len());
        let (mut v, mut others) = self.enter(x);
        for side in &self.sides {
            let own = &mut z[side.rows.clone()];
            if vector::largest(own) == 0.0 {
                continue;
            }
            own.iter_mut().zip(&side.roots).for_each(|(own, root)| *own *= root);
            let mut force = own.to_vec();
            psd::congruence(view(&side.turn), &mut force);
            add_scaled(&mut v, side.ratio, &force);
            (0..p).for_each(|k| others[k] += dot(slice(&side.offsets, k), &force));
        }
        (p..).zip(&self.other_rows).for_each(|(k, &i)| others[k] = z[i]);
        self.solve_condensed(&mut v, &mut others);
        (p..).zip(&self.other_rows).for_each(|(k, &i)| z[i] = others[k]);
        for side in &self.sides {
            let mut moved = vector::scaled(&v, side.ratio);
            (0..p).for_each(|k| add_scaled(&mut moved, others[k], slice(&side.offsets, k)));
            psd::congruence(view(&side.turn).transpose(), &mut moved);
            for (k, own) in z[side.rows.clone()].iter_mut().enumerate() {
                *own = (moved[k] - *own) * side.roots[k];
            }
        }
        self.leave(v, &others, x);
    }

    fn kind(&self) -> Used {
        Used::Iterative
    }

    fn is_approximate(&self) -> bool {
        true
    }
}
