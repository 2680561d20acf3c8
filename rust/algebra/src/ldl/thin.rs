//! The columns that are too thin for dense blocks: their elimination and their share of a solve.
//!
//! A solver factors one pattern many times, so the place of every update is listed beforehand.

use super::layout::{Layout, STRETCH};
use crate::interrupt;
use crate::vector::unrolled;

/// Eliminates them from `values`, which holds the matrix. `guard(column, pivot)` may replace a
/// pivot. Returns false if interrupted.
pub(super) fn factor(
    layout: &Layout,
    values: &mut [f64],
    inverse_pivots: &mut [f64],
    guard: impl Fn(usize, f64) -> f64,
) -> bool {
    assert!(values.len() >= layout.size);
    let (values, mut targets) = (values.as_mut_ptr(), layout.targets.as_ptr());
    let (mut first, mut at, mut looked) = (0, layout.thin, 0);
    for &(count, columns) in &layout.runs {
        let run = first..first + columns as usize;
        unrolled!(count as usize, |count| for (k, inverse) in
            run.clone().zip(&mut inverse_pivots[run.clone()])
        {
            // SAFETY: the layout keeps every column and every target within its size.
            unsafe {
                *inverse = 1.0 / guard(k, *values.add(k));
                let column = values.add(at);
                for b in 0..count {
                    let weight = *column.add(b) * *inverse;
                    for a in b..count {
                        *values.add(*targets as usize) -= *column.add(a) * weight;
                        targets = targets.add(1);
                    }
                    *column.add(b) = weight;
                }
            }
            at += count;
        });
        first = run.end;
        if first - looked >= STRETCH {
            if interrupt::is_requested() {
                return false;
            }
            looked = first;
        }
    }
    true
}

/// `x = L^-1 x`, as far as these columns go.
pub(super) fn forward(layout: &Layout, values: &[f64], x: &mut [f64]) {
    assert!(values.len() >= layout.size && x.len() >= layout.order);
    let (entries, rows) = (&values[layout.thin..], &layout.rows[..]);
    let (mut k, mut at) = (0, 0);
    for &(count, columns) in &layout.runs {
        unrolled!(count as usize, |count| for _ in 0..columns {
            // SAFETY: the layout keeps every column within its size, and every row below its order.
            unsafe {
                let value = *x.get_unchecked(k);
                for at in at..at + count {
                    *x.get_unchecked_mut(*rows.get_unchecked(at) as usize) -=
                        entries.get_unchecked(at) * value;
                }
            }
            (k, at) = (k + 1, at + count);
        });
    }
}

/// `x = (D L')^-1 x` on these columns, once the later ones are known.
pub(super) fn backward(layout: &Layout, values: &[f64], inverse_pivots: &[f64], x: &mut [f64]) {
    assert!(values.len() >= layout.size && x.len().min(inverse_pivots.len()) >= layout.order);
    let (entries, rows) = (&values[layout.thin..], &layout.rows[..]);
    let (mut k, mut at) = (layout.thin, layout.thin_entries);
    for &(count, columns) in layout.runs.iter().rev() {
        unrolled!(count as usize, |count| for _ in 0..columns {
            (k, at) = (k - 1, at - count);
            // SAFETY: as above.
            unsafe {
                let mut value = x.get_unchecked(k) * inverse_pivots.get_unchecked(k);
                // The first row is the parent, whose value is the last to be known.
                for at in (at..at + count).rev() {
                    value -= entries.get_unchecked(at)
                        * x.get_unchecked(*rows.get_unchecked(at) as usize);
                }
                *x.get_unchecked_mut(k) = value;
            }
        });
    }
}
