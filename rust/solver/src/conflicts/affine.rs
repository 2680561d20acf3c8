//! Narrowing a proved conflict. No row is dropped unless the others are proved to conflict too.

use conewton_algebra::Sparse;
use conewton_algebra::vector::largest;
use conewton_cones::Product;

use super::member::{self, Member, last_variable, shares};
use crate::statement::stacked::rows_at;
use crate::statement::{Constraint, Error, Map, Poll, Problem, Solution, Status};

/// A vertex can have entries of any size, so it is sought to nearly all digits.
const TOLERANCE: f64 = 1e-10;
/// Shares below these are taken for noise: the first for which what remains still conflicts.
const NOISE: [f64; 3] = [1e-10, 1e-13, 0.0];
/// Where no vertex settles it, up to so many members are tried one by one, the least first.
const MOST_DELETIONS: usize = 50;

struct Rows {
    matrix: Sparse,
    offset: Vec<f64>,
    poll: Option<Poll>,
}

pub(super) fn conflict(
    problem: &Problem,
    certificate: &[f64],
    poll: Option<Poll>,
) -> Result<Vec<usize>, Error> {
    let (cone, offset, matrix) = rows_at(problem, &vec![0.0; problem.variables], false)?;
    let (rows, mut members) = (Rows { matrix, offset, poll }, Member::of(&cone));
    members.retain(|own| match &certificate[own.rows.clone()] {
        &[weight] if own.cone.is_separable() => {
            own.sign * weight > 0.0 && rows.offset[own.rows.start].is_finite()
        }
        weights => largest(weights) > 0.0,
    });
    let mut random = fastrand::Rng::with_seed(0);
    let (shares, is_vertex) = loop {
        let give = |own: &Member| own.give(own.steepness(&rows.matrix), &mut random);
        let gives: Vec<Vec<f64>> = members.iter().map(give).collect();
        let found = rows.solve(&members, Some(&gives))?;
        let shares = shares(&gives, &found.multipliers);
        match rows.narrowed(&members, &shares)? {
            Some(fewer) => members = fewer,
            None => break (shares, found.status == Status::Optimal),
        }
    };
    let is_vertex = is_vertex && members.iter().all(|own| own.cone.is_separable());
    let mut doubtful: Vec<_> = members.iter().map(|own| own.rows.start).zip(shares).collect();
    doubtful.retain(|&(_, share)| !(is_vertex && share > NOISE[0]));
    doubtful.sort_by(|a, b| a.1.total_cmp(&b.1));
    for (row, _) in doubtful.into_iter().take(MOST_DELETIONS) {
        let others: Vec<Member> =
            members.iter().filter(|own| own.rows.start != row).cloned().collect();
        if rows.is_conflict(&others)? {
            members = others;
        }
    }
    Ok(members.into_iter().flat_map(|member| member.rows).collect())
}

impl Rows {
    /// The members with a share, if they are fewer and still conflict.
    fn narrowed(&self, members: &[Member], shares: &[f64]) -> Result<Option<Vec<Member>>, Error> {
        for noise in NOISE {
            let kept = members.iter().zip(shares).filter(|(_, share)| **share > noise);
            let kept: Vec<Member> = kept.map(|(member, _)| member.clone()).collect();
            if kept.len() < members.len() && self.is_conflict(&kept)? {
                return Ok(Some(kept));
            }
        }
        Ok(None)
    }

    fn is_conflict(&self, members: &[Member]) -> Result<bool, Error> {
        Ok(!members.is_empty() && self.solve(members, None)?.status == Status::Infeasible)
    }

    /// Seeks a point of the members or, with `gives`, the least multiple of those that admits one.
    fn solve(&self, members: &[Member], gives: Option<&[Vec<f64>]>) -> Result<Solution, Error> {
        let entries =
            members.iter().map(|own| &self.matrix.indices()[self.matrix.span(own.rows.clone())]);
        let mut used: Vec<u32> = entries.flatten().copied().collect();
        used.sort_unstable();
        used.dedup();
        let (n, place) = (used.len(), |j: usize| used.partition_point(|&own| (own as usize) < j));
        let (mut matrix, mut offset, mut cone) =
            (Sparse::new(n + 1), Vec::new(), Product::default());
        for (k, Member { cone: own, rows, sign }) in members.iter().enumerate() {
            for i in rows.clone() {
                self.matrix.row(i).for_each(|(j, slope)| matrix.push(place(j), sign * slope));
                let give = gives.map(|gives| gives[k][i - rows.start]).filter(|&give| give != 0.0);
                give.into_iter().for_each(|give| matrix.push(n, give));
                matrix.end_row();
                offset.push(sign * self.offset[i]);
            }
            cone.push(own.clone());
        }
        let problem = Problem {
            variables: n + 1,
            objective: last_variable(n + 1, f64::from(gives.is_some())),
            constraints: vec![Constraint {
                map: Map::Affine { matrix: matrix.into(), offset },
                cone,
            }],
            cone: None,
            bounds: None,
        };
        member::solve(problem, None, TOLERANCE, &self.poll)
    }
}
