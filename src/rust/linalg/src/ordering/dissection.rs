//! A deterministic fill-reducing order by multilevel nested dissection.
//!
//! Vertex separators cut the graph into a tree of regions. The work of eliminating a region depends only on the
//! order inside it, so each region then takes the cheapest of several plans: its separator last, its top few
//! levels of separators by minimum fill, or all of it by minimum fill.

mod bits;
mod coarsen;
mod graph;
mod greedy;
mod plan;
mod random;
mod refine;
mod separator;
#[cfg(test)]
mod tests;
mod tree;

use graph::Graph;

/// How hard to search.
#[derive(Clone, Copy)]
struct Effort {
    /// Regions of at most this many vertices are not cut.
    leaf_size: usize,
    /// Attempts at the first separator. Smaller regions get fewer.
    trials: usize,
    /// The factor by which a region is coarsened once for all its trials.
    shared_coarsening: usize,
    /// Regions below this fraction of the graph keep their separators in nested order.
    reordered_fraction: f64,
}

impl Effort {
    const QUICK: Self = Self { leaf_size: 200, trials: 2, shared_coarsening: 30, reordered_fraction: 0.05 };
    const THOROUGH: Self = Self { leaf_size: 100, trials: 8, shared_coarsening: 1, reordered_fraction: 0.0 };

    /// A thorough search saves a few per cent of each factorisation for thrice the time. Small graphs do not repay
    /// that, and on large ones it would take seconds.
    fn for_graph(graph: &Graph) -> Self {
        if graph.len() >= 4_000 && graph.adjacent.len() <= 100_000 {
            Self::THOROUGH
        } else {
            Self::QUICK
        }
    }
}

/// Orders a graph for Cholesky factorisation: element `k` of the result is the vertex eliminated `k`-th.
///
/// The neighbours of vertex `v` are `adjacent[start[v]..start[v + 1]]`; the graph is symmetric, without self loops
/// or duplicates. `weight[v]` is the positive number of unknowns that `v` stands for. Dense rows slow the search and
/// are best removed first.
pub fn nested_dissection(start: &[usize], adjacent: &[u32], weight: &[u32]) -> Vec<u32> {
    let graph = Graph::new(start, adjacent, weight);
    let effort = Effort::for_graph(&graph);
    plan::order(&graph, &tree::dissect(&graph, effort), effort)
}
