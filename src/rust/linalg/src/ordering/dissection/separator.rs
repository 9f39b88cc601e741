//! Finds a small, balanced vertex separator on a coarsened graph and refines it on the way back.

use super::coarsen::{coarsen, Level};
use super::graph::Graph;
use super::random::Random;
use super::refine::{Refiner, Split};

/// The number of vertices at which a trial stops coarsening and grows its first separators, one from each seed.
const COARSEST: usize = 60;
const SEEDS: usize = 3;
/// The shared levels stop here, to leave the trials room to differ.
const SMALLEST_SHARED: usize = 200;

/// The best separator of a connected graph in `trials` attempts, or `None` if none leaves two sides.
/// The attempts share the costly finest levels, which shrink the graph by the factor `shared_coarsening`.
pub(super) fn find(
    graph: &Graph,
    trials: usize,
    shared_coarsening: usize,
    refiner: &mut Refiner,
    random: &mut Random,
) -> Option<Vec<u32>> {
    let shared = coarsen(graph, (graph.len() / shared_coarsening).max(SMALLEST_SHARED), random);
    let middle = coarsest(graph, &shared);
    let split = best((0..trials).filter_map(|_| {
        let levels = coarsen(middle, COARSEST, random);
        let small = coarsest(middle, &levels);
        let grown = best((0..SEEDS).map(|_| refiner.grow(small, random.below(small.len()) as u32)))?;
        Some(uncoarsen(middle, &levels, grown, refiner))
    }))?;
    let split = uncoarsen(graph, &shared, split, refiner);
    split.score().is_finite().then_some(split.separator)
}

fn coarsest<'a>(graph: &'a Graph, levels: &'a [Level]) -> &'a Graph {
    levels.last().map_or(graph, |level| &level.graph)
}

fn best(splits: impl Iterator<Item = Split>) -> Option<Split> {
    splits.min_by(|a, b| a.score().total_cmp(&b.score()))
}

fn uncoarsen(graph: &Graph, levels: &[Level], mut split: Split, refiner: &mut Refiner) -> Split {
    for (depth, level) in levels.iter().enumerate().rev() {
        let finer = coarsest(graph, &levels[..depth]);
        split = split.project(finer, &level.merged_into);
        refiner.refine(finer, &mut split);
    }
    split
}
