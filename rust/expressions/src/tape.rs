//! Some nodes of a graph as a [`Function`].
//!
//! Exactly where pieces meet, each operator's own choice of piece need not add up to a slope that
//! the function has anywhere: max(0, x) + min(0, x) would have none at zero. A graph that breaks
//! ties therefore takes its derivatives a rounding error away from such a point.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use conewton::{Error, Function, Matrix, memory};

use crate::graph::{Degree, Graph, Kind, Node};
use crate::passes::Passes;
use crate::whole::Whole;

/// About what the passes hold for each node and edge, in words, apart from their rows.
const WORDS_A_PLACE: f64 = 10.0;
/// The relative move off a tie: a few hundred roundings, so that sums do not absorb it.
const BESIDE: f64 = 1e-13;

pub struct Tape {
    pub(crate) graph: Arc<Graph>,
    pub(crate) roots: Vec<Node>,
    /// The nodes to evaluate, in order.
    pub(crate) nodes: Vec<Node>,
    /// The same as whole products, and the others.
    whole: (Whole, Vec<Node>),
    /// Those of them that have pieces, if ties are to be broken.
    piecewise: Vec<Node>,
    has_hessian: bool,
    state: Mutex<State>,
}

/// What is known at the last point, which is the first entries of `values`.
#[derive(Default)]
struct State {
    values: Vec<f64>,
    parameters: Vec<f64>,
    is_evaluated: bool,
    is_differentiated: bool,
    passes: Option<Passes>,
}

impl Tape {
    pub fn new(graph: Arc<Graph>, roots: Vec<Node>) -> Self {
        let nodes = graph.needed_by(&roots);
        let has_pieces = |node: &&Node| match graph.kinds[**node as usize] {
            _ if !graph.breaks_ties || graph.degrees[**node as usize] == Degree::Constant => false,
            Kind::Unary(operator) => operator.is_tied(0.0),
            Kind::Binary(operator) => operator.is_tied(0.0, 0.0),
            _ => false,
        };
        let piecewise = nodes.iter().filter(has_pieces).copied().collect();
        let state =
            State { parameters: vec![0.0; graph.inputs - graph.variables], ..State::default() };
        let has_hessian = !nodes.iter().map(|&node| node as usize).any(|node| {
            matches!(graph.kinds[node], Kind::Spectral(_)) && graph.degrees[node] > Degree::Constant
        });
        let products = Whole::among(&graph, &nodes);
        let others = products.others(&nodes);
        Self {
            whole: (products, others),
            nodes,
            piecewise,
            has_hessian,
            graph,
            roots,
            state: Mutex::new(state),
        }
    }

    /// The highest degree among the roots.
    pub fn degree(&self) -> Degree {
        let degrees = self.roots.iter().map(|&root| self.graph.degrees[root as usize]);
        degrees.max().unwrap_or(Degree::Constant)
    }

    /// The parameters are zero until this is called.
    pub fn set_parameters(&self, parameters: Vec<f64>) -> Result<(), Error> {
        check_length("the parameters", &parameters, self.graph.inputs - self.graph.variables)?;
        let mut state = self.state();
        (state.parameters, state.is_evaluated) = (parameters, false);
        Ok(())
    }

    pub(crate) fn parameters(&self) -> Vec<f64> {
        self.state().parameters.clone()
    }

    /// The gradient by the parameters of the sum of `weights[i]` times value i.
    pub fn parameter_gradient(&self, x: &[f64], weights: &[f64]) -> Result<Vec<f64>, Error> {
        let state = &mut *self.at(x)?;
        Ok(self.weigh(weights, state)?.adjoints[x.len()..self.graph.inputs].to_vec())
    }

    /// For each of these nodes, the largest term on any path to it, in its own units.
    pub(crate) fn sizes(&self, x: &[f64], nodes: &[Node]) -> Result<Vec<f64>, Error> {
        let (graph, state) = (&*self.graph, &mut *self.at(x)?);
        let mut sizes: Vec<f64> = state.values.iter().map(|value| value.abs()).collect();
        let factors = &self.differentiate(state)?.factors;
        for node in self.nodes.iter().map(|&node| node as usize) {
            let is_sum = matches!(graph.kinds[node], Kind::Sum(_));
            let factors = if is_sum { &graph.coefficients } else { factors };
            let term = |edge: usize| factors[edge].abs() * sizes[graph.arguments[edge] as usize];
            let terms = graph.edges(node).map(term).filter(|term| term.is_finite());
            sizes[node] = terms.fold(sizes[node], f64::max);
        }
        Ok(nodes.iter().map(|&node| sizes[node as usize]).collect())
    }

    /// Where derivatives are taken in place of `x`, if pieces meet there.
    pub fn beside(&self, x: &[f64]) -> Result<Option<Vec<f64>>, Error> {
        Ok(self.values_beside(&self.at(x)?.values).map(|values| values[..x.len()].to_vec()))
    }

