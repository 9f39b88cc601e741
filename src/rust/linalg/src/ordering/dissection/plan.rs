//! Chooses, from the leaves up, the cheapest way to eliminate each region.

use std::iter::successors;

use super::graph::{Graph, NONE};
use super::greedy::{block_cost, Elimination};
use super::tree::Region;
use super::Effort;

/// Regions of at most this many vertices also try minimum fill without regard to their separators.
const SMALL_REGION: usize = 200;

/// Eliminate the regions `first`, each by its own plan, and then the vertices `last`.
#[derive(Clone, Default)]
struct Plan {
    first: Vec<usize>,
    last: Vec<u32>,
    /// The sum of squared column counts over the whole region.
    cost: f64,
}

/// The vertices in the order of the cheapest plans.
pub(super) fn order(graph: &Graph, regions: &[Region], effort: Effort) -> Vec<u32> {
    let mut plans = vec![Plan::default(); regions.len()];
    let mut local = vec![NONE; graph.len()];
    for (index, region) in regions.iter().enumerate().skip(1).rev() {
        let cost_of = |first: &[usize]| first.iter().map(|&part| plans[part].cost).sum::<f64>();
        let first: Vec<usize> = region.children.clone().collect();
        let cost = cost_of(&first) + block_cost(graph.weight_of(&region.own), graph.weight_of(&region.halo));
        let mut best = Plan { first, last: region.own.clone(), cost };
        for limit in limits(graph, region, effort) {
            let (first, window) = open(regions, index, limit);
            let cliques = first.iter().map(|&part| regions[part].halo.as_slice());
            let Some(elimination) = Elimination::new(graph, &window, &region.halo, cliques, &mut local) else { break };
            let (last, window_cost) = elimination.run();
            let cost = cost_of(&first) + window_cost;
            if cost <= best.cost {
                best = Plan { first, last, cost };
            }
        }
        plans[index] = best;
    }

    flatten(&plans, regions[0].children.clone().collect())
}

/// Carries out the plans of the regions in `pending`, writing the order backwards to need no recursion.
fn flatten(plans: &[Plan], mut pending: Vec<usize>) -> Vec<u32> {
    let mut order = Vec::new();
    while let Some(index) = pending.pop() {
        order.extend(plans[index].last.iter().rev());
        pending.extend(&plans[index].first);
    }
    order.reverse();
    order
}

/// The decreasing limits at which to [`open`] a region.
fn limits(graph: &Graph, region: &Region, effort: Effort) -> Vec<usize> {
    if region.children.is_empty() || region.size <= SMALL_REGION {
        vec![0]
    } else if region.size as f64 >= effort.reordered_fraction * graph.len() as f64 {
        successors(Some(region.size / 8), |&limit| (limit >= effort.leaf_size).then_some(limit / 4)).collect()
    } else {
        Vec::new()
    }
}

/// Splits a region into descendants that keep their own plans, being leaves or of at most `limit` vertices, and the
/// window of vertices outside those. With a limit of zero the window is the whole region.
fn open(regions: &[Region], index: usize, limit: usize) -> (Vec<usize>, Vec<u32>) {
    let (mut closed, mut window, mut pending) = (Vec::new(), Vec::new(), vec![index]);
    while let Some(index) = pending.pop() {
        let region = &regions[index];
        if region.size <= limit || (limit > 0 && region.children.is_empty()) {
            closed.push(index);
        } else {
            window.extend(&region.own);
            pending.extend(region.children.clone());
        }
    }
    (closed, window)
}
