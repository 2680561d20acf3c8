//! The cliques of a sparse block, merged for as long as the predicted time of a step falls.

use conewton_algebra::{Ordering, interrupt};
use conewton_cones::psd;

/// The time of a step on a block of order k with a Schur matrix of order m, in nanoseconds as
/// fitted on one machine: only the ratios matter. The terms are in k^3, k^2, 1, m^2 and m^3.
const CUBE: f64 = 1.0;
const SQUARE: f64 = 150.0;
const BLOCK: f64 = 5000.0;
const SCHUR_ENTRY: f64 = 10.0;
const SCHUR_FACTOR: f64 = 0.012;
/// Split blocks take more steps and lose digits sooner, so the time must fall to this share.
const PAYS: f64 = 0.3;
/// A factor that fills more of the triangle than this has a clique nearly as large as the block.
const FULLEST: f64 = 0.5;

pub(super) struct Clique {
    /// Those in no clique nearer the root, and those shared with the parent.
    pub own: Vec<usize>,
    pub separator: Vec<usize>,
    pub parent: Option<usize>,
}

/// What the cost of a clique depends on.
#[derive(Clone, Copy)]
struct Load {
    order: usize,
    /// The members of its Schur matrix: the problem's own, and the entries that it shares with
    /// its children and with its parent.
    members: usize,
    below: usize,
    above: usize,
}

struct Costs {
    /// The members of the whole block's Schur matrix.
    members: usize,
    is_primal: bool,
}

impl Costs {
    fn of(&self, load: Load) -> f64 {
        let (entries, mut m) =
            (psd::index(0, load.order), load.members.min(self.members) + load.below + load.above);
        if self.is_primal && m >= entries {
            // Such a clique cannot be eliminated as a matrix variable.
            m += entries;
        }
        let (k, m, above) = (load.order as f64, m as f64, load.above as f64);
        if load.order == 1 {
            return SQUARE;
        }
        k * k * (CUBE * k + SQUARE)
            + BLOCK
            + SCHUR_ENTRY * m * m
            + SCHUR_FACTOR * (m.powi(3) - above.powi(3))
    }
}

/// The cliques, children first, if splitting pays. `pattern` lists the entries that matter, and
/// `members(entry)` the unknowns that each brings to the Schur matrix.
pub(super) fn cliques(
    order: usize,
    pattern: &[(u32, u32)],
    members: impl Fn(usize) -> Vec<u32>,
    is_primal: bool,
) -> Option<Vec<Clique>> {
    let fullest = FULLEST * psd::index(0, order) as f64;
    let ordering = (pattern.len() as f64 <= fullest)
        .then(|| Ordering::minimum_degree(order, pattern).ok())??;
    if ordering.entries > fullest {
        return None;
    }
    // An entry belongs to whichever of its two vertices is eliminated first.
    let (mut later, mut held) = (vec![Vec::new(); order], Vec::new());
    for &(i, j) in pattern {
        let (a, b) =
            (ordering.position[i as usize] as usize, ordering.position[j as usize] as usize);
        later[a.min(b)].extend((a != b).then_some(a.max(b)));
        held.extend(
            members(psd::index(i as usize, j as usize)).iter().map(|&member| (member, a.min(b))),
        );
    }
    held.sort_unstable();
    held.dedup();
    let mut tree = Merger::new(later, held.iter().map(|pair| pair.1));
    let by_member = || held.chunk_by(|a, b| a.0 == b.0);
    let costs = Costs { members: by_member().count(), is_primal };
    tree.merge_all(&costs);

    // Members of several cliques may all meet in the factor.
    let shared =
        by_member().filter(|run| run.iter().any(|pair| tree.home(pair.1) != tree.home(run[0].1)));
    let parts: f64 = tree.live().map(|k| costs.of(tree.loads[k])).sum();
    let whole = costs.of(Load { order, members: costs.members, below: 0, above: 0 });
    let share = (parts + SCHUR_FACTOR * (shared.count() as f64).powi(3)) / whole;
    (share <= PAYS).then(|| tree.finish(&ordering.order))
}

/// The elimination tree, by steps of the order, as its nodes merge into their parents.
struct Merger {
    cliques: Vec<Clique>,
    loads: Vec<Load>,
}

impl Merger {
    fn new(mut later: Vec<Vec<usize>>, holders: impl Iterator<Item = usize>) -> Self {
        let mut loads = vec![Load { order: 0, members: 0, below: 0, above: 0 }; later.len()];
        holders.for_each(|k| loads[k].members += 1);
        let mut cliques = Vec::new();
        for k in 0..later.len() {
            let mut separator = std::mem::take(&mut later[k]);
            separator.sort_unstable();
            separator.dedup();
            (loads[k].order, loads[k].above) =
                (separator.len() + 1, psd::index(0, separator.len()));
            if let Some((&parent, rest)) = separator.split_first() {
                later[parent].extend(rest);
                loads[parent].below += loads[k].above;
            }
            cliques.push(Clique { own: vec![k], parent: separator.first().copied(), separator });
        }
        Self { cliques, loads }
    }

    fn live(&self) -> impl Iterator<Item = usize> + '_ {
        (0..self.cliques.len()).filter(|&k| !self.cliques[k].own.is_empty())
    }

    /// The clique that a node has merged into.
    fn home(&self, mut k: usize) -> usize {
        while let Clique { own, parent: Some(parent), .. } = &self.cliques[k]
            && own.is_empty()
        {
            k = *parent;
        }
        k
    }

    fn joined(&self, child: usize, parent: usize) -> Load {
        let (lower, upper) = (self.loads[child], self.loads[parent]);
        Load {
            order: upper.order + self.cliques[child].own.len(),
            members: upper.members + lower.members,
            below: upper.below - lower.above + lower.below,
            above: upper.above,
        }
    }

    fn merge(&mut self, child: usize, parent: usize) {
        self.loads[parent] = self.joined(child, parent);
        let own = std::mem::take(&mut self.cliques[child].own);
        self.cliques[parent].own.extend(own);
        let orphans =
            self.cliques[..child].iter_mut().filter(|clique| clique.parent == Some(child));
        orphans.for_each(|clique| clique.parent = Some(parent));
    }

    /// Merges each parent that its child contains, and then always the pair that gains most.
    fn merge_all(&mut self, costs: &Costs) {
        for child in 0..self.cliques.len() {
            let Clique { parent, separator, .. } = &self.cliques[child];
            if let Some(parent) =
                parent.filter(|&parent| self.loads[parent].order == separator.len())
            {
                self.merge(child, parent);
            }
        }
        while !interrupt::is_requested() {
            let gains = self.live().filter_map(|child| {
                let parent = self.cliques[child].parent?;
                let apart = costs.of(self.loads[child]) + costs.of(self.loads[parent]);
                Some((apart - costs.of(self.joined(child, parent)), child, parent))
            });
            match gains.max_by(|a, b| a.0.total_cmp(&b.0)) {
                Some((gain, child, parent)) if gain > 0.0 => self.merge(child, parent),
                _ => return,
            }
        }
    }

    /// The cliques that are left, in the block's own numbering of vertices.
    fn finish(&self, order: &[u32]) -> Vec<Clique> {
        let live: Vec<usize> = self.live().collect();
        let named = |steps: &[usize]| steps.iter().map(|&k| order[k] as usize).collect();
        let renamed = |Clique { own, separator, parent }: &Clique| Clique {
            own: named(own),
            separator: named(separator),
            parent: parent.map(|parent| live.partition_point(|&k| k < parent)),
        };
        live.iter().map(|&k| renamed(&self.cliques[k])).collect()
    }
}
