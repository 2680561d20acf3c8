//! The dense, sparse, Schur and iterative back ends. They assemble one matrix by a [`Plan`], and
//! differ in how it treats the PSD blocks and in where the matrix is stored.

use conewton_algebra::dense;
use conewton_algebra::{Matrix, OutOfMemory, PivotedLdl, Sparse, SparseLdl, memory};
use conewton_cones::{Block, Cone, Operator, Product};

use crate::back_end::{BackEnd, Choice, Pivots, Purpose};
use crate::dense_store::DenseStore;
use crate::entries::{assemble, expansion, floored};
use crate::kkt::{Kkt, Shift};
use crate::plan::{ABSENT, Plan, SMALL, Treatment};
use crate::support::Support;

/// The share of a dense matrix that must be filled for dense storage to be the faster.
const DENSE_SHARE: f64 = 0.2;
/// The same for the work of factoring each Schur matrix apart, as a share of the whole's.
const PIECES_SHARE: f64 = 0.4;

/// What stands in for a pivot of a convex system that rounding has destroyed. Such a pivot belongs
/// to a direction that the system barely determines, and this holds it still.
const LOST_PIVOT: f64 = 1e-5;

/// A mere diagonal cannot stand for rows with D = 0 weighted by the inverse of a tiny delta.
const PRECONDITIONER_DUAL: f64 = 1e-2;

/// A pivoted factorisation cannot be interrupted, so none of more multiplications is begun. With
/// its fronts and delayed pivots it may take this many words for each entry of the unpivoted factor.
const LARGEST_PIVOTED: f64 = 5e9;
const PIVOTED_WORDS: f64 = 16.0;

enum Store {
    Dense(Box<DenseStore>),
    Sparse(Box<SparseLdl>),
    Pivoted(Box<PivotedLdl>),
}

pub(crate) struct Assembled {
    plan: Plan,
    store: Store,
    /// One for each frame.
    supports: Vec<Support>,
    /// 1 / D on the single-entry rows.
    single_weights: Vec<f64>,
    regularisation: Shift,
    is_convex: bool,
    /// What a new plan needs, should new values part a range.
    planned: Option<(Product, Choice)>,
    /// The unknowns in the store's order. For each, its place among the variables and rows, or after
    /// those if it belongs to an expansion; and where the expansions' own are.
    unknowns: Vec<f64>,
    sources: Vec<u32>,
    extras: Vec<u32>,
    scratch: Vec<f64>,
}

impl Assembled {
    pub fn new(
        hessian: &Sparse,
        jacobian: &Sparse,
        cone: &Product,
        purpose: Purpose,
        choice: Choice,
    ) -> Result<Self, OutOfMemory> {
        let mut plan = Plan::new(hessian, jacobian, cone, purpose, choice);
        let [variables, rows, size] = plan.ends;
        let framed = cone.blocks().iter().filter(|block| !block.cone.is_separable());
        let support = |(treatment, block): (&Treatment, &Block)| match treatment {
            Treatment::Condensed(_) => Support::new(jacobian, block.rows()),
            _ => Support::default(),
        };
        let supports = plan.blocks.iter().zip(framed.clone()).map(support).collect();
        let in_blocks = plan.blocks.iter().zip(framed).map(|(treatment, block)| match treatment {
            Treatment::Rotated(columns) => columns.len() * block.rows().len(),
            Treatment::Expanded(_) => jacobian.span(block.rows()).len() + 2 * block.rows().len(),
            _ => 0,
        });
        let in_rows = plan.plain.iter().map(|&i| jacobian.row_indices(i as usize).len());
        let in_cliques = plan.cliques().map(|order| order * order / 2);
        let entries = (in_blocks.chain(in_rows).chain(in_cliques).sum::<usize>()
            + hessian.values().len() / 2
            + size) as f64;

        let pivots = plan.exact
            || (size <= SMALL
                && (purpose != Purpose::Convex
                    || cone.blocks().iter().any(|block| matches!(block.cone, Cone::Psd(_)))));
        let folded =
            if pivots { vec![false; size] } else { foldable(&plan, hessian, cone, purpose) };
        let kept = folded.iter().filter(|&&folded| !folded).count() as f64;
        let dense_words = kept * (size as f64 - kept / 2.0);
        let is_dense = match choice {
            Choice::Dense => true,
            Choice::Sparse => false,
            _ => {
                pivots
                    || (size > SMALL / 4
                        && entries >= DENSE_SHARE * dense_words
                        && kept >= 30.0
                        && !is_in_pieces(&plan))
                    || size == 0
            }
        };
        let schur_words = plan.schurs().map(|schur| schur.words()).fold(0.0, f64::max);
        let store = if is_dense {
            memory::ensure(4.0 * dense_words + schur_words)?;
            Store::Dense(Box::new(DenseStore::new(&folded, variables)))
        } else {
            memory::ensure(8.0 * entries + schur_words)?;
            let places = places(
                &mut plan,
                hessian,
                jacobian,
                &Operator::new(cone),
                entries as usize + variables,
            );
            let factor = SparseLdl::analyse(size, &places, rows, |i| i >= variables)?;
            memory::ensure(4.0 * size as f64 + schur_words)?;
            Store::Sparse(Box::new(factor))
        };
        let (sources, extras) = sources(&plan, &store);
        let single_weights = vec![0.0; plan.singles.len()];
        Ok(Self {
            planned: (!plan.ranges.pairs.is_empty()).then(|| (cone.clone(), choice)),
            plan,
            store,
            supports,
            single_weights,
            regularisation: Shift::default(),
            is_convex: purpose == Purpose::Convex,
            unknowns: vec![0.0; size],
            sources,
            extras,
            scratch: Vec::new(),
        })
    }
}