    /// The values of nodes that the roots need.
    pub(crate) fn values_of(&self, x: &[f64], nodes: &[Node]) -> Result<Vec<f64>, Error> {
        let state = self.at(x)?;
        Ok(nodes.iter().map(|&node| state.values[node as usize]).collect())
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn evaluate(&self, values: &mut [f64]) {
        self.whole.0.evaluate(&self.graph, values);
        for node in self.whole.1.iter().map(|&node| node as usize) {
            values[node] = self.graph.value(node, values);
        }
    }

    /// The state, with the values at `x`.
    fn at(&self, x: &[f64]) -> Result<MutexGuard<'_, State>, Error> {
        let graph = &*self.graph;
        check_length("x", x, graph.variables)?;
        let mut state = self.state();
        if state.values.is_empty() {
            memory::ensure(WORDS_A_PLACE * (graph.kinds.len() + graph.arguments.len()) as f64)?;
            state.values = vec![0.0; graph.kinds.len()];
        }
        let is_same = |(new, old): (&f64, &f64)| new.to_bits() == old.to_bits();
        if state.is_evaluated && x.iter().zip(&state.values).all(is_same) {
            return Ok(state);
        }
        (state.is_evaluated, state.is_differentiated) = (true, false);
        let State { values, parameters, .. } = &mut *state;
        values[..x.len()].copy_from_slice(x);
        values[x.len()..][..parameters.len()].copy_from_slice(parameters);
        self.evaluate(values);
        Ok(state)
    }

    fn values_beside(&self, values: &[f64]) -> Option<Vec<f64>> {
        let graph = &*self.graph;
        let is_tied = |&node: &Node| {
            let argument = |k: usize| values[graph.arguments(node as usize)[k] as usize];
            match graph.kinds[node as usize] {
                Kind::Unary(operator) => operator.is_tied(argument(0)),
                Kind::Binary(operator) => operator.is_tied(argument(0), argument(1)),
                _ => false,
            }
        };
        self.piecewise.iter().any(is_tied).then_some(())?;
        // Each variable moves by its own share, or equal ones would stay equal. The first side
        // may be outside the function's domain.
        let mut sides = [1.0, -1.0].into_iter().map(|side| {
            let (mut moved, mut random) = (values.to_vec(), fastrand::Rng::with_seed(0));
            for x in &mut moved[..graph.variables] {
                *x += side * BESIDE * (1.0 + random.f64()) * if *x == 0.0 { 1.0 } else { x.abs() };
            }
            self.evaluate(&mut moved);
            moved
        });
        sides.find(|moved| self.roots.iter().all(|&root| moved[root as usize].is_finite()))
    }

    /// The passes, with the forward one run at the present point.
    fn differentiate<'a>(&self, state: &'a mut State) -> Result<&'a mut Passes, Error> {
        let passes = match &mut state.passes {
            Some(passes) => passes,
            none => {
                state.is_differentiated = false;
                none.insert(Passes::plan(&self.graph, &self.nodes)?)
            }
        };
        if !std::mem::replace(&mut state.is_differentiated, true) {
            let beside = self.values_beside(&state.values);
            passes.run(&self.graph, beside.as_ref().unwrap_or(&state.values));
        }
        Ok(passes)
    }

    fn weigh<'a>(&self, weights: &[f64], state: &'a mut State) -> Result<&'a mut Passes, Error> {
        check_length("the weights", weights, self.roots.len())?;
        let passes = self.differentiate(state)?;
        passes.weigh(&self.graph, &self.roots, weights);
        Ok(passes)
    }
}

impl Function for Tape {
    fn value(&self, x: &[f64]) -> Result<Vec<f64>, Error> {
        self.values_of(x, &self.roots)
    }

    fn jacobian(&self, x: &[f64]) -> Result<Matrix, Error> {
        Ok(self.differentiate(&mut *self.at(x)?)?.jacobian(&self.graph, &self.roots)?.into())
    }

    /// Unless an eigenvalue depends on the variables.
    fn has_hessian(&self) -> bool {
        self.has_hessian
    }

    fn hessian(&self, x: &[f64], weights: &[f64]) -> Result<Matrix, Error> {
        if !self.has_hessian {
            return Err(Error::Invalid(
                "an eigenvalue that is not stated as a cone has no second derivatives".into(),
            ));
        }
        let state = &mut *self.at(x)?;
        let hessian = self.weigh(weights, state)?.hessian(&self.graph);
        if hessian.is_err() {
            state.passes = None;
        }
        Ok(hessian?.into())
    }
}

pub(crate) fn check_length(name: &str, vector: &[f64], length: usize) -> Result<(), Error> {
    if vector.len() == length {
        return Ok(());
    }
    Err(Error::Invalid(format!("{name} must have {length} entries, got {}", vector.len())))
}
