//! From a conic program to the composite form, less its kinks' and determinants' own variables and
//! rows; and the way back.

use std::collections::HashMap;

use conewton_algebra::Sparse;
use conewton_cones::{Cone, Product, psd};

use super::composite::{Composite, Iterate, MatrixTerm};
use super::determinants::Determinant;
use super::kinks::Kink;
use crate::reductions::Program;

/// Marks a variable that is gone.
const GONE: u32 = u32::MAX;

pub(super) struct Restatement {
    /// The form's variable for each of the program's.
    columns: Vec<u32>,
    /// The program's row for each of the form's that come after those of the kinks.
    rows: Vec<u32>,
    /// Each kink with its row. Equal ones, as on both halves of a symmetric matrix, share one.
    kinks: Vec<(Kink, usize)>,
    /// The sum of the caps on each of those rows.
    caps: Vec<f64>,
    determinants: Vec<Determinant>,
}

impl Restatement {
    /// `columns` is the transpose of the program's matrix.
    pub fn new(program: &Program, columns: &Sparse) -> (Self, Composite) {
        let (kinks, blocks) = (Kink::find_all(program, columns), program.cone.blocks());
        let determinants: Vec<_> =
            blocks.iter().filter_map(|block| Determinant::find(program, columns, block)).collect();
        let (mut columns, mut count) = (vec![0; program.variables()], 0);
        let gone = determinants.iter().flat_map(Determinant::columns);
        gone.chain(kinks.iter().map(|kink| kink.column)).for_each(|j| columns[j] = GONE);
        for number in columns.iter_mut().filter(|number| **number != GONE) {
            (*number, count) = (count, count + 1);
        }
        let mut this =
            Self { columns, rows: Vec::new(), kinks: Vec::new(), caps: Vec::new(), determinants };
        let mut linear = program.linear.clone();
        for kink in &kinks {
            program
                .matrix
                .row(kink.rows[0].0)
                .for_each(|(j, a)| linear[j] -= kink.partner(0.0) * a);
        }
        let mut form = Composite {
            hessian: Sparse::new(count as usize),
            linear: this.kept(&linear),
            matrix: Sparse::new(count as usize),
            offset: Vec::new(),
            intervals: Vec::new(),
            small: Product::default(),
            matrices: Vec::new(),
        };
        for j in (0..program.variables()).filter(|&j| this.columns[j] != GONE) {
            this.copy_row(program.hessian.row(j), &mut form.hessian);
        }
        this.state_kinks(program, kinks, &mut form);
        this.state_cones(program, &mut form);
        for &i in &this.rows {
            this.copy_row(program.matrix.row(i as usize), &mut form.matrix);
            form.offset.push(program.offset[i as usize]);
        }
        (this, form)
    }

    fn kept(&self, whole: &[f64]) -> Vec<f64> {
        whole.iter().zip(&self.columns).filter(|(_, j)| **j != GONE).map(|(v, _)| *v).collect()
    }

    fn copy_row(&self, entries: impl Iterator<Item = (usize, f64)>, target: &mut Sparse) {
        let kept = entries.filter(|&(j, value)| self.columns[j] != GONE && value != 0.0);
        kept.for_each(|(j, value)| target.push(self.columns[j] as usize, value));
        target.end_row();
    }

    fn state_kinks(&mut self, program: &Program, kinks: Vec<Kink>, form: &mut Composite) {
        let (mut entries, mut seen) = (Vec::new(), HashMap::new());
        for kink in kinks {
            entries.clear();
            let constant = kink.row(program, &mut entries);
            entries.retain(|entry| entry.0 != kink.column);
            entries.sort_by_key(|entry| entry.0);
            entries.dedup_by(|next, last| {
                let is_same = next.0 == last.0;
                if is_same {
                    last.1 += next.1;
                }
                is_same
            });
            entries.retain(|entry| entry.1 != 0.0);
            // Only a row of one or two entries is looked up, so that its key is small.
            let bits = |k: usize| entries.get(k).map(|&(j, value)| (j, value.to_bits()));
            let (key, next) = ((bits(0), bits(1), (constant + 0.0).to_bits()), self.caps.len());
            let place = if entries.len() <= 2 { *seen.entry(key).or_insert(next) } else { next };
            if place == next {
                self.copy_row(entries.iter().copied(), &mut form.matrix);
                form.offset.push(constant);
                self.caps.push(0.0);
            }
            self.caps[place] += kink.cap;
            self.kinks.push((kink, place));
        }
        form.intervals.extend(self.caps.iter().map(|&cap| (0.0, cap)));
    }