/// The places of a plan's entries, of which there are about `count`.
fn places(
    plan: &mut Plan,
    hessian: &Sparse,
    jacobian: &Sparse,
    operator: &Operator,
    count: usize,
) -> Vec<(u32, u32)> {
    let (mut places, matrix) = (Vec::with_capacity(count), Matrix::Stacked(0, Vec::new()));
    let kkt = Kkt { hessian, low_rank: None, jacobian: &matrix, operator, shift: Shift::default() };
    assemble(plan, &kkt, jacobian, None, &[], &mut Vec::new(), &mut places);
    places
}

/// See [`Assembled::unknowns`].
fn sources(plan: &Plan, store: &Store) -> (Vec<u32>, Vec<u32>) {
    let (mut sources, mut extras) = (vec![ABSENT; plan.ends[2]], Vec::new());
    let unknowns = plan.variables.iter().chain(&plan.rows).zip(0..);
    unknowns
        .filter(|found| *found.0 != ABSENT)
        .for_each(|(&k, source)| sources[k as usize] = source);
    extras.extend(plan.ends[1] as u32..plan.ends[2] as u32);
    if let Store::Sparse(factor) = store {
        sources = factor.order().iter().map(|&k| sources[k as usize]).collect();
        for (&k, step) in factor.order().iter().zip(0..) {
            (k as usize).checked_sub(plan.ends[1]).into_iter().for_each(|k| extras[k] = step);
        }
    }
    (sources, extras)
}

/// Whether a large matrix is a chain or a tree of Schur matrices, each a small part of it.
fn is_in_pieces(plan: &Plan) -> bool {
    let (size, cubes) = (plan.ends[2], plan.cliques().map(|order| (order as f64).powi(3)));
    size > 2 * SMALL
        && plan.cliques().sum::<usize>() >= size
        && cubes.sum::<f64>() < PIECES_SHARE * (size as f64).powi(3)
}

/// The unknowns that a dense store should fold: the inequality rows or, if they are fewer and
/// the Hessian is diagonal, the variables.
fn foldable(plan: &Plan, hessian: &Sparse, cone: &Product, purpose: Purpose) -> Vec<bool> {
    let [variables, _, size] = plan.ends;
    let mut folded = vec![false; size];
    if plan.blocks.iter().any(|treatment| matches!(treatment, Treatment::Eliminated(_))) {
        return folded;
    }
    let mut treatments = plan.blocks.iter();
    for block in cone.blocks() {
        let treatment = if block.cone.is_separable() { None } else { treatments.next() };
        if !matches!(block.cone, Cone::Zero(_))
            && !matches!(treatment, Some(Treatment::Expanded(_)))
        {
            plan.rows[block.rows()]
                .iter()
                .filter(|&&row| row != ABSENT)
                .for_each(|&row| folded[row as usize] = true);
        }
    }
    let is_diagonal = (0..hessian.rows()).all(|j| hessian.row(j).all(|(k, _)| k == j))
        && plan.cliques().next().is_none();
    if purpose == Purpose::Convex
        && is_diagonal
        && variables > folded.iter().filter(|&&folded| folded).count()
    {
        folded.iter_mut().enumerate().for_each(|(i, folded)| *folded = i < variables);
    }
    folded
}

