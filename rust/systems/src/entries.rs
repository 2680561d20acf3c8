//! The entries of the matrix that a [`Plan`] describes.

use conewton_algebra::Sparse;
use conewton_cones::{Basis, Frame};

use crate::kkt::{DROPPED, Kkt, Shift};
use crate::plan::{ABSENT, Plan, Treatment};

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
pub(crate) fn assemble(
    plan: &mut Plan,
    kkt: &Kkt,
    jacobian: &Sparse,
    regularisation: Option<Shift>,
    scratch: &mut Vec<f64>,
    mut emit: impl FnMut(u32, u32, f64),
) -> usize {
    let Plan { variables, rows, plain, singles, blocks, ends, .. } = plan;
    let (numeric, regularisation) = (regularisation.is_some(), regularisation.unwrap_or_default());
    scratch.clear();
    scratch.resize(variables.len(), kkt.shift.primal + regularisation.primal);
    for &(i, j, place) in singles.iter() {
        scratch[j as usize] +=
            jacobian.values()[place as usize].powi(2) / floored(kkt, i as usize, regularisation);
    }
    for (j, &unknown) in variables.iter().enumerate().filter(|(_, unknown)| **unknown != ABSENT) {
        let mut diagonal = scratch[j];
        for (k, value) in kkt.hessian.row(j).take_while(|&(k, _)| k <= j) {
            match variables[k] {
                _ if k == j => diagonal += value,
                ABSENT => {}
                other => emit(unknown, other, value),
            }
        }
        emit(unknown, unknown, diagonal);
    }
    let emit_row = |i: usize, weight: f64, emit: &mut dyn FnMut(u32, u32, f64)| {
        jacobian
            .row(i)
            .filter(|&(j, _)| variables[j] != ABSENT)
            .for_each(|(j, value)| emit(rows[i], variables[j], value));
        emit(rows[i], rows[i], -weight);
    };
    for &i in plain.iter() {
        let (i, row) = (i as usize, rows[i as usize]);
        jacobian
            .row(i)
            .filter(|&(j, _)| variables[j] != ABSENT)
            .for_each(|(j, value)| emit(row, variables[j], value));
        emit(row, row, -kkt.weight(i) - regularisation.dual);
    }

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
                frame.rows.clone().for_each(|i| emit_row(i, bulk, &mut emit));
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
