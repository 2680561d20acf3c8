//! A linear objective over PSD matrices with a given diagonal, as in the max-cut relaxation.
//!
//! Scaled to a unit diagonal, U = V'V for unit vectors v_i. With r (r + 1) / 2 > n entries each,
//! almost no C has a false local minimum (Boumal, Voroninski and Bandeira), so trust-region Newton
//! steps on the spheres find U for the price of products with C. A Cholesky factor proves it.

use conewton_algebra::dense::{self, Cholesky, View, ViewMut, view};
use conewton_algebra::vector::{self, add_scaled, dot, norm};
use conewton_algebra::{Eigen, Matrix, Sparse, interrupt, memory};
use conewton_cones::{Cone, Product, psd};
use fastrand::Rng;
use nalgebra::DMatrix;

use super::standard::StandardForm;
use crate::run::{Halt, Measured, Monitor};
use crate::statement::measure::Errors;
use crate::statement::{Error, Phase, Problem, Record, Snapshot, Solution, Start};
use crate::termination::Judge;

/// Below this order the path takes a fraction of a second.
const LEAST_ORDER: usize = 120;
/// The multiplications allowed, over the cube of the order: about a third of the path's.
const BUDGET: f64 = 200.0;
const MAX_STEPS: usize = 200;
const MAX_PRODUCTS: usize = 1000;
/// A multiplication by a sparse C costs this many by a dense one. The rest of a conjugate gradient
/// costs as much as this many more entries in each row.
const SPARSE_COST: f64 = 4.0;
const VECTOR_ENTRIES: f64 = 12.0;
/// The gradient at which a proof is first tried, over the tolerance; how much it must fall before
/// the next try; and the least that rounding allows.
const TRY_FROM: f64 = 0.1;
const TRY_AGAIN: f64 = 0.03;
const ROUNDING: f64 = 1e-13;
/// The most that conjugate gradients leave of the gradient, or of the one aimed at. To go further
/// would chase rounding along the rotations of V, which change nothing.
const FORCING: f64 = 0.1;
/// The shares of the tolerance that the proof may spend on the gap.
const GAPS: [f64; 2] = [0.005, 0.5];
/// The shares of its predicted gain at which a step is taken, and at which the region changes.
const TAKE: f64 = 0.1;
const SHRINK: f64 = 0.25;
const WIDEN: f64 = 0.75;

pub(crate) struct LowRankForm<'a> {
    form: StandardForm<'a>,
    /// For each equality, its place on the diagonal and its entry; and the diagonal's roots.
    places: Vec<(usize, f64)>,
    roots: Vec<f64>,
    /// C for the unit diagonal: whole, and off its diagonal by rows if that is sparse.
    cost: DMatrix<f64>,
    sparse: Option<Sparse>,
    /// The length of each of its columns, which weighs that vector's moves.
    weights: Vec<f64>,
    rank: usize,
}

/// The vectors one after another, and the diagonal that makes (C - diagonal) V' tangent.
struct Point {
    v: Vec<f64>,
    prices: Vec<f64>,
    gradient: Vec<f64>,
}

/// A step, the change that the model predicts, and the products that it took.
struct Move {
    direction: Vec<f64>,
    change: f64,
    is_cut: bool,
    products: usize,
}

impl<'a> LowRankForm<'a> {
    pub fn find(problem: &'a Problem) -> Option<Self> {
        let form =
            StandardForm::find(problem, |order, count| order >= LEAST_ORDER && count == order)?;
        let (n, mut places) = (form.order, Vec::new());
        let mut roots = vec![0.0; n];
        for k in 0..n {
            let (place, entry) = form.rows.single(k)?;
            let (i, _) = Some(psd::entry(place)).filter(|(i, j)| i == j)?;
            roots[i] = (-form.offset[k] / entry).sqrt();
            places.push((i, entry));
        }
        roots.iter().all(|&root| root > 0.0).then_some(())?;
        memory::ensure(12.0 * (n * n) as f64).ok()?;
        let mut cost = psd::smat(&form.cost);
        (0..n).for_each(|j| (0..n).for_each(|i| cost[(i, j)] *= roots[i] * roots[j]));
        // The diagonal only adds a constant.
        cost.fill_diagonal(0.0);
        let held = cost.iter().filter(|&&entry| entry != 0.0).count();
        let sparse = (SPARSE_COST * (held as f64) < (n * n) as f64)
            .then(|| Matrix::dense(n, n, cost.as_slice().to_vec()).sparse().into_owned());
        let least = Some(f64::EPSILON * cost.amax()).filter(|least| least.is_normal())?;
        let weights = (0..n).map(|j| norm(dense::slice(&cost, j)).max(least)).collect();
        Some(Self { form, places, roots, cost, sparse, weights, rank: (2 * n).isqrt() + 1 })
    }

