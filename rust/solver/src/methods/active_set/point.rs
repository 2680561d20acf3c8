//! A point of the program, measured in room that is allocated once.

use conewton_algebra::vector::{self, dot};

use crate::reductions::Program;
use crate::statement::measure::Terms;

#[derive(Default)]
pub(super) struct Point {
    pub x: Vec<f64>,
    pub y: Vec<f64>,
    /// The Lagrangian's gradient, A x + b and |A| |x|.
    pub residual: Vec<f64>,
    pub values: Vec<f64>,
    pub magnitudes: Vec<f64>,
    gradient: Vec<f64>,
    slacks: Vec<f64>,
}

impl Point {
    pub fn go_to_origin(&mut self, program: &Program) {
        for (vector, length) in
            [(&mut self.x, program.linear.len()), (&mut self.y, program.offset.len())]
        {
            vector.clear();
            vector.resize(length, 0.0);
        }
    }

    pub fn set_rows(&mut self, program: &Program) {
        self.values.clone_from(&program.offset);
        self.magnitudes.clear();
        self.magnitudes.resize(program.offset.len(), 0.0);
        if self.x.iter().any(|&x| x != 0.0) {
            program.matrix.multiply_add(&self.x, &mut self.values);
            program.matrix.multiply_magnitudes(&self.x, &mut self.magnitudes);
        }
    }

    /// Works out the rest from x and y, after y is put in its cone.
    pub fn measure<'a>(&'a mut self, program: &'a Program, inequalities: &[usize]) -> Terms<'a> {
        self.set_rows(program);
        let Self { x, y, residual, values, magnitudes, gradient, slacks } = self;
        slacks.clear();
        slacks.resize(y.len(), 0.0);
        for &i in inequalities {
            (y[i], slacks[i]) = (y[i].max(0.0), values[i].max(0.0));
        }
        gradient.clone_from(&program.linear);
        if vector::largest(x) != 0.0 {
            program.hessian.multiply_add(x, gradient);
        }
        residual.clone_from(gradient);
        for (i, y) in y.iter().enumerate().filter(|own| *own.1 != 0.0) {
            program.matrix.row(i).for_each(|(j, value)| residual[j] -= value * y);
        }
        let (Program { cone, offset, linear, .. }, is_data) = (program, true);
        let objective = (dot(gradient, x) + dot(linear, x)) / 2.0;
        Terms {
            cone,
            x,
            y,
            s: slacks,
            values,
            offset,
            magnitudes,
            objective,
            gradient,
            linear,
            residual,
            is_data,
        }
    }
}
