//! The problem with its kinks lifted, and with what is affine or quadratic as data.
//! The new variables follow the given ones.

use std::sync::{Arc, OnceLock};

use conewton::{
    Bounds, Cone, Constraint, Error, Function, Map, Objective, Padded, Problem, Product, Sparse,
    Update,
};
use conewton_algebra::vector;

use crate::expression::Expression;
use crate::graph::{Degree, Node};
use crate::kinks::{Epigraph, Plan, Row};
use crate::tape::Tape;

/// A variable starts this share of its kink's value inside its cone.
const MARGIN: f64 = 0.1;

/// The objective or one constraint.
pub(super) struct Piece {
    /// What it comes from: 0 for the objective, and then the constraints.
    pub term: usize,
    pub expression: Option<Expression>,
    /// `None` if it was given as data.
    pub function: Option<Arc<dyn Function>>,
    pub cone: Product,
    /// Its graph with the parameters as variables, once a derivative has needed that.
    pub by_parameters: OnceLock<Tape>,
}

/// How the variables of one term start.
struct Starts {
    tape: Arc<Tape>,
    nodes: Vec<Node>,
    /// For each, the multiple of its node's value, and the side on which its cone lies.
    factors: Vec<(f64, f64)>,
}

pub(super) struct Restated {
    pub given_variables: usize,
    pub given_rows: usize,
    new_variables: usize,
    /// The objective first.
    pub pieces: Vec<Piece>,
    /// Those of the cone and the bounds too.
    pub rows: Vec<Row>,
    pub is_lifted: bool,
    starts: Vec<Starts>,
}

/// Each term's function, unless it is data, and its cone, unless it is the objective.
pub(super) fn terms(
    problem: &Problem,
) -> impl Iterator<Item = (Option<&Arc<dyn Function>>, Option<&Product>)> {
    let objective = if let Objective::Smooth(f) = &problem.objective { Some(f) } else { None };
    let constraints = problem.constraints.iter().map(|Constraint { map, cone }| {
        (if let Map::Smooth(function) = map { Some(function) } else { None }, Some(cone))
    });
    std::iter::once((objective, None)).chain(constraints)
}

impl Restated {
    pub fn new(
        given: &Problem,
        expressions: &[Option<Expression>],
        plans: &[Plan],
    ) -> Result<Self, Error> {
        let mut epigraphs = Vec::new();
        for (((_, cone), expression), plan) in terms(given).zip(expressions).zip(plans) {
            let lifted = expression.as_ref().filter(|_| !plan.is_empty());
            epigraphs.push(lifted.map(|own| Epigraph::new(own, cone, plan)).transpose()?);
        }
        let n = given.variables;
        let extra: usize = epigraphs.iter().flatten().map(|own| own.variables.len()).sum();
        let mut own = Self {
            given_variables: n,
            given_rows: given.rows(),
            new_variables: 0,
            pieces: Vec::new(),
            rows: Vec::new(),
            is_lifted: epigraphs.iter().any(Option::is_some),
            starts: Vec::new(),
        };
        let mut first_row = 0;
        for (term, ((function, cone), epigraph)) in terms(given).zip(epigraphs).enumerate() {
            let (expression, cone) = (expressions[term].clone(), cone.cloned().unwrap_or_default());
            let rows = first_row..first_row + cone.dim();
            first_row = rows.end;
            if let (Some(epigraph), Some(expression)) = (epigraph, &expression) {
                own.add_lifted(term, &expression.tape, epigraph, rows.start, n + extra)?;
                continue;
            }
            let function = function.cloned().map(|function| match extra {
                0 => function,
                _ => Arc::new(Padded::new(function, n)),
            });
            own.pieces.push(Piece {
                term,
                expression,
                function,
                cone,
                by_parameters: OnceLock::new(),
            });
            own.keep_rows(rows);
        }
        for first in (first_row..own.given_rows).step_by(n.max(1)) {
            own.keep_rows(first..first + n);
            own.rows.resize(own.rows.len() + extra, Row::default());
        }
        Ok(own)
    }

    fn keep_rows(&mut self, rows: std::ops::Range<usize>) {
        self.rows.extend(rows.map(|i| Row { given: Some(i), weight: 1.0 }));
    }

    pub fn variables(&self) -> usize {
        self.given_variables + self.new_variables
    }

