//! Shrinks a graph by merging vertices in pairs along heavy edges.

use super::graph::{Graph, NONE};
use super::random::Random;

pub(super) struct Level {
    pub graph: Graph,
    /// For each vertex of the finer graph, the vertex of `graph` that it became.
    pub merged_into: Vec<u32>,
}

/// Ever coarser versions of `graph`, until one has at most `target` vertices or merging stalls.
pub(super) fn coarsen(graph: &Graph, target: usize, random: &mut Random) -> Vec<Level> {
    let mut levels: Vec<Level> = Vec::new();
    loop {
        let finer = levels.last().map_or(graph, |level| &level.graph);
        if finer.len() <= target {
            return levels;
        }
        let level = contract(finer, &match_pairs(finer, random));
        if level.graph.len() * 10 > finer.len() * 9 {
            return levels;
        }
        levels.push(level);
    }
}

/// Each vertex's partner, or the vertex itself.
fn match_pairs(graph: &Graph, random: &mut Random) -> Vec<u32> {
    let mut partner = vec![NONE; graph.len()];
    for v in random.permutation(graph.len()) {
        if partner[v as usize] != NONE {
            continue;
        }
        let (mut best, mut best_rating) = (v, 0.0);
        for (u, multiplicity) in graph.edges(v) {
            // Favouring light partners keeps the coarse vertices alike in size.
            let rating = (multiplicity as f32) * (multiplicity as f32) / graph.weight[u as usize] as f32;
            let rating = if partner[u as usize] == NONE { rating } else { 0.0 };
            if rating > best_rating {
                (best, best_rating) = (u, rating);
            }
        }
        partner[v as usize] = best;
        partner[best as usize] = v;
    }
    partner
}

fn contract(graph: &Graph, partner: &[u32]) -> Level {
    let pairs: Vec<[u32; 2]> = (0..).zip(partner).filter(|&(v, &u)| v <= u).map(|(v, &u)| [v, u]).collect();
    let mut merged_into = vec![NONE; graph.len()];
    for (merged, &[v, u]) in (0..).zip(&pairs) {
        merged_into[v as usize] = merged;
        merged_into[u as usize] = merged;
    }

    let mut start = Vec::with_capacity(pairs.len() + 1);
    let mut weight = Vec::with_capacity(pairs.len());
    let mut adjacent = vec![0; graph.adjacent.len() + 1];
    let mut multiplicity = vec![0u32; graph.adjacent.len()];
    let mut tally = vec![0u32; pairs.len()];
    let mut end = 0;
    for (merged, pair) in pairs.iter().enumerate() {
        let members = &pair[..1 + usize::from(pair[0] != pair[1])];
        let first = end;
        // A tally that is already positive keeps the self loop out of the list.
        tally[merged] = 1;
        for &v in members {
            for (u, count) in graph.edges(v) {
                let u = merged_into[u as usize];
                // Whether a neighbour is new is unpredictable, so always write it and advance without a branch.
                adjacent[end] = u;
                end += usize::from(tally[u as usize] == 0);
                tally[u as usize] = tally[u as usize].saturating_add(count);
            }
        }
        tally[merged] = 0;
        for edge in first..end {
            multiplicity[edge] = std::mem::take(&mut tally[adjacent[edge] as usize]);
        }
        start.push(first);
        weight.push(graph.weight_of(members));
    }
    start.push(end);
    adjacent.truncate(end);
    multiplicity.truncate(end);
    Level { graph: Graph { start, adjacent, multiplicity, weight }, merged_into }
}
