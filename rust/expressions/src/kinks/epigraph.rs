//! One function's rows and cones, with its kinks lifted.
//!
//! An inequality with one kink of its own needs no variable: the rest of the row bounds the kink.
//! So max |r| <= t becomes plain rows, and none of them holds a variable that is free to drift.

use std::f64::consts::SQRT_2;

use conewton::{Cone, Error, Product, memory};
use conewton_cones::svec;

use super::kink::{Kink, kink};
use super::signs::Plan;
use crate::builder::Form;
use crate::expression::Expression;
use crate::graph::{Graph, Kind, Node};

/// The rest of a row is repeated in each of its kink's rows, so a longer one gets a variable.
const LONGEST_REST: usize = 16;

/// What a row stands for.
#[derive(Clone, Copy, Default)]
pub(crate) struct Row {
    /// The given row that it serves. `None` for the objective.
    pub given: Option<usize>,
    /// How it grows with the given row. The given multiplier is the sum of these multiples.
    pub weight: f64,
}

pub(crate) struct Variable {
    /// The node that it replaces.
    pub node: Node,
    /// It starts at this multiple of this node's value, and then strays this way.
    pub start: (f64, Node),
    pub side: f64,
}

pub(crate) struct Epigraph {
    /// The given graph, and after it the nodes of the rows.
    pub graph: Graph,
    pub variables: Vec<Variable>,
    pub objective: Option<Node>,
    pub cones: Vec<(Cone, Vec<(Node, Row)>)>,
    /// For each given node: whether it is still to be lifted, and how often it is used.
    is_open: Vec<bool>,
    uses: Vec<u32>,
    /// Inequalities that are still to be stated.
    pending: Vec<(Form, Row)>,
}

fn form(terms: &[(Node, f64)]) -> Form {
    Form { constant: 0.0, terms: terms.to_vec() }
}

impl Epigraph {
    /// For a constraint in this cone, or else for an objective.
    pub fn new(
        expression: &Expression,
        cone: Option<&Product>,
        plan: &Plan,
    ) -> Result<Self, Error> {
        let (given, rows) = (&*expression.tape.graph, expression.rows());
        memory::ensure(6.0 * (given.kinds.len() + given.arguments.len()) as f64)?;
        let (mut is_open, mut uses) = (vec![false; given.kinds.len()], vec![0; given.kinds.len()]);
        plan.lifted.iter().for_each(|&node| is_open[node as usize] = true);
        rows.iter().for_each(|row| uses[row.0 as usize] += 1);
        for node in expression.tape.nodes.iter().rev().map(|&node| node as usize) {
            if uses[node] > 0 {
                let lifted = is_open[node].then(|| kink(given, node)).flatten();
                let operands = lifted.map(|(kink, _)| kink.operands(given, node));
                let operands = operands.as_deref().unwrap_or(given.arguments(node));
                operands.iter().for_each(|&operand| uses[operand as usize] += 1);
            }
        }
        let (variables, cones, pending) = Default::default();
        let mut own = Self {
            graph: given.clone(),
            variables,
            objective: None,
            cones,
            is_open,
            uses,
            pending,
        };
        let stated = |i: usize| {
            let (root, sign, constant) = rows[i];
            let row = Row { given: Some(i), weight: 1.0 };
            (Form { constant, terms: vec![(root, sign)] }, row)
        };
        match cone {
            None => own.objective = Some(own.node(&stated(0).0)),
            Some(cone) => cone.for_each_factor(|factor, span| match factor {
                Cone::Nonnegative(_) => own.require(span.map(stated).collect()),
                Cone::Zero(_) => own.state(Cone::Zero(1), span.map(stated)),
                Cone::Free(_) => own.state(Cone::Free(1), span.map(stated)),
                _ => own.state(factor.clone(), span.map(stated)),
            }),
        }
        let owners = owners(given, &rows, cone.is_some(), &expression.tape.nodes);
        for &node in &plan.lifted {
            if own.is_open[node as usize] {
                let (kink, side) = kink(given, node as usize).expect("a planned kink");

                own.variables.push(Variable { node, start: (1.0, node), side });
                let row = Row { given: owners[node as usize], weight: 0.0 };
                let bound = own.node(&form(&[(node, side)]));
                // It is a variable now, and no row may absorb it.
                own.is_open[node as usize] = false;
                own.bound(node, (kink, side), bound, row);
                own.require(Vec::new());
            }
        }
        Ok(own)
    }

    fn node(&mut self, form: &Form) -> Node {
        self.graph.push(Kind::Sum(form.constant), form.terms.iter().copied())
    }

    fn state(&mut self, cone: Cone, rows: impl IntoIterator<Item = (Form, Row)>) {
        let rows = rows.into_iter().map(|(form, row)| (self.node(&form), row)).collect();
        self.cones.push((cone, rows));
    }

    fn is_private(&self, node: Node) -> bool {
        self.uses.get(node as usize) == Some(&1)
    }