    fn add_lifted(
        &mut self,
        term: usize,
        given: &Arc<Tape>,
        epigraph: Epigraph,
        first_row: usize,
        variables: usize,
    ) -> Result<(), Error> {
        let Epigraph { graph, variables: new, objective, cones, .. } = epigraph;
        let (n, first, parameters) = (self.given_variables, self.new_variables, given.parameters());
        let mut inputs: Vec<_> = (0..n).chain(variables..).take(graph.inputs).map(Some).collect();
        inputs.resize(graph.kinds.len(), None);
        for (k, variable) in new.iter().enumerate() {
            inputs[variable.node as usize] = Some(n + first + k);
        }
        self.new_variables += new.len();
        let (nodes, factors) = new.iter().map(|v| (v.start.1, (v.start.0, v.side))).unzip();
        self.starts.push(Starts { tape: given.clone(), nodes, factors });
        let (graph, places) = graph.with_inputs(variables, parameters.len(), |node| inputs[node]);
        let graph = Arc::new(graph);
        let mut add = |roots: Vec<Node>, cone: Product| {
            let tape = Tape::new(graph.clone(), roots);
            tape.set_parameters(parameters.clone())?;
            let expression = Expression::new(Arc::new(tape));
            let (function, expression) = (Some(expression.function()), Some(expression));
            self.pieces.push(Piece {
                term,
                expression,
                function,
                cone,
                by_parameters: OnceLock::new(),
            });
            Ok::<_, Error>(())
        };
        if let Some(objective) = objective {
            add(vec![places[objective as usize]], Product::default())?;
        }
        // The affine rows go apart from the others, to become data; and scalar ones go together.
        let is_affine = |rows: &[(Node, Row)]| {
            rows.iter().all(|row| graph.degrees[places[row.0 as usize] as usize] <= Degree::Linear)
        };
        let (mut affine, mut others): (Vec<_>, _) = cones.iter().partition(|own| is_affine(&own.1));
        for group in [&mut affine, &mut others].into_iter().filter(|group| !group.is_empty()) {
            group.sort_by_key(|own| !own.0.is_separable());
            let rows = group.iter().flat_map(|own| &own.1);
            let cone = Product::new(group.iter().map(|own| own.0.clone()))?;
            add(rows.clone().map(|row| places[row.0 as usize]).collect(), cone)?;
            self.rows.extend(rows.map(|&(_, row)| Row {
                given: row.given.map(|i| first_row + i),

                ..row
            }));
        }
        Ok(())
    }

    /// Passes the given expressions' parameters on to the lifted ones.
    pub fn set_parameters(&self, expressions: &[Option<Expression>]) -> Result<(), Error> {
        for piece in &self.pieces {
            if let (Some(own), Some(given)) = (&piece.expression, &expressions[piece.term]) {
                own.tape.set_parameters(given.tape.parameters())?;
            }
        }
        Ok(())
    }

    /// The value and Jacobian at zero of a piece that may be data of at most this degree.
    fn expansion(&self, piece: &Piece, most: Degree) -> Result<Option<(Vec<f64>, Sparse)>, Error> {
        let (Some(expression), Some(function)) = (&piece.expression, &piece.function) else {
            return Ok(None);
        };
        let is_wanted = self.is_lifted || (expression.may_be_data && !expression.is_residual);
        if !is_wanted || expression.degree() > most {
            return Ok(None);
        }
        function.estimates().iter().for_each(|estimates| estimates.restart(None));
        let zero = vec![0.0; self.variables()];
        let (value, slopes) = (function.value(&zero)?, function.jacobian(&zero)?);
        let slopes = slopes.sparse().into_owned();
        // As a function, what is undefined gets the error that says so.
        let is_finite = vector::is_finite(&value) && vector::is_finite(slopes.values());
        Ok(is_finite.then_some((value, slopes)))
    }

    fn constraint(&self, given: &Problem, piece: &Piece) -> Result<Constraint, Error> {
        let map = match (self.expansion(piece, Degree::Linear)?, &piece.function) {
            (Some((offset, matrix)), _) => Map::Affine { matrix: matrix.into(), offset },
            (None, Some(function)) => Map::Smooth(function.clone()),
            (None, None) => match &given.constraints[piece.term - 1].map {
                Map::Affine { matrix, offset } if self.new_variables > 0 => {
                    let matrix =
                        matrix.sparse().into_owned().padded(offset.len(), self.variables());
                    Map::Affine { matrix: matrix.into(), offset: offset.clone() }
                }
                map => map.clone(),
            },
        };
        Ok(Constraint { map, cone: piece.cone.clone() })
    }

    fn objective(&self, given: &Problem, most: Degree) -> Result<Objective, Error> {
        let (piece, all) = (&self.pieces[0], self.variables());
        let Some(function) = &piece.function else {
            let mut objective = given.objective.clone();
            if let Objective::Quadratic { hessian, linear, .. } = &mut objective {
                *hessian = std::mem::replace(hessian, Sparse::new(0)).padded(all, all);
                linear.resize(all, 0.0);
            }
            return Ok(objective);
        };
        if let Some((value, gradient)) = self.expansion(piece, most)? {
            let mut linear = vec![0.0; all];
            let mut hessian = function.hessian(&linear, &[1.0])?.sparse().into_owned();
            // Where its terms cancel, the two triangles differ by their rounding.
            hessian.add(1.0, &hessian.transpose());
            vector::scale(hessian.values_mut(), 0.5);
            gradient.row(0).for_each(|(j, slope)| linear[j] = slope);
            if vector::is_finite(hessian.values()) {
                return Ok(Objective::Quadratic { hessian, linear, constant: value[0] });
            }
        }
        Ok(Objective::Smooth(function.clone()))
    }

