//! How each row and block enters the matrix that is factored, decided from the patterns and, for
//! ranges, from the first values.

use std::ops::Range;

use conewton_algebra::Sparse;
use conewton_cones::{Cone, Product};

use crate::back_end::{Choice, Purpose};
use crate::eliminated::Eliminated;
use crate::ranges::Ranges;
use crate::schur::Schur;

/// Marks a variable or row that is no unknown of the factored matrix.
pub(crate) const ABSENT: u32 = u32::MAX;
/// A system with no more unknowns than this can afford a dense, pivoted factorisation.
pub(crate) const SMALL: usize = 250;
/// The same for [`Purpose::Exact`].
const SMALL_EXACT: usize = 1200;
/// A PSD block of no more rows keeps them: its Schur complement would save nothing.
const TINY_PSD: usize = 10;
/// A PSD block of fewer rows is not eliminated as a matrix variable.
const MATRIX_VARIABLE: usize = 60;
/// The order of a Schur matrix too dear to form.
pub const LARGEST_SCHUR: usize = 10_000;
/// A matrix variable of more rows is eliminated even if its Hessian must be approximated for that.
const LARGE_VARIABLE: usize = 3000;

pub(crate) enum Treatment {
    /// The rows are turned into the block's basis, and are dense in these columns.
    Rotated(Vec<u32>),
    /// The rows stay as they are, and D's rank-two part becomes two unknowns, from this one on.
    Expanded(u32),
    /// The rows are condensed into A' D^-1 A on the variables.
    Condensed(Box<Schur>),
    /// A matrix variable: it and its rows are condensed onto the other rows that hold it.
    Eliminated(Box<Eliminated>),
}

/// Entries of a sparse matrix: the two unknowns of each, and its place among the values.
#[derive(Default)]
pub(crate) struct Copies {
    pub unknowns: Vec<(u32, u32)>,
    pub places: Vec<u32>,
}

impl Copies {
    /// `rows` gives a row, its unknown, and the unknown at which its entries end.
    fn new(
        matrix: &Sparse,
        variables: &[u32],
        rows: impl Iterator<Item = (usize, u32, u32)>,
    ) -> Self {
        let most = matrix.values().len();
        let mut this =
            Self { unknowns: Vec::with_capacity(most), places: Vec::with_capacity(most) };
        for (i, unknown, end) in rows {
            for (&j, place) in matrix.row_indices(i).iter().zip(matrix.span(i..i + 1)) {
                if variables[j as usize] < end {
                    this.unknowns.push((unknown, variables[j as usize]));
                    this.places.push(place as u32);
                }
            }
        }
        this
    }
}

pub(crate) struct Plan {
    /// The unknown for each variable and each row, or [`ABSENT`].
    pub variables: Vec<u32>,
    pub rows: Vec<u32>,
    /// Rows of separable cones that are unknowns.
    pub plain: Vec<u32>,
    /// Rows with one entry, which fold into the diagonal: (row, variable, place of the entry).
    pub singles: Vec<(u32, u32, u32)>,
    /// Pairs of parallel rows, of which only the first is plain.
    pub ranges: Ranges,
    /// The entries of the Hessian and of those plain rows, which enter the matrix as they are.
    pub copies: [Copies; 2],
    /// One for each frame of the operator.
    pub blocks: Vec<Treatment>,
    /// Unknowns come in the order variables, rows, expansions. These are where each kind ends.
    pub ends: [usize; 3],
    /// Whether the matrix is the system as it stands, small enough to be pivoted.
    pub exact: bool,
}

