//! Gathers columns into supernodes, and supernodes into subtrees that can be factored side by side.

use std::ops::Range;

use crate::ordering::graph::NONE;
use crate::ordering::tree::Tree;

/// Supernodes are cut to this width, or to a quarter of their height, which bounds the work wasted above the diagonal.
const WIDEST: usize = 192;
/// Below this many operations a factorisation is one task.
const PARALLEL_FLOPS: f64 = 4e6;

/// The final elimination order, with the independent subtrees first and the top of the tree last.
pub(super) struct Partition {
    pub order: Vec<u32>,
    pub widths: Vec<usize>,
    /// Ranges of supernodes.
    pub subtrees: Vec<Range<usize>>,
}

pub(super) fn partition(tree: &Tree) -> Partition {
    let tree = tree.postordered();
    let supernodes = amalgamate(&tree);
    let n = supernodes.len();
    let mut owner = vec![0; tree.order.len()];
    supernodes.iter().enumerate().for_each(|(s, columns)| owner[columns.clone()].fill(s));
    let parent = |s: usize| Some(tree.parent[supernodes[s].end - 1]).filter(|&p| p != NONE).map(|p| owner[p as usize]);
    // The constant stands for a column's bookkeeping, which dominates in very sparse factors.
    let cost = |s: usize| tree.count[supernodes[s].clone()].iter().map(|&c| f64::from(c).powi(2) + 200.0).sum::<f64>();
    let mut below: Vec<f64> = (0..n).map(cost).collect();
    let total: f64 = below.iter().sum();
    for s in 0..n {
        if let Some(p) = parent(s) {
            below[p] += below[s];
        }
    }
    let share = if total < PARALLEL_FLOPS { 0.0 } else { (total / 12.0).max(PARALLEL_FLOPS / 2.0) };
    let (mut sequence, top): (Vec<usize>, Vec<usize>) = (0..n).partition(|&s| below[s] <= share);
    let (mut subtrees, mut from, mut gathered) = (Vec::new(), 0, 0.0);
    for (k, &s) in sequence.iter().enumerate().filter(|(_, &s)| parent(s).is_none_or(|p| below[p] > share)) {
        gathered += below[s];
        if gathered > share / 4.0 || k + 1 == sequence.len() {
            subtrees.push(from..k + 1);
            (from, gathered) = (k + 1, 0.0);
        }
    }
    sequence.extend(top);
    Partition {
        order: sequence.iter().flat_map(|&s| &tree.order[supernodes[s].clone()]).copied().collect(),
        widths: sequence.iter().map(|&s| supernodes[s].len()).collect(),
        subtrees,
    }
}

/// Column ranges that share one row list, at the price of a few stored zeros.
fn amalgamate(tree: &Tree) -> Vec<Range<usize>> {
    let n = tree.order.len();
    let mut merged: Vec<(Range<usize>, f64)> = Vec::new();
    let mut end = 0;
    while end < n {
        let mut start = end;
        end += 1;
        while end < n && tree.parent[end - 1] == end as u32 && tree.count[end - 1] == tree.count[end] + 1 {
            end += 1;
        }
        let mut entries: f64 = tree.count[start..end].iter().map(|&count| f64::from(count)).sum();
        if let Some((child, child_entries)) = merged.last().cloned() {
            let width = (end - child.start) as f64;
            let stored = width * (f64::from(tree.count[end - 1]) + (width - 1.0) / 2.0);
            let zeros = 1.0 - (entries + child_entries) / stored;
            let allowed = match end - child.start {
                _ if tree.count[end - 1] < 12 && width < 8.0 => 0.0,
                ..=16 => 0.45,
                17..=48 => 0.25,
                _ => 0.06,
            };
            if (tree.parent[child.end - 1] as usize) < end && zeros < allowed {
                merged.pop();
                (start, entries) = (child.start, entries + child_entries);
            }
        }
        merged.push((start..end, entries));
    }
    let cut = |(columns, _): (Range<usize>, f64)| {
        // Panels this small are faster one column at a time.
        let small = columns.len() <= 3 && tree.count[columns.start] < 12;
        let step = if small {
            1
        } else {
            columns.len().div_ceil(columns.len().div_ceil((tree.count[columns.start] as usize / 4).clamp(48, WIDEST)))
        };
        columns.clone().step_by(step).map(move |start| start..(start + step).min(columns.end))
    };
    merged.into_iter().flat_map(cut).collect()
}
