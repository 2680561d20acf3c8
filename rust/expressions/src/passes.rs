//! The passes that give a tape's derivatives.
//!
//! A forward pass gives each node its gradient, as a sparse row. A reverse pass gives each node
//! its adjoint and the gradient of that; for a variable, the latter is its row of the Hessian. So
//! the work follows the nonzeros, shared nodes are visited once, and no colouring is needed.

use conewton::{Error, Sparse};

use crate::chain::{Chain, Pass, Source, permit};
use crate::graph::{Degree, Graph, Kind, Node};
use crate::whole::Whole;

/// Gradients may hold this many entries for each edge before whole products are given up.
const ENTRIES_AN_EDGE: usize = 8;

pub(crate) struct Passes {
    /// The nodes to differentiate, in order. The rows of whole products count as variables.
    nodes: Vec<Node>,
    whole: Whole,
    chain: Chain,
    /// The row of each node's gradient.
    gradients: Vec<u32>,
    /// The rows that change with the point.
    varying: Pass,
    /// Planned when it is first needed. Its last rows are the Hessian's.
    reverse: Option<Pass>,
    /// The unary and binary nodes, and their second derivatives.
    operators: Vec<(Node, [f64; 3])>,
    spectral: Vec<Node>,
    /// Each edge's partial derivative; then each operator's second derivatives times its adjoint.
    pub factors: Vec<f64>,
    pub adjoints: Vec<f64>,
}

impl Passes {
    pub fn plan(graph: &Graph, nodes: &[Node]) -> Result<Self, Error> {
        match Self::plan_with(graph, nodes, Whole::among(graph, nodes))? {
            Some(passes) => Ok(passes),
            None => Ok(Self::plan_with(graph, nodes, Whole::default())?.expect("no product")),
        }
    }

    /// `None` if the derivatives by the products' rows would be larger than the products, as those
    /// of a nonlinear function of the sum of all rows are.
    fn plan_with(graph: &Graph, nodes: &[Node], whole: Whole) -> Result<Option<Self>, Error> {
        let (n, columns) = (graph.variables, graph.variables + whole.nodes().count());
        let mut chain = Chain::new(columns, graph.inputs - n);
        let mut gradients = vec![u32::MAX; graph.kinds.len()];
        let inputs = (0..n).chain(whole.nodes()).chain(n..graph.inputs);
        inputs.enumerate().for_each(|(row, node)| gradients[node] = row as u32);
        let nodes = whole.others(nodes);
        // A parameter times a variable is linear, and yet its gradient changes.
        let (mut varies, mut users) =
            (vec![false; graph.kinds.len()], vec![0_u32; graph.kinds.len()]);
        for node in nodes.iter().map(|&node| node as usize) {
            graph.arguments(node).iter().for_each(|&argument| users[argument as usize] += 1);
            varies[node] = graph.degrees[node] > Degree::Constant
                && (!matches!(graph.kinds[node], Kind::Sum(_))
                    || graph.arguments(node).iter().any(|&argument| varies[argument as usize]));
        }
        let most = if columns > n { ENTRIES_AN_EDGE * graph.arguments.len() } else { usize::MAX };
        let mut add_rows = |chain: &mut Chain, wanted: bool| -> Result<usize, Error> {
            for node in nodes.iter().map(|&node| node as usize) {
                if varies[node] == wanted && chain.entries() <= most {
                    for edge in graph.edges(node) {
                        let row = gradients[graph.arguments[edge] as usize];
                        chain.include(Source { row, factor: edge as u32 });
                    }
                    gradients[node] = chain.end_row()?;
                    // Each user's row will be as long, and it is better to say so at once.
                    if columns == n {
                        permit(chain.length(gradients[node]) * users[node] as usize)?;
                    }
                }
            }
            Ok(chain.rows())
        };
        let (first, fixed) = (chain.rows(), add_rows(&mut chain, false)?);
        let end = add_rows(&mut chain, true)?;
        let of_kind = |wanted: fn(Kind) -> bool| {
            nodes.iter().copied().filter(move |&node| wanted(graph.kinds[node as usize]))
        };
        let operators: Vec<_> = of_kind(|kind| matches!(kind, Kind::Unary(_) | Kind::Binary(_)))
            .map(|node| (node, [0.0; 3]))
            .collect();
        let is_too_dense =
            || densest(graph, &chain, &gradients, &operators) > most / ENTRIES_AN_EDGE;
        if chain.entries() > most || (columns > n && is_too_dense()) {
            return Ok(None);
        }
        chain.compute(first..fixed, &graph.coefficients, false);
        // The pages that belong to whole products are never touched.
        let mut factors = vec![0.0; graph.coefficients.len() + 3 * operators.len()];
        for edges in nodes.iter().map(|&node| graph.edges(node as usize)) {
            factors[edges.clone()].copy_from_slice(&graph.coefficients[edges]);
        }
        Ok(Some(Self {
            spectral: of_kind(|kind| matches!(kind, Kind::Spectral(_))).collect(),
            varying: chain.pass(fixed..end),
            reverse: None,
            adjoints: Vec::new(),
            nodes,
            whole,
            chain,
            gradients,
            operators,
            factors,
        }))
    }

