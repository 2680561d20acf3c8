//! Some nodes of a graph as a [`Function`].
//!
//! A forward pass gives each node its gradient, as a sparse row. A reverse pass gives each node
//! its adjoint and the gradient of that; for a variable, the latter is its row of the Hessian. So
//! the work follows the nonzeros, shared nodes are visited once, and no colouring is needed.

use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use conewton::{Error, Function, Matrix, memory};

use crate::chain::{Chain, Pass, Source};
use crate::graph::{Degree, Graph, Kind, Node};

/// About what the passes hold for each node and edge, in words, apart from their rows.
const WORDS_A_PLACE: f64 = 10.0;

pub struct Tape {
    graph: Arc<Graph>,
    roots: Vec<Node>,
    /// The nodes to evaluate, in order.
    nodes: Vec<Node>,
    state: Mutex<State>,
}

/// What is known at the last point, which is the first entries of `values`.
#[derive(Default)]
struct State {
    values: Vec<f64>,
    parameters: Vec<f64>,
    is_evaluated: bool,
    is_differentiated: bool,
    adjoints: Vec<f64>,
    passes: Option<Passes>,
}

/// The passes that give derivatives.
struct Passes {
    chain: Chain,
    /// The row of each node's gradient.
    gradients: Vec<u32>,
    /// The rows that change with the point.
    varying: Pass,
    /// Planned when it is first needed. Its last rows are the Hessian's.
    reverse: Option<Pass>,
    /// The nodes that are no sums, and their second derivatives.
    operators: Vec<(Node, [f64; 3])>,
    /// Each edge's partial derivative; then each operator's second derivatives times its adjoint.
    factors: Vec<f64>,
}

impl Tape {
    pub fn new(graph: Arc<Graph>, roots: Vec<Node>) -> Self {
        Self { nodes: graph.needed_by(&roots), graph, roots, state: Mutex::default() }
    }

    /// The highest degree among the roots.
    pub fn degree(&self) -> Degree {
        let degrees = self.roots.iter().map(|&root| self.graph.degrees[root as usize]);
        degrees.max().unwrap_or(Degree::Constant)
    }

    /// The parameters are zero until this is called.
    pub fn set_parameters(&self, parameters: Vec<f64>) -> Result<(), Error> {
        check_length("the parameters", &parameters, self.graph.inputs - self.graph.variables)?;
        let mut state = self.state.lock().unwrap_or_else(PoisonError::into_inner);
        (state.parameters, state.is_evaluated) = (parameters, false);
        Ok(())
    }

    /// The gradient by the parameters of the sum of `weights[i]` times value i.
    pub fn parameter_gradient(&self, x: &[f64], weights: &[f64]) -> Result<Vec<f64>, Error> {
        let state = &mut *self.at(x)?;
        self.weigh(weights, state)?;
        Ok(state.adjoints[x.len()..self.graph.inputs].to_vec())
    }

