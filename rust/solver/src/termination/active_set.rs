//! Which rows hold a point, and the units in which those rows and the Hessian are balanced.

use conewton_algebra::vector::{self, largest};
use conewton_cones::Cone;

use super::sizes::Sizes;
use crate::model::{Model, Point};
use crate::reductions::Units;
use crate::statement::Error;

/// A multiplier below this share of its variables' forces holds nothing.
pub(super) const IDLE: f64 = 1e-12;
/// Nor does that of a bound, if the way to the bound would change its variable's slope by this
/// share of it. The slope of x log x changes by 1 however short the way, and is never above 1000.
const REPELLING: f64 = 1e-3;
/// A system whose rows and columns are within this factor of 1 needs no other units.
const BALANCED: f64 = 1e4;
const RUIZ_PASSES: usize = 5;

/// The point with each row's multiplier or its slack at zero. The one that stays is the larger
/// beside its own terms.
pub(super) fn split(model: &Model, point: &Point, sizes: &Sizes) -> Result<Point, Error> {
    let (jacobian, cone) = (model.jacobian().sparse(), &model.data.cone);
    let is_active = |i: usize| {
        let (mut share, mut size) = (0.0f64, 0.0);
        for (column, a) in jacobian.row(i).map(|(j, a)| (&sizes.columns[j], a.abs())) {
            share = share.max(a * point.y[i] / (column.force + column.bend.min(column.typical)));
            size += a * column.size;
        }
        let is_repelled = jacobian.single(i).is_some_and(|(j, a)| {
            sizes.columns[j].curvature * point.values[i] > REPELLING * a * a * point.y[i]
        });
        !is_repelled && share > IDLE && share.min(1.0) * size > point.s[i]
    };
    let mut lambda = vector::difference(&point.y, &point.s);
    for block in cone.blocks().iter().filter(|block| block.cone.has_interior()) {
        if !matches!(block.cone, Cone::Nonnegative(_)) {
            block.cone.shift(&mut lambda[block.rows()], -IDLE);
            continue;
        }
        for i in block.rows() {
            let holds = point.y[i] > 0.0 && is_active(i);
            lambda[i] = if holds { point.y[i] } else { -point.s[i].max(point.values[i]) };
        }
    }
    let mut split = Point { y: lambda.clone(), ..point.clone() };
    cone.project_dual(&mut split.y, None)?;
    vector::step_into(&mut split.s, &split.y, -1.0, &lambda);
    Ok(split)
}

/// Ruiz's equilibration of the Hessian and the active rows of a point that is [`split`], in powers
/// of two. `None` if the model's own units will do.
pub(super) fn balanced_units(model: &Model, point: &Point, sizes: &Sizes) -> Option<Units> {
    let mut units = Units::ones(point.x.len(), point.y.len());
    let is_near = |size: &f64| *size == 0.0 || (1.0 / BALANCED..=BALANCED).contains(size);
    let columns = fit_rows(model, point, sizes, &mut units);
    if columns.iter().chain(&units.rows).all(is_near)
        && sizes.columns.iter().all(|column| column.extent <= BALANCED)
        && is_near(&largest(&stiffnesses(model, sizes, &units.columns)))
    {
        return None;
    }
    units.columns = sizes.each(|column| Units::exact(column.extent));
    let most = largest(&stiffnesses(model, sizes, &units.columns));
    units.objective = if most > 0.0 { Units::exact(1.0 / most) } else { 1.0 };
    for _ in 0..RUIZ_PASSES {
        let columns = fit_rows(model, point, sizes, &mut units);
        for (unit, size) in units.columns.iter_mut().zip(columns).filter(|pair| pair.1 > 0.0) {
            *unit = Units::exact(*unit / size.sqrt());
        }
    }
    fit_rows(model, point, sizes, &mut units);
    Some(units)
}

/// The largest entry in each column of the Hessian, for variables in these units. Curvature that is
/// negligible beside a variable's forces must stay so, and therefore they count as curvature too.
fn stiffnesses(model: &Model, sizes: &Sizes, units: &[f64]) -> Vec<f64> {
    let (hessian, mut found) = (model.hessian(), Vec::with_capacity(units.len()));
    for (j, column) in sizes.columns.iter().enumerate() {
        let own = column.force / column.extent * units[j];
        let entries = hessian.row(j).map(|(k, value)| value.abs() * units[k]);
        found.push(entries.fold(own, f64::max) * units[j]);
    }
    found
}

/// Gives each row the unit that brings its largest entry near 1, and returns the largest entry that
/// each column then has in the system.
fn fit_rows(model: &Model, point: &Point, sizes: &Sizes, units: &mut Units) -> Vec<f64> {
    let jacobian = model.jacobian().sparse();
    let mut columns = vector::scaled(&stiffnesses(model, sizes, &units.columns), units.objective);
    model.data.cone.for_each_factor(|cone, rows| {
        let entries = || {
            let places = jacobian.span(rows.clone());
            let pairs = jacobian.indices()[places.clone()].iter().zip(&jacobian.values()[places]);
            pairs.map(|(&j, a)| (j as usize, a.abs() * units.columns[j as usize]))
        };
        let size = entries().map(|entry| entry.1).fold(0.0, f64::max);
        let unit = if size > 0.0 { Units::exact(1.0 / size) } else { 1.0 };
        if !cone.has_interior() || largest(&point.y[rows.clone()]) > 0.0 {
            entries().for_each(|(j, a)| columns[j] = columns[j].max(unit * a));
        }
        units.rows[rows].fill(unit);
    });
    columns
}