    /// At the present parameters, and with the present data of `given`.
    pub fn problem(&self, given: &Problem) -> Result<Problem, Error> {
        let constraints = self.pieces[1..].iter().map(|piece| self.constraint(given, piece));
        let constraints = constraints.collect::<Result<Vec<_>, _>>()?;
        // Expanding a sum of squares costs digits, and pays only by opening the convex methods.
        let is_conic = self.given_rows + self.new_variables > 0
            && constraints.iter().all(|own| matches!(own.map, Map::Affine { .. }));
        let objective =
            self.objective(given, if is_conic { Degree::Quadratic } else { Degree::Linear })?;
        let (mut cone, mut bounds) = (given.cone.clone(), given.bounds.clone());
        cone.iter_mut().for_each(|cone| cone.push(Cone::Free(self.new_variables)));
        if let Some(Bounds { lower, upper }) = &mut bounds {
            lower.resize(self.variables(), f64::NEG_INFINITY);
            upper.resize(self.variables(), f64::INFINITY);
        }
        Ok(Problem { variables: self.variables(), objective, constraints, cone, bounds })
    }

    /// A point inside the new cones, unless that is outside the domain of some function.
    pub fn start(&self, given: &Problem, x: &[f64]) -> Result<Vec<f64>, Error> {
        let (inside, edge) = (self.point(given, x, true)?, self.point(given, x, false)?);
        if inside == edge {
            return Ok(edge);
        }
        let mut seen = inside.clone();
        clamp(given, &mut seen);
        for own in self.pieces.iter().filter_map(|piece| piece.expression.as_ref()) {
            let is_lifted = own.tape.graph.variables == seen.len();
            if is_lifted
                && own.degree() > Degree::Quadratic
                && !vector::is_finite(&own.tape.value(&seen)?)
            {
                return Ok(edge);
            }
        }
        Ok(inside)
    }

    /// x with the new variables after it, on the boundary of their cones or `inside` them.
    pub fn point(&self, given: &Problem, x: &[f64], inside: bool) -> Result<Vec<f64>, Error> {
        let (mut point, mut x) = (x.to_vec(), x.to_vec());
        clamp(given, &mut x);
        for Starts { tape, nodes, factors } in &self.starts {
            for (value, (multiple, side)) in tape.values_of(&x, nodes)?.into_iter().zip(factors) {
                let start =
                    multiple * value + if inside { side * MARGIN * value.abs() } else { 0.0 };
                point.push(if start.is_finite() { start } else { 0.0 });
            }
        }
        Ok(point)
    }
}

fn clamp(given: &Problem, x: &mut [f64]) {
    if let Some(Bounds { lower, upper }) = &given.bounds {
        (0..given.variables).for_each(|j| x[j] = x[j].clamp(lower[j], upper[j]));
    }
}

/// The given rows' multipliers, or a certificate's weights on them.
pub(super) fn restore(rows: &[Row], count: usize, y: &[f64]) -> Vec<f64> {
    let mut given = vec![0.0; count];
    for (row, y) in rows.iter().zip(y).filter(|(row, _)| row.weight != 0.0) {
        row.given.iter().for_each(|&i| given[i] += row.weight * y);
    }
    given
}

/// The transpose of [`restore`]: how the rows change when the given ones do.
pub(super) fn spread(rows: &[Row], given: &[f64]) -> Vec<f64> {
    rows.iter().map(|row| row.given.map_or(0.0, |i| row.weight * given[i])).collect()
}

/// What turns `old` into `new`, unless data has become a function or the reverse.
pub(super) fn changes(old: &Problem, new: &Problem) -> Option<Update> {
    let mut update = Update { bounds: new.bounds.clone(), ..Update::default() };
    match (&old.objective, &new.objective) {
        (Objective::Smooth(_), Objective::Smooth(_)) => {}
        (
            Objective::Quadratic { hessian: was, .. },
            Objective::Quadratic { hessian, linear, constant },
        ) => {
            update.hessian = (was != hessian).then(|| hessian.clone());
            (update.linear, update.constant) = (Some(linear.clone()), Some(*constant));
        }
        _ => return None,
    }
    for (k, (old, new)) in old.constraints.iter().zip(&new.constraints).enumerate() {
        match (&old.map, &new.map) {
            (Map::Smooth(_), Map::Smooth(_)) => {}
            (Map::Affine { matrix: was, .. }, Map::Affine { matrix, offset }) => {
                // A dense matrix is the caller's own, and may have been changed in place.
                let is_same = matches!((was, matrix), (conewton::Matrix::Sparse(a), conewton::Matrix::Sparse(b)) if a == b);
                update.constraints.push((
                    k,
                    (!is_same).then(|| matrix.clone()),
                    Some(offset.clone()),
                ));
            }
            _ => return None,
        }
    }
    Some(update)
}