    fn vectors<'v>(&self, v: &'v [f64]) -> View<'v> {
        View::from_column_major_slice(v, self.rank, self.roots.len())
    }

    /// `out = V C`.
    fn multiply(&self, v: &[f64], out: &mut [f64]) {
        let Some(sparse) = &self.sparse else {
            let out = ViewMut::from_column_major_slice_mut(out, self.rank, self.roots.len());
            return dense::multiply(out, self.vectors(v), view(&self.cost));
        };
        out.fill(0.0);
        for (i, out) in out.chunks_mut(self.rank).enumerate() {
            sparse
                .row(i)
                .for_each(|(j, entry)| add_scaled(out, entry, &v[j * self.rank..][..self.rank]));
        }
    }

    /// The point with these directions.
    fn at(&self, mut v: Vec<f64>) -> Point {
        v.chunks_mut(self.rank).for_each(|v| vector::scale(v, 1.0 / norm(v)));
        let mut gradient = vec![0.0; v.len()];
        self.multiply(&v, &mut gradient);
        let prices = gradient
            .chunks_mut(self.rank)
            .zip(v.chunks(self.rank))
            .map(|(g, v)| make_tangent(g, v))
            .collect();
        Point { v, prices, gradient }
    }

    fn slope(&self, point: &Point) -> f64 {
        norm(&point.gradient) / norm(&self.weights)
    }

    fn first(&self, start: &Start) -> Result<Point, Error> {
        let (n, mut rng) = (self.roots.len(), Rng::with_seed(0));
        let noise: Vec<f64> = (0..n * self.rank).map(|_| rng.f64() - 0.5).collect();
        let Some(warm) = &start.warm else { return Ok(self.at(noise)) };
        let Eigen { values, vectors } = Eigen::new(psd::smat(&self.form.import(warm)?.0));
        let entry = |k: usize| {
            let (i, which) = (k / self.rank, n - 1 - k % self.rank);
            vectors[(i, which)] * values[which].max(0.0).sqrt() / self.roots[i]
                + f64::EPSILON * noise[k]
        };
        // No step can raise the rank, so the further the start is out, the more it is blurred.
        let mut point = self.at((0..noise.len()).map(entry).collect());
        let blur = self.slope(&point) / (self.rank as f64).sqrt();
        add_scaled(&mut point.v, blur, &noise);
        Ok(self.at(point.v))
    }

    /// Steihaug's conjugate gradients, within `radius` in the norm of the weights.
    fn newton_move(&self, point: &Point, radius: f64, aim: f64) -> Move {
        let (r, size) = (self.rank, point.v.len());
        let (mut direction, mut search, mut image) =
            (vec![0.0; size], vec![0.0; size], vec![0.0; size]);
        let (mut residual, slope) = (point.gradient.clone(), self.slope(point));
        let square =
            |v: &[f64]| v.chunks(r).zip(&self.weights).map(|(v, w)| dot(v, v) / w).sum::<f64>();
        let mut current = square(&residual);
        let target = current * slope.sqrt().min(FORCING).max(FORCING * aim / slope).powi(2);
        // The weighted products of the step and the search direction, with themselves and each
        // other.
        let (mut reached, mut overlap, mut stride, mut kept, mut change) =
            (0.0, 0.0, current, 0.0, 0.0);
        for products in 1.. {
            for ((search, residual), weight) in
                search.chunks_mut(r).zip(residual.chunks(r)).zip(&self.weights)
            {
                vector::scale(search, kept);
                add_scaled(search, -1.0 / weight, residual);
            }
            self.multiply(&search, &mut image);
            for (i, image) in image.chunks_mut(r).enumerate() {
                add_scaled(image, -point.prices[i], &search[i * r..][..r]);
                make_tangent(image, &point.v[i * r..][..r]);
            }
            let curvature = dot(&search, &image);
            let to_edge = ((overlap * overlap + stride * (radius * radius - reached)).sqrt()
                - overlap)
                / stride;
            let is_cut = !(curvature * to_edge > current);
            let length = if is_cut { to_edge } else { current / curvature };
            add_scaled(&mut direction, length, &search);
            add_scaled(&mut residual, length, &image);
            change += length * (length * curvature / 2.0 - current);
            let next = square(&residual);
            if is_cut || next <= target || products == MAX_PRODUCTS || interrupt::is_requested() {
                return Move { direction, change, is_cut, products };
            }
            reached += length * (2.0 * overlap + length * stride);
            (kept, current) = (next / current, next);
            (overlap, stride) = (kept * (overlap + length * stride), next + kept * kept * stride);
        }
        unreachable!("the products are limited")
    }

    /// Half the change of <C, U>, from differences so that it keeps its digits near the end.
    fn change(&self, from: &Point, to: &Point) -> f64 {
        let of_vector = |i: usize| {
            let own = i * self.rank..(i + 1) * self.rank;
            let term = |k: usize| {
                let pull =
                    from.gradient[k] + to.gradient[k] + (to.prices[i] - from.prices[i]) * to.v[k];
                (to.v[k] - from.v[k]) * pull
            };
            own.map(term).sum::<f64>()
        };
        (0..self.roots.len()).map(of_vector).sum::<f64>() / 2.0
    }

    fn u(&self, point: &Point) -> Vec<f64> {
        let (mut v, mut u) = (point.v.clone(), vec![0.0; self.form.cost.len()]);
        v.chunks_mut(self.rank).zip(&self.roots).for_each(|(v, &root)| vector::scale(v, root));
        psd::svec(&dense::gram(self.vectors(&v).transpose()), &mut u);
        u
    }

    /// The prices of the equalities, each lowered by `shift` on the unit diagonal.
    fn prices(&self, point: &Point, shift: f64) -> Vec<f64> {
        let price = |i: usize| {
            self.form.cost[psd::index(i, i)] + (point.prices[i] - shift) / self.roots[i].powi(2)
        };
        self.places.iter().map(|&(i, entry)| price(i) / entry).collect()
    }

    fn partner(&self, prices: &[f64]) -> Vec<f64> {
        let mut partner = self.form.cost.clone();
        self.form.rows.transpose_multiply_add(-1.0, prices, &mut partner);
        partner
    }

    /// The solution, if a shift that the tolerance allows makes the prices feasible.
    fn prove(&self, point: &Point, objective: f64, judge: Judge) -> Option<Measured> {
        // Neither a large constant in the objective nor its tiny units may excuse a gap.
        let size = (1.0 + objective.abs()).min(point.prices.iter().sum::<f64>().abs());
        let shifts = GAPS.map(|share| share * judge.tolerance() * size / self.roots.len() as f64);
        let shift = shifts.into_iter().find(|&shift| {
            let mut slack = self.cost.clone();
            point.prices.iter().enumerate().for_each(|(i, price)| slack[(i, i)] = shift - price);
            Cholesky::new(slack).is_some()
        })?;
        let prices = self.prices(point, shift);
        Some(self.form.solution(&self.u(point), &prices, &self.partner(&prices), judge))
    }

    /// `None` if it has not converged in its time.
    pub fn solve(&self, start: &Start, monitor: &mut Monitor) -> Result<Option<Solution>, Error> {
        let (n, judge) = (self.roots.len() as f64, monitor.judge());
        let entries = self.sparse.as_ref().map_or(n * n, |c| SPARSE_COST * c.values().len() as f64);
        let mut products_left =
            BUDGET * n.powi(3) / (self.rank as f64 * (entries + SPARSE_COST * VECTOR_ENTRIES * n));
        let widest = self.weights.iter().sum::<f64>().sqrt();
        let (mut point, mut radius, mut try_below) =
            (self.first(start)?, SHRINK * widest, TRY_FROM * judge.tolerance());
        let (mut phase, mut step_length) = (Phase::Start, 0.0);
        for _ in 0..MAX_STEPS {
            let (slope, prices) = (self.slope(&point), self.prices(&point, 0.0));
            let objective = self.form.objective(-dot(&prices, &self.form.offset));
            let is_due = slope <= try_below.max(ROUNDING);
            let proved = is_due.then(|| self.prove(&point, objective, judge)).flatten();
            let unproved = Errors { stationarity: slope, feasibility: 0.0, complementarity: 0.0 };
            let record = Record::new(
                phase,
                objective,
                &proved.as_ref().map_or(unproved, |found| found.errors),
                step_length,
            );
            let snapshot = || Snapshot { x: self.form.x(|| self.u(&point), &prices), raw: None };
            monitor.record(Record { residual: norm(&point.gradient), ..record }, &snapshot)?;
            if let Some(mut found) = proved
                && monitor.accepts(&mut found)?
            {
                return Ok(Some(found.concluded(judge)));
            }
            if let Err(halt) = monitor.permit_step() {
                let (status, mut partner) = (Halt::settle(Err(halt))?, self.partner(&prices));
                Product::new([Cone::Psd(self.form.order)])?.project(&mut partner, None)?;
                return Ok(Some(Solution {
                    status,
                    ..self.form.solution(&self.u(&point), &prices, &partner, judge).solution
                }));
            }
            if products_left < 0.0 || !(slope > ROUNDING) {
                break;
            }
            try_below = if is_due { TRY_AGAIN * slope } else { try_below };
            let Move { mut direction, change, is_cut, products } =
                self.newton_move(&point, radius, try_below.max(ROUNDING));
            add_scaled(&mut direction, 1.0, &point.v);
            let trial = self.at(direction);
            // Where rounding hides the gain, the gradient must judge.
            let is_sound = -change < f64::EPSILON * widest * norm(&point.gradient)
                && self.slope(&trial) < slope;
            let share = if is_sound { 1.0 } else { self.change(&point, &trial) / change };
            if !(share > SHRINK) {
                radius *= SHRINK;
            } else if share > WIDEN && is_cut {
                radius = widest.min(2.0 * radius);
            }
            (point, step_length) = if share > TAKE { (trial, 1.0) } else { (point, 0.0) };
            (phase, products_left) = (Phase::Newton, products_left - products as f64);
        }
        Ok(None)
    }
}

/// Takes from `g` its part along the unit vector `v`, and returns the length of that.
fn make_tangent(g: &mut [f64], v: &[f64]) -> f64 {
    let along = dot(g, v);
    add_scaled(g, -along, v);
    along
}
