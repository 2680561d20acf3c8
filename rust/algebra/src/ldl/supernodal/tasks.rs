//! What updates each supernode, and which supernodes can be factored at the same time.

use crate::ldl::layout::Layout;

/// A job of subtrees holds at most this share of the work, and this many multiplications.
const JOB_SHARE: f64 = 1.0 / 32.0;
const JOB_WORK: f64 = 2e8;
/// What scattering an entry costs, in multiplications.
const SCATTER_COST: f64 = 16.0;

/// An earlier supernode, and which of its rows below are columns of the one it updates.
#[derive(Clone, Copy)]
pub(super) struct Update {
    pub source: u32,
    pub first: u32,
    pub end: u32,
}

pub(super) struct Tasks {
    pub updates: Vec<Vec<Update>>,
    /// The multiplications that go into each supernode.
    pub work: Vec<f64>,
    /// Sets of whole subtrees, which need nothing of each other; and the supernodes above them.
    pub jobs: Vec<Vec<u32>>,
    pub top: Vec<u32>,
}

impl Tasks {
    pub fn new(layout: &Layout) -> Self {
        let (nodes, count) = (&layout.nodes, layout.nodes.len());
        let owners: Vec<usize> =
            (0..count).flat_map(|s| nodes[s].columns().map(move |_| s)).collect();
        let owner = |i: u32| owners[i as usize - layout.thin];
        let parent = |s: usize| layout.below(&nodes[s]).first().map(|&i| owner(i));
        let (mut updates, mut work) = (vec![Vec::new(); count], vec![0.0; count]);
        let mut subtree = vec![0.0; count];
        for s in 0..count {
            let (below, width, mut first) = (layout.below(&nodes[s]), nodes[s].width as f64, 0);
            work[s] += width * (width + SCATTER_COST) * (width / 6.0 + below.len() as f64 / 2.0);
            for run in below.chunk_by(|&i, &j| owner(i) == owner(j)) {
                let (target, end) = (owner(run[0]), (first + run.len()) as u32);
                updates[target].push(Update { source: s as u32, first: first as u32, end });
                work[target] += (run.len() * (below.len() - first)) as f64 * (width + SCATTER_COST);
                first += run.len();
            }
            subtree[s] += work[s];
            parent(s).into_iter().for_each(|parent| subtree[parent] += subtree[s]);
        }

        let largest = JOB_WORK.min(JOB_SHARE * work.iter().sum::<f64>());
        let (mut job_of, mut jobs, mut filled) = (vec![None; count], Vec::new(), f64::INFINITY);
        for s in (0..count).rev().filter(|&s| subtree[s] <= largest) {
            job_of[s] = parent(s).and_then(|parent| job_of[parent]).or_else(|| {
                if filled + subtree[s] > largest {
                    filled = 0.0;
                    jobs.push(Vec::new());
                }
                filled += subtree[s];
                Some(jobs.len() - 1)
            });
        }
        let mut top = Vec::new();
        for (s, job) in job_of.into_iter().enumerate() {
            job.map_or(&mut top, |job| &mut jobs[job]).push(s as u32);
        }
        Self { updates, work, jobs, top }
    }
}