    /// The state, with the values at `x`.
    fn at(&self, x: &[f64]) -> Result<MutexGuard<'_, State>, Error> {
        let graph = &*self.graph;
        check_length("x", x, graph.variables)?;
        let mut state = self.state.lock().unwrap_or_else(PoisonError::into_inner);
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
        for &node in &self.nodes {
            let edges = graph.edges(node as usize);
            let argument = |edge: usize| values[graph.arguments[edge] as usize];
            values[node as usize] = match graph.kinds[node as usize] {
                Kind::Input => continue,
                Kind::Sum(constant) => edges
                    .fold(constant, |sum, edge| sum + graph.coefficients[edge] * argument(edge)),
                Kind::Unary(operator) => operator.value(argument(edges.start)),
                Kind::Binary(operator) => {
                    operator.value(argument(edges.start), argument(edges.start + 1))
                }
            };
        }
        Ok(state)
    }

    /// Fills in the adjoints, and the factors that depend on them.
    fn weigh(&self, weights: &[f64], state: &mut State) -> Result<(), Error> {
        check_length("the weights", weights, self.roots.len())?;
        let (graph, mut adjoints) = (&*self.graph, std::mem::take(&mut state.adjoints));
        let passes = state.differentiate(graph, &self.nodes)?;
        adjoints.clear();
        adjoints.resize(graph.kinds.len(), 0.0);
        for (&root, weight) in self.roots.iter().zip(weights) {
            adjoints[root as usize] += weight;
        }
        for node in self.nodes.iter().rev().map(|&node| node as usize) {
            let adjoint = adjoints[node];
            if adjoint != 0.0 {
                for edge in graph.edges(node).filter(|&edge| passes.factors[edge] != 0.0) {
                    adjoints[graph.arguments[edge] as usize] += adjoint * passes.factors[edge];
                }
            }
        }
        let weighted = passes.factors[graph.arguments.len()..].chunks_exact_mut(3);
        for (weighted, (node, second)) in weighted.zip(&passes.operators) {
            let adjoint = adjoints[*node as usize];
            weighted
                .copy_from_slice(&second.map(|d| if adjoint == 0.0 { 0.0 } else { adjoint * d }));
        }
        state.adjoints = adjoints;
        Ok(())
    }
}

impl State {
    /// The passes, with the forward one run at the present point.
    fn differentiate(&mut self, graph: &Graph, nodes: &[Node]) -> Result<&mut Passes, Error> {
        let passes = match &mut self.passes {
            Some(passes) => passes,
            none => {
                self.is_differentiated = false;
                none.insert(Passes::plan(graph, nodes)?)
            }
        };
        if !std::mem::replace(&mut self.is_differentiated, true) {
            passes.run(graph, &self.values);
        }
        Ok(passes)
    }
}

impl Passes {
    fn plan(graph: &Graph, nodes: &[Node]) -> Result<Self, Error> {
        let mut chain = Chain::new(graph.variables, graph.inputs - graph.variables);
        let mut gradients: Vec<u32> = (0..graph.kinds.len() as u32).collect();
        let mut add_rows = |chain: &mut Chain, varies: bool| -> Result<Range<usize>, Error> {
            let first = chain.rows();
            for node in nodes.iter().map(|&node| node as usize) {
                if (graph.degrees[node] > Degree::Linear) == varies {
                    for edge in graph.edges(node) {
                        let row = gradients[graph.arguments[edge] as usize];
                        chain.include(Source { row, factor: edge as u32 });
                    }
                    gradients[node] = chain.end_row()?;
                }
            }
            Ok(first..chain.rows())
        };
        let (fixed, varying) = (add_rows(&mut chain, false)?, add_rows(&mut chain, true)?);
        chain.compute(fixed, &graph.coefficients, false);
        let is_operator = |node: &&Node| !matches!(graph.kinds[**node as usize], Kind::Sum(_));
        let operators: Vec<_> =
            nodes.iter().filter(is_operator).map(|&node| (node, [0.0; 3])).collect();
        let mut factors = graph.coefficients.clone();
        factors.resize(factors.len() + 3 * operators.len(), 0.0);
        Ok(Self {
            varying: chain.pass(varying),
            reverse: None,
            chain,
            gradients,
            operators,
            factors,
        })
    }

    fn run(&mut self, graph: &Graph, values: &[f64]) {
        for (node, second) in &mut self.operators {
            let (edge, value) = (graph.edges(*node as usize).start, values[*node as usize]);
            let a = values[graph.arguments[edge] as usize];
            match graph.kinds[*node as usize] {
                Kind::Unary(operator) => {
                    (self.factors[edge], second[0]) = operator.derivatives(a, value);
                }
                Kind::Binary(operator) => {
                    let b = values[graph.arguments[edge + 1] as usize];
                    ([self.factors[edge], self.factors[edge + 1]], *second) =
                        operator.derivatives(a, b, value);
                }
                Kind::Input | Kind::Sum(_) => {}
            }
        }
        // The root of a sum of squares has no gradient at zero, so zeros must not hide that.
        self.chain.run(&self.varying, &self.factors, false);
    }