    /// Lists the other rows in the form's order.
    fn state_cones(&mut self, program: &Program, form: &mut Composite) {
        let (blocks, mut is_gone) = (program.cone.blocks(), vec![false; program.offset.len()]);
        let of_kinks = self.kinks.iter().flat_map(|(kink, _)| kink.rows);
        let logarithms = self.determinants.iter().flat_map(|found| &found.logarithms);
        of_kinks.map(|row| row.0).chain(logarithms.map(|t| t.1)).for_each(|i| is_gone[i] = true);
        for block in blocks.iter().filter(|block| block.cone.is_separable()) {
            let low = if block.cone.has_interior() { 0.0 } else { f64::NEG_INFINITY };
            self.rows.extend(block.rows().filter(|&i| !is_gone[i]).map(|i| i as u32));
            form.intervals.resize(self.caps.len() + self.rows.len(), (low, f64::INFINITY));
        }
        for block in blocks.iter().filter(|block| !is_gone[block.start]) {
            if !block.cone.is_separable() && !matches!(block.cone, Cone::Psd(_)) {
                self.rows.extend(block.rows().map(|i| i as u32));
                form.small.push(block.cone.clone());
            }
        }
        let mut determinants = self.determinants.iter().peekable();
        for block in blocks.iter().filter(|block| matches!(block.cone, Cone::Psd(_))) {
            let first = self.caps.len() + self.rows.len();
            let found = determinants.next_if(|found| found.start == block.start);
            match found {
                Some(found) => self.rows.extend(found.corner().map(|i| i as u32)),
                None => self.rows.extend(block.rows().map(|i| i as u32)),
            }
            let rows = first..self.caps.len() + self.rows.len();
            let barrier = found.map_or(0.0, |found| found.weight);
            form.matrices.push(MatrixTerm { order: psd::order(rows.len()), rows, barrier });
        }
    }

    /// The program's x and multipliers in the form's terms.
    pub fn reduce(&self, x: &[f64], y: &[f64]) -> (Vec<f64>, Vec<f64>) {
        let mut multipliers = vec![0.0; self.caps.len()];
        self.kinks.iter().for_each(|(kink, place)| multipliers[*place] += y[kink.rows[1].0]);
        multipliers.extend(self.rows.iter().map(|&i| y[i as usize]));
        (self.kept(x), multipliers)
    }

    /// The form's point in the program's terms.
    pub fn restore(&self, program: &Program, point: &Iterate) -> Iterate {
        let x = self.columns.iter().map(|&j| point.x.get(j as usize).copied().unwrap_or(0.0));
        let zeros = || vec![0.0; program.offset.len()];
        let mut whole = Iterate { x: x.collect(), y: zeros(), s: zeros() };
        for (k, &i) in (self.caps.len()..).zip(&self.rows) {
            (whole.y[i as usize], whole.s[i as usize]) = (point.y[k], point.s[k]);
        }
        for (kink, place) in &self.kinks {
            let multiplier = kink.cap * (point.y[*place] / self.caps[*place]).min(1.0);
            whole.y[kink.rows[0].0] = kink.partner(multiplier);
            whole.y[kink.rows[1].0] = multiplier;
            kink.restore(program, &mut whole.x);
        }
        self.determinants.iter().for_each(|found| found.restore(&mut whole));
        let blocks = program.cone.blocks().iter();
        let orthants = blocks.filter(|block| matches!(block.cone, Cone::Nonnegative(_)));
        for i in orthants.flat_map(|block| block.rows()) {
            whole.s[i] = program.value(i, &whole.x, 1.0).max(0.0);
        }
        whole
    }
}