    /// The forward pass, at the point where the nodes have these values.
    pub fn run(&mut self, graph: &Graph, values: &[f64]) {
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
                _ => {}
            }
        }
        for node in self.spectral.iter().map(|&node| node as usize) {
            if let Kind::Spectral(function) = graph.kinds[node] {
                let entries = graph.arguments(node).iter().map(|&entry| values[entry as usize]);
                function.slopes(&entries.collect::<Vec<_>>(), &mut self.factors[graph.edges(node)]);
            }
        }
        // The root of a sum of squares has no gradient at zero, so zeros must not hide that.
        self.chain.run(&self.varying, &self.factors, false);
    }

    pub fn jacobian(&self, graph: &Graph, roots: &[Node]) -> Result<Sparse, Error> {
        let rows = self.chain.matrix(roots.iter().map(|&root| self.gradients[root as usize]))?;
        self.whole.jacobian(graph, rows)
    }

    /// Fills in the adjoints, and the factors that depend on them.
    pub fn weigh(&mut self, graph: &Graph, roots: &[Node], weights: &[f64]) {
        let Self { adjoints, factors, nodes, operators, .. } = self;
        adjoints.clear();
        adjoints.resize(graph.kinds.len(), 0.0);
        for (&root, weight) in roots.iter().zip(weights) {
            adjoints[root as usize] += weight;
        }
        for node in nodes.iter().rev().map(|&node| node as usize) {
            let adjoint = adjoints[node];
            if adjoint != 0.0 {
                for edge in graph.edges(node).filter(|&edge| factors[edge] != 0.0) {
                    adjoints[graph.arguments[edge] as usize] += adjoint * factors[edge];
                }
            }
        }
        let weighted = factors[graph.arguments.len()..].chunks_exact_mut(3);
        for (weighted, (node, second)) in weighted.zip(operators) {
            let adjoint = adjoints[*node as usize];
            weighted
                .copy_from_slice(&second.map(|d| if adjoint == 0.0 { 0.0 } else { adjoint * d }));
        }
    }

    /// For the last weights. After an error, half a plan has spoilt the chain.
    pub fn hessian(&mut self, graph: &Graph) -> Result<Sparse, Error> {
        let reverse = self.reverse.take().map_or_else(|| self.plan_reverse(graph), Ok)?;
        // Here a zero marks a branch not taken or a row with no weight, which may be undefined.
        self.chain.run(&reverse, &self.factors, true);
        let end = self.reverse.insert(reverse).rows.end as u32;
        let order = graph.variables + self.whole.nodes().count();
        self.whole.hessian(graph, self.chain.matrix(end - order as u32..end)?)
    }

    /// Adds the rows of the reverse pass.
    fn plan_reverse(&mut self, graph: &Graph) -> Result<Pass, Error> {
        const END: u32 = u32::MAX;
        let Passes { chain, gradients, operators, nodes, whole, .. } = self;
        permit(densest(graph, chain, gradients, operators))?;
        let first = chain.rows();
        // Each node's sources are gathered, as a linked list, from the later nodes that use it.
        let mut heads = vec![END; graph.kinds.len()];
        let mut links: Vec<(Source, u32)> = Vec::new();
        let mut operators_left = operators.len();
        let inputs = (0..graph.variables).chain(whole.nodes());
        for (k, node) in nodes.iter().rev().map(|&node| node as usize).chain(inputs).enumerate() {
            let mut link = heads[node];
            while link != END {
                chain.include(links[link as usize].0);
                link = links[link as usize].1;
            }
            let (is_used, row) = (heads[node] != END, chain.end_row()?);
            if k >= nodes.len() {
                continue;
            }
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

/// The most entries that one operator adds to a Hessian.
fn densest(
    graph: &Graph,
    chain: &Chain,
    gradients: &[u32],
    operators: &[(Node, [f64; 3])],
) -> usize {
    let entries = |&(node, _): &(Node, _)| {
        let arguments = graph.arguments(node as usize);
        let [a, b] = [arguments[0], arguments[arguments.len() - 1]]
            .map(|argument| chain.length(gradients[argument as usize]));
        let parts = graph.kinds[node as usize].curvature().into_iter().zip([a * a, a * b, b * b]);
        parts.filter(|part| part.0).map(|part| part.1).max()
    };
    operators.iter().filter_map(entries).max().unwrap_or(0)
}
