//! Improves a vertex separator by one-sided Fiduccia-Mattheyses passes.

use std::collections::BinaryHeap;

use super::graph::Graph;

/// At this value a split of 2 to 1 must have a separator 7% lighter to match an even one.
const IMBALANCE_PENALTY: f64 = 0.6;
/// A pass stops making the split worse once one side is this many times the other.
const MAX_RATIO: i64 = 8;
/// Moves without progress that a pass allows, for each vertex of the separator and in all.
const PATIENCE_PER_VERTEX: usize = 6;
const MAX_PATIENCE: usize = 300;
const MAX_PASSES: usize = 20;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Side {
    Left,
    Right,
    Separator,
}

/// A partition in which no edge joins the left side to the right.
pub(super) struct Split {
    side: Vec<Side>,
    /// The total weight of each [`Side`].
    weight: [i64; 3],
    pub separator: Vec<u32>,
}

impl Split {
    fn new(graph: &Graph, side: Vec<Side>) -> Self {
        let mut weight = [0; 3];
        for (&side, &w) in side.iter().zip(&graph.weight) {
            weight[side as usize] += w;
        }
        let separator = (0..).zip(&side).filter(|&(_, &side)| side == Side::Separator).map(|(v, _)| v).collect();
        Self { side, weight, separator }
    }

    /// The same split on the finer graph that `merged_into` maps from.
    pub fn project(&self, finer: &Graph, merged_into: &[u32]) -> Self {
        Self::new(finer, merged_into.iter().map(|&v| self.side[v as usize]).collect())
    }

    /// The separator's weight, raised for imbalance. Lower is better, and an empty side is infinitely bad.
    pub fn score(&self) -> f64 {
        let [left, right, separator] = self.weight.map(|w| w as f64);
        if left == 0.0 || right == 0.0 {
            return f64::INFINITY;
        }
        separator * (1.0 + IMBALANCE_PENALTY * (left - right) * (left - right) / (4.0 * left * right))
    }

    fn assign(&mut self, graph: &Graph, v: u32, to: Side) {
        let from = std::mem::replace(&mut self.side[v as usize], to);
        self.weight[from as usize] -= graph.weight[v as usize];
        self.weight[to as usize] += graph.weight[v as usize];
    }
}

/// Buffers that the passes share.
#[derive(Default)]
pub(super) struct Refiner {
    /// How much lighter the separator gets if a vertex leaves it.
    gain: Vec<i64>,
    /// Entries from [`Refiner::offer`]. Gains only rise in a pass, so a vertex's newest entry comes out first.
    queue: BinaryHeap<u64>,
    offered: Vec<u32>,
    /// The moves since the best split so far, each with the side that the vertex left.
    undo: Vec<(u32, Side)>,
}

impl Refiner {
    /// The best split met while growing one side from `seed` across the graph.
    pub fn grow(&mut self, graph: &Graph, seed: u32) -> Split {
        let mut side = vec![Side::Right; graph.len()];
        side[seed as usize] = Side::Separator;
        let mut split = Split::new(graph, side);
        self.pass(graph, &mut split, Side::Left, usize::MAX);
        self.refine(graph, &mut split);
        split
    }

    /// Pushes the separator each way in turn, until neither way helps.
    pub fn refine(&mut self, graph: &Graph, split: &mut Split) {
        let lighter_first = if split.weight[Side::Left as usize] < split.weight[Side::Right as usize] {
            [Side::Left, Side::Right]
        } else {
            [Side::Right, Side::Left]
        };
        for (done, to) in lighter_first.into_iter().cycle().take(MAX_PASSES).enumerate() {
            let patience = (PATIENCE_PER_VERTEX * split.separator.len()).min(MAX_PATIENCE);
            if !self.pass(graph, split, to, patience) && done > 0 {
                break;
            }
        }
    }

    /// Moves separator vertices to side `to`, which draws their neighbours from the other side into the separator.
    /// Gives up after `patience` moves without progress, and returns whether the split improved.
    fn pass(&mut self, graph: &Graph, split: &mut Split, to: Side, patience: usize) -> bool {
        let from = if to == Side::Left { Side::Right } else { Side::Left };
        self.gain.resize(self.gain.len().max(graph.len()), 0);
        self.queue.clear();
        self.offered.clear();
        for &v in &split.separator {
            let drawn = graph
                .neighbours(v)
                .iter()
                .map(|&u| graph.weight[u as usize] * i64::from(split.side[u as usize] == from));
            self.offer(v, graph.weight[v as usize] - drawn.sum::<i64>());
        }

        let initial = split.score();
        let (mut best, mut idle, mut kept) = (initial, 0, split.separator.len());
        while let Some(entry) = self.queue.pop() {
            let v = self.offered[entry as u32 as usize];
            if split.side[v as usize] != Side::Separator {
                continue;
            }
            split.assign(graph, v, to);
            self.undo.push((v, Side::Separator));
            for &u in graph.neighbours(v) {
                if split.side[u as usize] == from {
                    self.draw_in(graph, split, u, from);
                }
            }
            let score = split.score();
            idle += 1;
            if score < best {
                (best, idle, kept) = (score, 0, split.separator.len());
                self.undo.clear();
            } else if idle > patience || split.weight[from as usize] * MAX_RATIO < split.weight[to as usize] {
                break;
            }
        }

        for (v, side) in self.undo.drain(..).rev() {
            split.assign(graph, v, side);
        }
        split.separator.truncate(kept);
        split.separator.retain(|&v| split.side[v as usize] == Side::Separator);
        best < initial
    }

    fn draw_in(&mut self, graph: &Graph, split: &mut Split, v: u32, from: Side) {
        split.assign(graph, v, Side::Separator);
        split.separator.push(v);
        self.undo.push((v, from));
        let weight = graph.weight[v as usize];
        let mut gain = weight;
        for &u in graph.neighbours(v) {
            let side = split.side[u as usize];
            gain -= graph.weight[u as usize] * i64::from(side == from);
            if side == Side::Separator {
                self.offer(u, self.gain[u as usize] + weight);
            }
        }
        self.offer(v, gain);
    }

    /// Queues `v` by gain. Among equals the latest wins, which keeps a run of moves in one place.
    fn offer(&mut self, v: u32, gain: i64) {
        self.gain[v as usize] = gain;
        let rank = (gain + (1 << 31)).clamp(0, u32::MAX.into()) as u64;
        self.queue.push((rank << 32) | self.offered.len() as u64);
        self.offered.push(v);
    }
}