impl BackEnd for Assembled {
    fn factor(&mut self, kkt: &Kkt, regularisation: Shift) -> Pivots {
        let mut regularisation = if self.plan.exact { Shift::default() } else { regularisation };
        if self
            .plan
            .blocks
            .iter()
            .any(|block| matches!(block, Treatment::Condensed(schur) if schur.is_too_large))
            && kkt.operator.values.contains(&0.0)
        {
            regularisation.dual = regularisation.dual.max(PRECONDITIONER_DUAL);
        }
        let jacobian = kkt.jacobian.sparse();
        if !self.plan.ranges.load(kkt, &jacobian, regularisation.dual)
            && let Some((cone, choice)) = &self.planned
        {
            let Ok(fresh) = Self::new(kkt.hessian, &jacobian, cone, Purpose::Convex, *choice)
            else {
                return Pivots::Singular;
            };
            *self = fresh;
            return self.factor(kkt, regularisation);
        }
        let (plan, scratch) = (&mut self.plan, &mut self.scratch);
        self.regularisation = regularisation;
        for (weight, single) in self.single_weights.iter_mut().zip(&plan.singles) {
            *weight = 1.0 / floored(kkt, single.0 as usize, regularisation);
        }
        let (added, weights) = (Some(regularisation), &self.single_weights[..]);
        let (expected, inertia) = match &mut self.store {
            Store::Dense(store) => {
                store.clear();
                let expected =
                    assemble(plan, kkt, &jacobian, added, weights, scratch, &mut **store);
                (expected, store.factor(plan.exact))
            }
            Store::Sparse(factor) => {
                let expected =
                    assemble(plan, kkt, &jacobian, added, weights, scratch, &mut factor.load());
                (expected, factor.factor_loaded(self.is_convex.then_some(LOST_PIVOT)))
            }
            Store::Pivoted(factor) => {
                let expected =
                    assemble(plan, kkt, &jacobian, added, weights, scratch, &mut factor.load());
                (expected, factor.factor_loaded())
            }
        };
        match inertia.negative {
            _ if inertia.singular => Pivots::Singular,
            negative if negative == expected => Pivots::Definite,
            _ => Pivots::Indefinite,
        }
    }