impl Plan {
    pub fn new(
        hessian: &Sparse,
        jacobian: &Sparse,
        cone: &Product,
        purpose: Purpose,
        choice: Choice,
    ) -> Self {
        let (n, m) = (jacobian.columns(), jacobian.rows());
        let may_pivot = matches!(choice, Choice::Auto | Choice::Dense);
        let exact = purpose == Purpose::Exact
            && may_pivot
            && (n + m <= SMALL_EXACT || choice == Choice::Dense);
        let whole = exact || (may_pivot && n + m <= SMALL);
        let largest_schur = if choice == Choice::Iterative { 0 } else { LARGEST_SCHUR };
        let framed = || cone.blocks().iter().filter(|block| !block.cone.is_separable());
        let mut eliminated = if whole {
            Vec::new()
        } else {
            matrix_variables(hessian, jacobian, cone, largest_schur)
        };

        // Only the rows of convex data stay parallel from step to step.
        let has_ranges = purpose == Purpose::Convex && !whole && eliminated.is_empty();
        let ranges = if has_ranges { Ranges::find(jacobian, cone) } else { Ranges::default() };
        let mut is_mirror = vec![false; m];
        ranges.pairs.iter().for_each(|pair| is_mirror[pair.1 as usize] = true);

        let mut variables = vec![0; n];
        eliminated.iter().flat_map(|block| block.variables()).for_each(|j| variables[j] = ABSENT);
        let mut count = 0u32;
        let mut number = |slot: &mut u32| {
            *slot = count;
            count += 1;
            count as usize
        };
        let variable_end = variables
            .iter_mut()
            .filter(|slot| **slot != ABSENT)
            .map(&mut number)
            .last()
            .unwrap_or(0);
        let touches_eliminated = |rows: Range<usize>| {
            jacobian.indices()[jacobian.span(rows)].iter().any(|&j| variables[j as usize] == ABSENT)
        };

        let (mut rows, mut plain, mut singles, mut blocks) =
            (vec![ABSENT; m], Vec::new(), Vec::new(), Vec::new());
        let mut row_end = variable_end;
        for block in cone.blocks().iter().filter(|block| block.cone.is_separable()) {
            for i in block.rows().filter(|&i| !is_mirror[i]) {
                match jacobian.single(i) {
                    Some((j, _))
                        if !exact
                            && variables[j] != ABSENT
                            && !matches!(block.cone, Cone::Zero(_)) =>
                    {
                        singles.push((i as u32, j as u32, jacobian.span(i..i + 1).start as u32))
                    }
                    _ => {
                        plain.push(i as u32);
                        row_end = number(&mut rows[i]);
                    }
                }
            }
        }
        for block in framed() {
            if let Some(k) = eliminated.iter().position(|found| found.rows == block.rows()) {
                blocks.push(Treatment::Eliminated(Box::new(eliminated.swap_remove(k))));
                continue;
            }
            let (dim, entries) = (block.rows().len(), jacobian.span(block.rows()));
            let mut columns = jacobian.indices()[entries.clone()].to_vec();
            columns.sort_unstable();
            columns.dedup();
            // Expansion adds two rows of the block's length, and they fill in somewhat.
            let fills = dim * columns.len() > 2 * entries.len() + 6 * dim;
            let treatment = match block.cone {
                Cone::Psd(_) if !whole && (dim > TINY_PSD || choice == Choice::Iterative) => {
                    let approximate = columns.len() > largest_schur;
                    Treatment::Condensed(Box::new(Schur::of_columns(
                        jacobian,
                        block.rows(),
                        &columns,
                        approximate,
                    )))
                }
                Cone::SecondOrder(_) | Cone::Circular { .. }
                    if (fills && !exact) || touches_eliminated(block.rows()) =>
                {
                    Treatment::Expanded(0)
                }
                _ => Treatment::Rotated(columns),
            };
            if !matches!(treatment, Treatment::Condensed(_)) {
                row_end = rows[block.rows()].iter_mut().map(&mut number).last().unwrap_or(row_end);
            }
            blocks.push(treatment);
        }
        let mut end = row_end;
        for treatment in &mut blocks {
            if let Treatment::Expanded(first) = treatment {
                *first = end as u32;
                end += 2;
            }
        }
        let of_variables = (0..n).filter(|&j| variables[j] != ABSENT);
        let copies = [
            Copies::new(
                hessian,
                &variables,
                of_variables.map(|j| (j, variables[j], variables[j] + 1)),
            ),
            Copies::new(
                jacobian,
                &variables,
                plain.iter().map(|&i| (i as usize, rows[i as usize], ABSENT)),
            ),
        ];
        let ends = [variable_end, row_end, end];
        Self { variables, rows, plain, singles, ranges, copies, blocks, ends, exact }
    }

    /// The orders of the dense Schur matrices.
    pub fn cliques(&self) -> impl Iterator<Item = usize> {
        self.schurs().filter(|schur| !schur.is_too_large).map(|schur| schur.members().len())
    }

    pub fn schurs(&self) -> impl Iterator<Item = &Schur> {
        self.blocks.iter().filter_map(|treatment| match treatment {
            Treatment::Condensed(schur) => Some(&**schur),
            Treatment::Eliminated(block) => Some(&block.schur),
            _ => None,
        })
    }
}

/// The PSD blocks whose rows are just variables, where eliminating those leaves a smaller matrix.
fn matrix_variables(
    hessian: &Sparse,
    jacobian: &Sparse,
    cone: &Product,
    largest_schur: usize,
) -> Vec<Eliminated> {
    let matrices = || {
        cone.blocks().iter().filter(|block| {
            matches!(block.cone, Cone::Psd(_) | Cone::HermitianPsd(_) | Cone::Image(_))
                || block.cone.is_nonsymmetric()
        })
    };
    let mut candidates = matrices()
        .filter(|block| matches!(block.cone, Cone::Psd(_)) && block.rows().len() >= MATRIX_VARIABLE)
        .filter(|block| {
            block.rows().all(|i| jacobian.single(i).is_some_and(|entry| entry.1 != 0.0))
        })
        .peekable();
    if candidates.peek().is_none() {
        return Vec::new();
    }
    let mut uses = vec![0u32; jacobian.columns()];
    matrices()
        .flat_map(|block| &jacobian.indices()[jacobian.span(block.rows())])
        .for_each(|&j| uses[j as usize] += 1);
    let by_columns = jacobian.transpose();
    candidates
        .filter_map(|block| {
            let (dim, columns) =
                (block.rows().len(), &jacobian.indices()[jacobian.span(block.rows())]);
            if columns.iter().any(|&j| uses[j as usize] != 1) {
                return None;
            }
            let curvature: usize =
                columns.iter().map(|&j| hessian.row_indices(j as usize).len()).sum();
            let found = Eliminated::new(jacobian, &by_columns, block.rows(), largest_schur);
            let hessian_allows =
                curvature == 0 || (dim > LARGE_VARIABLE && curvature < dim * dim / 10);
            (hessian_allows && found.schur.members().len() < dim).then_some(found)
        })
        .collect()
}
