//! Fill-reducing orders: several candidates are costed, and the cheapest is kept.

mod dissection;
pub(crate) mod graph;
pub(crate) mod tree;

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::sparse::linalg::amd;
use faer::sparse::SymbolicSparseColMatRef;
use rayon::prelude::*;

use graph::{positions, Graph, Groups, NONE};
use tree::Tree;

/// Dissection is tried when a factorisation costs this many operations for each edge that it would have to cut up.
const DISSECTION_PAYS: f64 = 1500.0;

/// What the caller knows of a pattern's structure.
#[derive(Debug, Clone, Default)]
pub struct Hints {
    /// This many nodes at the end touch nearly all others, and are eliminated last.
    pub trailing: usize,
    /// Ways to gather nodes into disjoint blocks that may be worth eliminating together, such as one area's periods.
    pub blockings: Vec<Vec<Vec<u32>>>,
    /// A larger factor is refused before it is laid out.
    pub most_nonzeros: Option<usize>,
}

/// How a candidate order was made.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Method {
    /// Nested dissection, or else approximate minimum degree.
    pub dissection: bool,
    /// Which of the hinted blockings it orders, counted from one; zero for single nodes.
    pub blocking: usize,
}

/// Orders a graph whose first `nodes` vertices are unknowns and whose others are constraint multipliers. Each
/// multiplier follows its last neighbour. Also returns every candidate's operation count.
pub(crate) fn cheapest(graph: &Graph, nodes: usize, hints: &Hints) -> (Tree, Vec<(Method, f64)>) {
    let free = nodes - hints.trailing;
    let singles = Vec::new();
    let blockings: Vec<_> = std::iter::once(&singles).chain(&hints.blockings).collect();
    let contractions: Vec<(Groups, Graph)> = blockings
        .par_iter()
        .map(|blocks| {
            let mut alone = vec![true; free];
            blocks.iter().flatten().for_each(|&v| alone[v as usize] = false);
            let rest: Vec<u32> = (0..free as u32).filter(|&v| alone[v as usize]).collect();
            let groups = Groups::new(blocks.iter().map(Vec::as_slice).chain(rest.chunks(1)).map(|g| g.iter().copied()));
            let contracted = graph.contract(&groups);
            (groups, contracted)
        })
        .collect();
    let candidate = |k: usize, dissection: bool| {
        let (groups, contracted) = &contractions[k];
        let coarse = if dissection { dissect(contracted, groups) } else { minimum_degree(contracted) };
        let order: Vec<u32> =
            coarse.iter().flat_map(|&g| groups.members(g as usize)).copied().chain(free as u32..nodes as u32).collect();
        let order = insert_after_neighbours(graph, order, nodes as u32..graph.size() as u32);
        (Method { dissection, blocking: k }, Tree::new(graph, &order))
    };
    let mut candidates: Vec<_> = (0..contractions.len()).into_par_iter().map(|k| candidate(k, false)).collect();
    let flops: Vec<f64> = candidates.iter().map(|(_, tree)| tree.flops()).collect();
    let least = flops.iter().copied().fold(f64::INFINITY, f64::min);
    // Blocks that are small beside their own graph, like a map's short time series, leave nothing to gain within them.
    let small_blocks =
        |k: usize| flops[k] < 2.0 * least && (free as f64).powi(2) < (contractions[k].0.len() as f64).powi(3);
    let promising = |&k: &usize| {
        let pays = least > 1e6 + DISSECTION_PAYS * contractions[k].1.adjacent.len() as f64;
        pays && if k == 0 { !(1..contractions.len()).any(small_blocks) } else { flops[k] < 10.0 * least }
    };
    candidates.par_extend((0..contractions.len()).into_par_iter().filter(promising).map(|k| candidate(k, true)));
    let costs: Vec<_> = candidates.iter().map(|(method, tree)| (*method, tree.flops())).collect();
    let best = (0..costs.len()).fold(0, |best, k| if costs[k].1 < costs[best].1 { k } else { best });
    (candidates.swap_remove(best).1, costs)
}

fn minimum_degree(graph: &Graph) -> Vec<u32> {
    let n = graph.size();
    let natural = || (0..n as u32).collect();
    if graph.adjacent.is_empty() {
        return natural();
    }
    let adjacent: Vec<usize> = graph.adjacent.iter().map(|&v| v as usize).collect();
    let lengths: Vec<usize> = graph.start.windows(2).map(|ends| ends[1] - ends[0]).collect();
    let matrix = SymbolicSparseColMatRef::new_unsorted_checked(n, n, &graph.start, Some(&lengths), &adjacent);
    let mut memory = MemBuffer::new(amd::order_maybe_unsorted_scratch::<usize>(n, adjacent.len()));
    let (mut order, mut inverse) = (vec![0; n], vec![0; n]);
    let stack = MemStack::new(&mut memory);
    match amd::order_maybe_unsorted(&mut order, &mut inverse, matrix, amd::Control::default(), stack) {
        Ok(_) => order.into_iter().map(|v| v as u32).collect(),
        Err(_) => natural(),
    }
}

/// Nested dissection of all but the hubs, such as a period's main effect, which would hide the small separators.
fn dissect(graph: &Graph, groups: &Groups) -> Vec<u32> {
    let n = graph.size();
    let limit = (5 * graph.adjacent.len() / n.max(1)).max(40).min(n / 3 + 10);
    let (hubs, rest): (Vec<u32>, Vec<u32>) = (0..n as u32).partition(|&v| graph.neighbours(v as usize).len() > limit);
    let core = graph.contract(&Groups::new(rest.iter().map(|&v| [v])));
    let weight: Vec<u32> = rest.iter().map(|&v| groups.members(v as usize).len() as u32).collect();
    let order = dissection::nested_dissection(&core.start, &core.adjacent, &weight);
    insert_after_neighbours(graph, order.into_iter().map(|v| rest[v as usize]).collect(), hubs.into_iter())
}

/// Places each extra vertex right after the last of its neighbours in `order`.
fn insert_after_neighbours(graph: &Graph, order: Vec<u32>, extra: impl Iterator<Item = u32>) -> Vec<u32> {
    let position = positions(&order, graph.size());
    let last = |v: u32| graph.neighbours(v as usize).iter().map(|&w| position[w as usize]).filter(|&k| k != NONE).max();
    let mut extra: Vec<(u32, u32)> = extra.map(|v| (last(v).unwrap_or(NONE), v)).collect();
    extra.sort_unstable();
    let mut extra = extra.into_iter().peekable();
    let mut merged = Vec::with_capacity(graph.size());
    for (k, v) in (0u32..).zip(order) {
        merged.push(v);
        merged.extend(std::iter::from_fn(|| extra.next_if(|&(after, _)| after == k)).map(|(_, v)| v));
    }
    merged.extend(extra.map(|(_, v)| v));
    merged
}