    /// Adds the rows of the reverse pass.
    fn plan_reverse(&mut self, graph: &Graph, nodes: &[Node]) -> Result<Pass, Error> {
        const END: u32 = u32::MAX;
        let Passes { chain, gradients, operators, .. } = self;
        let first = chain.rows();
        // Each node's sources are gathered, as a linked list, from the later nodes that use it.
        let mut heads = vec![END; graph.kinds.len()];
        let mut links: Vec<(Source, u32)> = Vec::new();
        let mut operators_left = operators.len();
        for node in nodes.iter().rev().map(|&node| node as usize).chain(0..graph.variables) {
            let mut link = heads[node];
            while link != END {
                chain.include(links[link as usize].0);
                link = links[link as usize].1;
            }
            let (is_used, row) = (heads[node] != END, chain.end_row()?);
            let (kind, edges) = (graph.kinds[node], graph.edges(node));
            let mut send = |edge: usize, row: u32, factor: usize| {
                let argument = graph.arguments[edge] as usize;
                // What depends on no variable leads to no row of the Hessian.
                if !chain.is_empty(gradients[argument]) {
                    links.push((Source { row, factor: factor as u32 }, heads[argument]));
                    heads[argument] = links.len() as u32 - 1;
                }
            };
            edges.clone().filter(|_| is_used).for_each(|edge| send(edge, row, edge));
            if let Kind::Unary(_) | Kind::Binary(_) = kind {
                operators_left -= 1;
                let weighted = graph.arguments.len() + 3 * operators_left;
                for (i, edge) in edges.clone().enumerate() {
                    for (j, &other) in graph.arguments[edges.clone()].iter().enumerate() {
                        if kind.curvature()[i + j] {
                            send(edge, gradients[other as usize], weighted + i + j);
                        }
                    }
                }
            }
        }
        Ok(chain.pass(first..chain.rows()))
    }
}

impl Function for Tape {
    fn value(&self, x: &[f64]) -> Result<Vec<f64>, Error> {
        let state = self.at(x)?;
        Ok(self.roots.iter().map(|&root| state.values[root as usize]).collect())
    }

    fn jacobian(&self, x: &[f64]) -> Result<Matrix, Error> {
        let state = &mut *self.at(x)?;
        let Passes { chain, gradients, .. } = state.differentiate(&self.graph, &self.nodes)?;
        Ok(chain.matrix(self.roots.iter().map(|&root| gradients[root as usize]))?.into())
    }

    fn has_hessian(&self) -> bool {
        true
    }

    fn hessian(&self, x: &[f64], weights: &[f64]) -> Result<Matrix, Error> {
        let (state, graph, nodes) = (&mut *self.at(x)?, &*self.graph, &self.nodes);
        self.weigh(weights, state)?;
        let passes = state.differentiate(graph, nodes)?;
        let reverse =
            match passes.reverse.take().map_or_else(|| passes.plan_reverse(graph, nodes), Ok) {
                Ok(reverse) => passes.reverse.insert(reverse),
                Err(error) => {
                    // Half a plan would spoil the chain for the next call.
                    state.passes = None;
                    return Err(error);
                }
            };
        // Here a zero marks a branch not taken or a row with no weight, which may be undefined.
        passes.chain.run(reverse, &passes.factors, true);
        let end = reverse.rows.end as u32;
        Ok(passes.chain.matrix(end - x.len() as u32..end)?.into())
    }
}

pub(crate) fn check_length(name: &str, vector: &[f64], length: usize) -> Result<(), Error> {
    if vector.len() == length {
        return Ok(());
    }
    Err(Error::Invalid(format!("{name} must have {length} entries, got {}", vector.len())))
}
