//! Cuts a graph into a tree of connected regions.

use std::collections::VecDeque;
use std::ops::Range;

use super::graph::{Graph, NONE};
use super::random::Random;
use super::refine::Refiner;
use super::{separator, Effort};

/// A connected set of vertices: its own, and those of its children.
pub(super) struct Region {
    /// The separator between the children, or every vertex of a leaf.
    pub own: Vec<u32>,
    /// The vertices outside that touch the region. All belong to separators further up.
    pub halo: Vec<u32>,
    /// The number of vertices, children included.
    pub size: usize,
    pub children: Range<usize>,
}

/// The regions, parents before children. The first is the whole graph, whose children are its components.
pub(super) fn dissect(graph: &Graph, effort: Effort) -> Vec<Region> {
    let mut cutter = Cutter { graph, in_separator: vec![false; graph.len()], seen: vec![0; graph.len()], visit: 0 };
    let mut local = vec![NONE; graph.len()];
    let (mut refiner, mut random) = (Refiner::default(), Random(1));

    let mut regions = Vec::new();
    let mut pending = VecDeque::from([Piece { vertices: (0..graph.len() as u32).collect(), halo: Vec::new() }]);
    while let Some(Piece { vertices, halo }) = pending.pop_front() {
        let size = vertices.len();
        let separator = if regions.is_empty() {
            Some(Vec::new())
        } else if size > effort.leaf_size {
            let trials = (effort.trials as f64 * (size as f64 / graph.len() as f64).sqrt()) as usize;
            let subgraph = graph.induced(&vertices, &mut local);
            separator::find(&subgraph, trials.max(1), effort.shared_coarsening, &mut refiner, &mut random)
        } else {
            None
        };
        let first_child = regions.len() + 1 + pending.len();
        let own = match separator {
            Some(positions) => {
                let own: Vec<u32> = positions.iter().map(|&i| vertices[i as usize]).collect();
                pending.extend(cutter.cut(&vertices, &own));
                own
            }
            None => vertices,
        };
        regions.push(Region { own, halo, size, children: first_child..regions.len() + 1 + pending.len() });
    }
    regions
}

/// A region that is yet to be cut.
struct Piece {
    vertices: Vec<u32>,
    halo: Vec<u32>,
}

struct Cutter<'a> {
    graph: &'a Graph,
    in_separator: Vec<bool>,
    /// The number of the last search that reached each vertex.
    seen: Vec<usize>,
    visit: usize,
}

impl Cutter<'_> {
    /// The connected pieces that are left of `vertices` without `separator`.
    fn cut(&mut self, vertices: &[u32], separator: &[u32]) -> Vec<Piece> {
        for &v in separator {
            self.in_separator[v as usize] = true;
        }
        let earlier = self.visit;
        let mut pieces = Vec::new();
        for &v in vertices {
            if !self.in_separator[v as usize] && self.seen[v as usize] <= earlier {
                pieces.push(self.search(v));
            }
        }
        pieces
    }

    fn search(&mut self, seed: u32) -> Piece {
        self.visit += 1;
        self.seen[seed as usize] = self.visit;
        let (mut vertices, mut halo) = (vec![seed], Vec::new());
        let mut next = 0;
        while let Some(&v) = vertices.get(next) {
            next += 1;
            for &u in self.graph.neighbours(v) {
                if std::mem::replace(&mut self.seen[u as usize], self.visit) != self.visit {
                    (if self.in_separator[u as usize] { &mut halo } else { &mut vertices }).push(u);
                }
            }
        }
        Piece { vertices, halo }
    }
}
