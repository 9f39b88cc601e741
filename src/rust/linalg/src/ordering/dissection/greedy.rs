//! Minimum-fill elimination of a window of vertices, counting their links to the halo that is eliminated later.

use std::collections::HashMap;

use super::bits::{for_each_in_both, for_each_in_first_only, for_each_set, BitMatrix};
use super::graph::{Graph, NONE};

/// Memory is quadratic in the vertices of window and halo, and time up to cubic in the nodes that they merge into.
const MAX_VERTICES: usize = 4096;
const MAX_NODES: usize = 1024;

/// The sum of squared column counts of a dense block of `width` columns with `below` rows under it.
pub(super) fn block_cost(width: i64, below: i64) -> f64 {
    let (width, below) = (width as f64, below as f64);
    width * (below * (below + width + 1.0) + (width + 1.0) * (2.0 * width + 1.0) / 6.0)
}

/// An elimination graph whose nodes are groups of vertices with the same neighbours.
pub(super) struct Elimination {
    /// The vertices of each node to eliminate. The nodes after these are the halo.
    members: Vec<Vec<u32>>,
    adjacency: BitMatrix,
    weight: Vec<f64>,
    /// The weight of each node's neighbours.
    degree: Vec<f64>,
    /// The entries that eliminating each node would add to the factor. Meaningless in the halo.
    fill: Vec<f64>,
}

impl Elimination {
    /// The graph on `window` and `halo` once earlier eliminations have joined each of `cliques`, or `None` if it is
    /// too large. `local` is all [`NONE`] before and after.
    pub fn new<'a>(
        graph: &Graph,
        window: &[u32],
        halo: &'a [u32],
        cliques: impl Iterator<Item = &'a [u32]>,
        local: &mut [u32],
    ) -> Option<Self> {
        if window.len() + halo.len() > MAX_VERTICES {
            return None;
        }
        let vertices = [window, halo].concat();
        for (i, &v) in (0..).zip(&vertices) {
            local[v as usize] = i;
        }
        let mut links = BitMatrix::new(vertices.len());
        for (i, &v) in window.iter().enumerate() {
            links.set(i, i);
            for j in graph.neighbours(v).iter().map(|&u| local[u as usize]).filter(|&j| j != NONE) {
                links.set(i, j as usize);
                links.set(j as usize, i);
            }
        }
        // A region is connected, so its halo ends as a clique whatever the order, and fill there is no one's fault.
        for clique in cliques.chain([halo]) {
            links.set_block(clique.iter().map(|&v| local[v as usize] as usize));
        }
        for &v in &vertices {
            local[v as usize] = NONE;
        }
        Self::merge_twins(graph, &vertices, window.len(), &links)
    }

    /// Makes one node of the vertices whose rows of `links` are equal. The first `window` vertices are the window.
    fn merge_twins(graph: &Graph, vertices: &[u32], window: usize, links: &BitMatrix) -> Option<Self> {
        let mut nodes: HashMap<(bool, &[u64]), usize> = HashMap::with_capacity(vertices.len());
        let (mut members, mut weight, mut leaders) = (Vec::new(), Vec::new(), Vec::new());
        let mut node_of = Vec::with_capacity(vertices.len());
        for (i, &v) in vertices.iter().enumerate() {
            let node = *nodes.entry((i < window, links.row(i))).or_insert(leaders.len());
            if node == leaders.len() {
                leaders.push(i);
                weight.push(0.0);
            }
            weight[node] += graph.weight[v as usize] as f64;
            node_of.push(node);
            if i < window {
                members.resize(leaders.len(), Vec::new());
                members[node].push(v);
            }
        }
        let count = leaders.len();
        if count > MAX_NODES {
            return None;
        }

        let is_leader = links.mask(leaders.iter().copied());
        let (mut adjacency, mut degree) = (BitMatrix::new(count), vec![0.0; count]);
        for (node, &i) in leaders.iter().enumerate() {
            for_each_in_both(links.row(i), &is_leader, |j| {
                if j != i {
                    adjacency.set(node, node_of[j]);
                    degree[node] += weight[node_of[j]];
                }
            });
        }
        let mut fill = vec![0.0; count];
        for (node, fill) in fill.iter_mut().enumerate().take(members.len()) {
            for_each_set(adjacency.row(node), |a| {
                let mut apart = -weight[a];
                for_each_in_first_only(adjacency.row(node), adjacency.row(a), |b| apart += weight[b]);
                *fill += 0.5 * weight[a] * apart;
            });
        }
        Some(Self { members, adjacency, weight, degree, fill })
    }

    /// The order of the window, and its sum of squared column counts.
    pub fn run(mut self) -> (Vec<u32>, f64) {
        let mut remaining: Vec<usize> = (0..self.members.len()).collect();
        let (mut order, mut cost) = (Vec::new(), 0.0);
        while !remaining.is_empty() {
            let node = remaining.swap_remove(self.choose(&remaining));
            cost += block_cost(self.weight[node] as i64, self.degree[node] as i64);
            order.extend(&self.members[node]);
            self.eliminate(node);
        }
        (order, cost)
    }

    /// The position of the candidate with the least fill for its size. Dividing by the degree favours growing a
    /// clique over starting a new one, which on maps beats plain minimum fill.
    fn choose(&self, candidates: &[usize]) -> usize {
        let (mut best, mut least) = (0, f64::INFINITY);
        for (position, &node) in candidates.iter().enumerate() {
            if self.fill[node] <= 0.0 {
                return position;
            }
            let squared_score = self.fill[node].powi(2) / (self.weight[node] * self.degree[node].powi(2));
            if squared_score < least {
                (best, least) = (position, squared_score);
            }
        }
        best
    }

    fn eliminate(&mut self, node: usize) {
        let clique = self.adjacency.row(node).to_vec();
        let mut missing = Vec::new();
        for_each_set(&clique, |a| {
            for_each_in_first_only(&clique, self.adjacency.row(a), |b| missing.push(b));
            for b in missing.drain(..).filter(|&b| b != a) {
                self.connect(a, b);
            }
        });
        for_each_set(&clique, |a| {
            self.adjacency.clear(a, node);
            self.degree[a] -= self.weight[node];
            // The neighbours of `a` outside the clique no longer lack an edge to `node`.
            self.fill[a] -= self.weight[node] * (self.degree[a] + self.weight[a] - self.degree[node]);
        });
    }

    fn connect(&mut self, a: usize, b: usize) {
        let entries = self.weight[a] * self.weight[b];
        let mut common = 0.0;
        for_each_in_both(self.adjacency.row(a), self.adjacency.row(b), |c| {
            common += self.weight[c];
            self.fill[c] -= entries;
        });
        for (a, b) in [(a, b), (b, a)] {
            self.fill[a] += self.weight[b] * (self.degree[a] - common);
            self.degree[a] += self.weight[b];
            self.adjacency.set(a, b);
        }
    }
}