    /// States that these forms, and all that follow from them, are not negative.
    fn require(&mut self, more: Vec<(Form, Row)>) {
        self.pending.extend(more);
        while let Some((given, row)) = self.pending.pop() {
            let Some((node, coefficient, rest)) = self.lone_kink(&given) else {
                self.state(Cone::Nonnegative(1), [(given, row)]);
                continue;
            };
            self.is_open[node as usize] = false;
            let (rest, scale) = (self.node(&rest), coefficient.abs().recip());
            let bound = self.node(&form(&[(rest, scale)]));
            let kink = kink(&self.graph, node as usize).expect("a planned kink");
            self.bound(node, kink, bound, Row { weight: row.weight * scale, ..row });
        }
    }

    /// The one open kink that only this short form uses, its coefficient, and the rest.
    fn lone_kink(&self, given: &Form) -> Option<(Node, f64, Form)> {
        let (mut rest, mut found) = (Form { terms: Vec::new(), ..*given }, None);
        let mut terms = given.terms.clone();
        while let Some((node, factor)) = terms.pop() {
            let (is_private, own) = (self.is_private(node), node as usize);
            match self.graph.kinds[own] {
                Kind::Sum(constant)
                    if is_private && self.graph.edges(own).len() <= LONGEST_REST =>
                {
                    rest.constant += factor * constant;
                    terms.extend(self.graph.terms(own).map(|(term, c)| (term, factor * c)));
                }
                Kind::Sum(_) if is_private => return None,
                _ if is_private && self.is_open[own] && factor != 0.0 => {
                    found.replace((node, factor)).is_none().then_some(())?;
                }
                _ => rest.terms.push((node, factor)),
            }
        }
        let (node, coefficient) = found.filter(|_| rest.terms.len() <= LONGEST_REST)?;
        Some((node, coefficient, rest))
    }

    /// States that a kink times its side is at most `bound`, which grows as `row` says.
    fn bound(&mut self, node: Node, (kink, side): (Kink, f64), bound: Node, row: Row) {
        let arguments = self.graph.arguments(node as usize).to_vec();
        let below = |argument: Node, factor: f64| (form(&[(bound, 1.0), (argument, -factor)]), row);
        let other = |form: Form| (form, Row { weight: 0.0, ..row });
        let order = svec::order(arguments.len());
        match kink {
            Kink::Extreme => self.pending.extend(arguments.iter().rev().map(|&a| below(a, side))),
            // A kink beneath it occurs in both rows, so it is bounded by a variable.
            Kink::Abs => {
                for factor in [1.0, -1.0] {
                    self.state(Cone::Nonnegative(1), [below(arguments[0], factor)]);
                }
            }
            Kink::Norm(constant, bases) => {
                let mut rows = vec![(form(&[(bound, 1.0)]), row)];
                rows.extend(bases.iter().map(|&(base, c)| other(form(&[(base, c.sqrt())]))));
                let last = Form { constant: constant.sqrt(), terms: Vec::new() };
                rows.extend((constant > 0.0).then(|| other(last)));
                self.state(Cone::SecondOrder(rows.len()), rows);
            }
            Kink::Eigenvalue => {
                let entry = |(place, &entry): (usize, &Node)| match svec::entry(place) {
                    (i, j) if i == j => below(entry, side),
                    _ => other(form(&[(entry, -side * SQRT_2)])),
                };
                self.state(Cone::Psd(order), arguments.iter().enumerate().map(entry));
            }
            // The nuclear norm of A is the least half trace of a matrix [U, A; A', V] in the cone.
            Kink::Nuclear(rows) => {
                let (mut trace, mut entries) = (form(&[(bound, 1.0)]), Vec::new());
                for (place, mut entry) in arguments.into_iter().enumerate() {
                    let (i, j) = svec::entry(place);
                    if (i < rows) == (j < rows) {
                        entry = self.graph.push(Kind::Input, std::iter::empty());
                        let start = (f64::from(u8::from(i == j)), node);
                        self.variables.push(Variable { node: entry, start, side: start.0 });
                        trace.terms.extend((i == j).then_some((entry, -0.5)));
                    }
                    let factor = if i == j { 1.0 } else { SQRT_2 };
                    entries.push((form(&[(entry, factor)]), Row { weight: 0.0, ..row }));
                }
                self.state(Cone::Nonnegative(1), [(trace, row)]);
                self.state(Cone::Psd(order), entries);
            }
        }
    }
}

/// For each node, one of the rows that use it.
fn owners(
    graph: &Graph,
    rows: &[(Node, f64, f64)],
    is_constraint: bool,
    nodes: &[Node],
) -> Vec<Option<usize>> {
    let mut owners = vec![None; graph.kinds.len()];
    if is_constraint {
        rows.iter().enumerate().for_each(|(i, row)| owners[row.0 as usize] = Some(i));
        for node in nodes.iter().rev().map(|&node| node as usize) {
            for &argument in graph.arguments(node) {
                owners[argument as usize] = owners[argument as usize].or(owners[node]);
            }
        }
    }
    owners
}
