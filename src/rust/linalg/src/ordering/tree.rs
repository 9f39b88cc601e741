//! The elimination tree of an order, and the column counts that predict its cost.

use super::graph::{positions, Graph, NONE};

/// An elimination order, postordered, with each column's parent and number of entries.
pub(crate) struct Tree {
    pub order: Vec<u32>,
    pub parent: Vec<u32>,
    pub count: Vec<u32>,
}

impl Tree {
    pub fn new(graph: &Graph, order: &[u32]) -> Self {
        let parent = parents(graph, order);
        let counts = vec![0; order.len()];
        let mut tree = Self { order: order.to_vec(), parent, count: counts }.postordered();
        tree.count = column_counts(graph, &tree.order, &tree.parent);
        tree
    }

    /// Floating-point operations of one factorisation.
    pub fn flops(&self) -> f64 {
        self.count.iter().map(|&count| f64::from(count).powi(2)).sum()
    }

    /// The same tree in postorder, each parent right after its longest child so that the two can share a supernode.
    pub fn postordered(&self) -> Self {
        let n = self.order.len();
        let mut size = vec![1; n];
        let mut longest = vec![NONE; n];
        for (j, &parent) in self.parent.iter().enumerate().filter(|(_, &parent)| parent != NONE) {
            size[parent as usize] += size[j];
            let best = &mut longest[parent as usize];
            if *best == NONE || self.count[j] >= self.count[*best as usize] {
                *best = j as u32;
            }
        }
        // Top down, each node hands the slots before its own to its children, from the end.
        let (mut place, mut free, mut free_for_roots) = (vec![0; n], vec![0; n], n as u32);
        for j in (0..n).rev() {
            let parent = self.parent[j];
            place[j] = if parent != NONE && longest[parent as usize] == j as u32 {
                place[parent as usize] - 1
            } else {
                let end = if parent == NONE { &mut free_for_roots } else { &mut free[parent as usize] };
                *end -= size[j];
                *end + size[j] - 1
            };
            free[j] = place[j] - if longest[j] == NONE { 0 } else { size[longest[j] as usize] };
        }
        let mut moved = Self { order: vec![0; n], parent: vec![NONE; n], count: vec![0; n] };
        for (j, &to) in place.iter().enumerate() {
            let to = to as usize;
            (moved.order[to], moved.count[to]) = (self.order[j], self.count[j]);
            if self.parent[j] != NONE {
                moved.parent[to] = place[self.parent[j] as usize];
            }
        }
        moved
    }
}

/// Liu's algorithm, with path compression.
fn parents(graph: &Graph, order: &[u32]) -> Vec<u32> {
    let position = positions(order, order.len());
    let (mut parent, mut ancestor) = (vec![NONE; order.len()], vec![NONE; order.len()]);
    for (k, &v) in (0u32..).zip(order) {
        for &w in graph.neighbours(v as usize) {
            let mut i = position[w as usize];
            while i < k {
                let next = std::mem::replace(&mut ancestor[i as usize], k);
                if next == NONE {
                    parent[i as usize] = k;
                }
                i = next;
            }
        }
    }
    parent
}

/// Gilbert, Ng and Peyton's counts for a postordered tree: a row adds one at each leaf of its subtree, and takes one
/// back where the paths from two successive leaves meet.
fn column_counts(graph: &Graph, order: &[u32], parent: &[u32]) -> Vec<u32> {
    let n = order.len();
    let position = positions(order, n);
    let mut first: Vec<u32> = (0..n as u32).collect();
    let mut root = first.clone();
    let mut change = vec![0i64; n];
    let (mut last_leaf, mut last_seen) = (vec![NONE; n], vec![NONE; n]);
    for j in 0..n {
        change[j] += i64::from(first[j] == j as u32);
        for i in graph.neighbours(order[j] as usize).iter().map(|&w| position[w as usize] as usize).filter(|&i| i > j) {
            let seen = std::mem::replace(&mut last_seen[i], j as u32);
            if seen != NONE && seen >= first[j] {
                continue;
            }
            change[j] += 1;
            let leaf = std::mem::replace(&mut last_leaf[i], j as u32);
            if leaf != NONE {
                let mut meeting = leaf as usize;
                while root[meeting] as usize != meeting {
                    root[meeting] = root[root[meeting] as usize];
                    meeting = root[meeting] as usize;
                }
                change[meeting] -= 1;
            }
        }
        if parent[j] != NONE {
            let p = parent[j] as usize;
            (root[j], first[p]) = (parent[j], first[p].min(first[j]));
            change[p] -= 1;
        }
    }
    for j in (0..n).filter(|&j| parent[j] != NONE) {
        change[parent[j] as usize] += change[j];
    }
    change.into_iter().map(|count| count as u32).collect()
}