    fn solve(&mut self, kkt: &Kkt, rhs: &mut [f64]) {
        let Self {
            plan,
            store,
            supports,
            single_weights,
            regularisation,
            unknowns,
            sources,
            extras,
            scratch,
            ..
        } = self;
        let (jacobian, (x, z)) = (kkt.jacobian.sparse(), rhs.split_at_mut(plan.variables.len()));
        let (entries, blocks) =
            (jacobian.values(), || plan.blocks.iter().zip(&kkt.operator.frames).zip(&*supports));
        for (&(i, j, place), weight) in plan.singles.iter().zip(&*single_weights) {
            x[j as usize] += entries[place as usize] * weight * z[i as usize];
        }
        for ((treatment, frame), support) in blocks() {
            match treatment {
                Treatment::Expanded(_) => frame.basis.leave(&mut z[frame.rows.clone()]),
                Treatment::Condensed(_) if z[frame.rows.clone()].iter().any(|&z| z != 0.0) => {
                    scratch.clear();
                    scratch.extend(
                        frame.rows.clone().map(|i| z[i] / floored(kkt, i, *regularisation)),
                    );
                    support.leave(&frame.basis, scratch);
                    for (i, force) in frame.rows.clone().zip(&*scratch) {
                        jacobian.row(i).for_each(|(j, value)| x[j] += value * force);
                    }
                }
                _ => {}
            }
        }
        let eliminated = || {
            plan.blocks.iter().filter_map(|treatment| {
                if let Treatment::Eliminated(block) = treatment { Some(block) } else { None }
            })
        };
        let has_eliminated = plan.ends[0] < plan.variables.len();
        eliminated().take_while(|_| has_eliminated).for_each(|block| block.reduce(&jacobian, x, z));

        plan.ranges.join(z);

        for (unknown, &source) in unknowns.iter_mut().zip(&*sources) {
            *unknown = rhs.get(source as usize).copied().unwrap_or(0.0);
        }
        match store {
            Store::Dense(store) => store.solve(unknowns),
            Store::Sparse(factor) => factor.solve_in_order(unknowns),
            Store::Pivoted(factor) => factor.solve(unknowns),
        }
        for (unknown, &source) in unknowns.iter().zip(&*sources) {
            rhs.get_mut(source as usize).into_iter().for_each(|value| *value = *unknown);
        }

        let (x, z) = rhs.split_at_mut(plan.variables.len());
        plan.ranges.separate(z);
        eliminated()
            .take_while(|_| has_eliminated)
            .for_each(|block| block.recover(&jacobian, x, z));
        for ((treatment, frame), support) in blocks() {
            let own = &mut z[frame.rows.clone()];
            match treatment {
                Treatment::Expanded(extra) => {
                    frame.basis.enter(own);
                    // Where D is far above the bulk, z is tiny, and only the extra unknown has its digits.
                    let (bulk, excess) = expansion(kkt, frame, *regularisation);
                    for k in (0..2).filter(|&k| excess[k] > bulk) {
                        own[k] = -unknowns[extras[*extra as usize + k - plan.ends[1]] as usize]
                            / excess[k].sqrt();
                    }
                }
                Treatment::Condensed(_) => {
                    scratch.clear();
                    scratch.extend(
                        frame
                            .rows
                            .clone()
                            .map(|i| jacobian.row(i).map(|(j, value)| value * x[j]).sum::<f64>()),
                    );
                    support.enter(&frame.basis, scratch);
                    for (k, i) in frame.rows.clone().enumerate() {
                        own[k] = (scratch[k] - own[k]) / floored(kkt, i, *regularisation);
                    }
                }
                _ => {}
            }
        }
        for (&(i, j, place), weight) in plan.singles.iter().zip(&*single_weights) {
            z[i as usize] = (entries[place as usize] * x[j as usize] - z[i as usize]) * weight;
        }
    }

    fn enter(&self, kkt: &Kkt, rows: &mut [f64]) {
        for (support, frame) in self.supports.iter().zip(&kkt.operator.frames) {
            support.enter(&frame.basis, &mut rows[frame.rows.clone()]);
        }
    }

    fn leave(&self, kkt: &Kkt, rows: &mut [f64]) {
        for (support, frame) in self.supports.iter().zip(&kkt.operator.frames) {
            support.leave(&frame.basis, &mut rows[frame.rows.clone()]);
        }
    }

    fn name(&self) -> &'static str {
        match self.store {
            _ if self.is_approximate() => "iterative",
            _ if self.plan.schurs().next().is_some() => "schur",
            Store::Dense(_) => "dense",
            Store::Sparse(_) | Store::Pivoted(_) => "sparse",
        }
    }

    fn is_pivoted(&self) -> bool {
        !matches!(self.store, Store::Sparse(_))
    }

    fn start_pivoting(&mut self, kkt: &Kkt) -> bool {
        let Store::Sparse(factor) = &self.store else { return false };
        let (size, jacobian) = (self.plan.ends[2], kkt.jacobian.sparse());
        let words = PIVOTED_WORDS * (factor.entries() + size as f64);
        if factor.multiplications() > LARGEST_PIVOTED || memory::ensure(words).is_err() {
            return false;
        }
        let places = places(&mut self.plan, kkt.hessian, &jacobian, kkt.operator, size);
        self.store = Store::Pivoted(Box::new(PivotedLdl::new(size, &places)));
        (self.sources, self.extras) = sources(&self.plan, &self.store);
        true
    }

    fn is_approximate(&self) -> bool {
        self.plan.blocks.iter().any(|treatment| match treatment {
            Treatment::Condensed(schur) => schur.is_approximate,
            Treatment::Eliminated(block) => block.is_approximate || block.schur.is_approximate,
            _ => false,
        })
    }

    fn solves_per_factorisation(&self) -> f64 {
        match &self.store {
            _ if self.plan.schurs().next().is_some() => 0.0,
            Store::Dense(store) => store.size() as f64 / dense::READ_COST,
            Store::Sparse(factor) => factor.solves_per_factorisation(),
            Store::Pivoted(_) => 0.0,
        }
    }
}
