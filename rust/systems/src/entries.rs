//! The entries of the matrix that a [`Plan`] describes.

use conewton_algebra::{Loader, Sparse};
use conewton_cones::{Basis, Frame};

use crate::kkt::{DROPPED, Kkt, Shift};
use crate::plan::{ABSENT, Plan, Treatment};

/// What takes the entries: (row, column, value).
pub(crate) trait Sink {
    fn entry(&mut self, i: u32, j: u32, value: f64);

    #[inline]
    fn entries(&mut self, entries: impl ExactSizeIterator<Item = (u32, u32, f64)>) {
        entries.for_each(|(i, j, value)| self.entry(i, j, value));
    }
}

/// Takes only the places.
impl Sink for Vec<(u32, u32)> {
    #[inline]
    fn entry(&mut self, i: u32, j: u32, _: f64) {
        self.push((i, j));
    }
}

impl Sink for Loader<'_> {
    #[inline]
    fn entry(&mut self, _: u32, _: u32, value: f64) {
        self.push(value);
    }

    #[inline]
    fn entries(&mut self, entries: impl ExactSizeIterator<Item = (u32, u32, f64)>) {
        self.extend(entries.map(|entry| entry.2));
    }
}

/// D on a row as it is factored. A row that is no pivot needs regularising only if D is zero.
#[inline]
pub(crate) fn floored(kkt: &Kkt, row: usize, regularisation: Shift) -> f64 {
    let weight = kkt.weight(row);
    if weight == 0.0 { regularisation.dual } else { weight }
}

/// The multiple of the identity in an expanded block's D, and D's excess over it on the first two
/// basis vectors.
pub(crate) fn expansion(kkt: &Kkt, frame: &Frame, regularisation: Shift) -> (f64, [f64; 2]) {
    let weight = |k: usize| kkt.weight(frame.rows.start + k) + regularisation.dual;
    let bulk = if frame.rows.len() > 2 { weight(2) } else { weight(0).min(weight(1)) };
    // An eigenvalue far below the bulk would be lost to rounding when the two are subtracted.
    (bulk, [0, 1].map(|k| weight(k).max(1e-14 * bulk) - bulk))
}

/// Emits one triangle of the matrix, always in the same order, and returns how many negative
/// pivots it should have. Without `regularisation` only the places mean anything.
/// `single_weights` is 1 / D on the single-entry rows.
pub(crate) fn assemble(
    plan: &mut Plan,
    kkt: &Kkt,
    jacobian: &Sparse,
    regularisation: Option<Shift>,
    single_weights: &[f64],
    scratch: &mut Vec<f64>,
    sink: &mut impl Sink,
) -> usize {
    let Plan { variables, rows, plain, singles, ranges, copies, blocks, ends, .. } = plan;
    let (numeric, regularisation) = (regularisation.is_some(), regularisation.unwrap_or_default());
    scratch.clear();
    scratch.resize(variables.len(), kkt.shift.primal + regularisation.primal);
    for (&(_, j, place), weight) in singles.iter().zip(single_weights) {
        scratch[j as usize] += jacobian.values()[place as usize].powi(2) * weight;
    }
    if ends[0] < variables.len() {
        let mut unknowns = variables.iter();
        scratch.retain(|_| unknowns.next() != Some(&ABSENT));
    }
    sink.entries(scratch.iter().enumerate().map(|(k, &value)| (k as u32, k as u32, value)));
    for (copies, values) in copies.iter().zip([kkt.hessian.values(), jacobian.values()]) {
        let entries = copies.unknowns.iter().zip(&copies.places);
        sink.entries(entries.map(|(&(i, j), &place)| (i, j, values[place as usize])));
    }
    // The plain rows are the first unknowns after the variables.
    let mut joint = ranges.weights().peekable();
    sink.entries(plain.iter().zip(ends[0] as u32..ends[1] as u32).map(|(&i, row)| {
        let own = || kkt.weight(i as usize) + regularisation.dual;
        (row, row, -joint.next_if(|range| range.0 == i).map_or_else(own, |range| range.1))
    }));
    let mut emit = |i: u32, j: u32, value: f64| sink.entry(i, j, value);

    let mut negative = ends[1] - ends[0];
    for (treatment, frame) in blocks.iter_mut().zip(&kkt.operator.frames) {
        let (first, dim) = (frame.rows.start, frame.rows.len());
        match (treatment, &frame.basis) {
            (Treatment::Rotated(columns), basis) => {
                scratch.clear();
                scratch.resize(dim * columns.len(), 0.0);
                for i in 0..dim {
                    let mut k = 0;
                    for (j, value) in jacobian.row(first + i) {
                        while columns[k] as usize != j {
                            k += 1;
                        }
                        scratch[k * dim + i] = value;
                    }
                }
                for (&j, column) in columns.iter().zip(scratch.chunks_mut(dim)) {
                    if numeric {
                        basis.enter(column);
                    }
                    (rows[first]..)
                        .zip(&*column)
                        .for_each(|(row, &value)| emit(row, variables[j as usize], value));
                }
                frame
                    .rows
                    .clone()
                    .for_each(|i| emit(rows[i], rows[i], -kkt.weight(i) - regularisation.dual));
            }
            (Treatment::Expanded(extra), basis) => {
                let (bulk, excess) = expansion(kkt, frame, regularisation);
                for i in frame.rows.clone() {
                    let held = jacobian.row(i).filter(|&(j, _)| variables[j] != ABSENT);
                    held.for_each(|(j, value)| emit(rows[i], variables[j], value));
                    emit(rows[i], rows[i], -bulk);
                }
                for (k, excess) in excess.into_iter().enumerate() {
                    scratch.clear();
                    scratch.resize(dim, 0.0);
                    scratch[k] = excess.abs().sqrt();
                    basis.leave(scratch);
                    let unknown = *extra + k as u32;
                    (rows[first]..)
                        .zip(&*scratch)
                        .for_each(|(row, &value)| emit(unknown, row, value));
                    emit(unknown, unknown, if excess < 0.0 { -1.0 } else { 1.0 });
                    negative += usize::from(excess < 0.0);
                }
            }
            (Treatment::Condensed(schur), Basis::Congruence(basis)) if numeric => {
                let inverse = |i: usize| {
                    if kkt.weight(i) >= DROPPED {
                        0.0
                    } else {
                        1.0 / floored(kkt, i, regularisation)
                    }
                };
                let table: Option<Vec<f64>> =
                    basis.inverse.is_none().then(|| frame.rows.clone().map(inverse).collect());
                schur.load(|source| jacobian.values()[source.place as usize]);
                schur.form(&basis.forward, table.as_deref(), |i, j, value| {
                    emit(variables[i], variables[j], value)
                });
            }
            (Treatment::Eliminated(block), Basis::Congruence(basis)) if numeric => {
                block.form(kkt, jacobian, basis, regularisation, |i, j, value| {
                    emit(rows[i], rows[j], value)
                });
            }
            (Treatment::Condensed(schur), _) => {
                schur.pattern(|i, j, value| emit(variables[i], variables[j], value))
            }
            (Treatment::Eliminated(block), _) => {
                block.schur.pattern(|i, j, value| emit(rows[i], rows[j], value))
            }
        }
    }
    negative
}
