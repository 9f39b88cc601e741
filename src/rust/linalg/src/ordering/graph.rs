//! The undirected graph of a symmetric pattern.

/// Marks a missing vertex.
pub(crate) const NONE: u32 = u32::MAX;

/// Adjacency lists without loops or repeats.
pub(crate) struct Graph {
    pub start: Vec<usize>,
    pub adjacent: Vec<u32>,
}

impl Graph {
    pub fn from_edges(size: usize, edges: impl Iterator<Item = (u32, u32)> + Clone) -> Self {
        let edges = edges.filter(|(i, j)| i != j);
        let mut start = vec![0; size + 1];
        edges.clone().for_each(|(i, j)| {
            start[i as usize + 1] += 1;
            start[j as usize + 1] += 1;
        });
        (0..size).for_each(|v| start[v + 1] += start[v]);
        let mut next = start.clone();
        let mut adjacent = vec![0; start[size]];
        edges.for_each(|(i, j)| {
            for (from, to) in [(i, j), (j, i)] {
                adjacent[next[from as usize]] = to;
                next[from as usize] += 1;
            }
        });
        let (mut seen, mut kept) = (vec![NONE; size], 0);
        for v in 0..size {
            for k in std::mem::replace(&mut start[v], kept)..next[v] {
                let to = adjacent[k];
                if std::mem::replace(&mut seen[to as usize], v as u32) != v as u32 {
                    adjacent[kept] = to;
                    kept += 1;
                }
            }
        }
        start[size] = kept;
        adjacent.truncate(kept);
        Self { start, adjacent }
    }

    pub fn size(&self) -> usize {
        self.start.len() - 1
    }

    #[inline]
    pub fn neighbours(&self, v: usize) -> &[u32] {
        &self.adjacent[self.start[v]..self.start[v + 1]]
    }

    /// The graph in which each group of vertices becomes one vertex, and vertices in no group are left out.
    pub fn contract(&self, groups: &Groups) -> Self {
        let mut group_of = vec![NONE; self.size()];
        for g in 0..groups.len() {
            groups.members(g).iter().for_each(|&v| group_of[v as usize] = g as u32);
        }
        let (mut start, mut adjacent, mut seen) = (vec![0], Vec::new(), vec![NONE; groups.len()]);
        for g in 0..groups.len() {
            seen[g] = g as u32;
            for &v in groups.members(g) {
                for &to in self.neighbours(v as usize) {
                    let h = group_of[to as usize];
                    if h != NONE && std::mem::replace(&mut seen[h as usize], g as u32) != g as u32 {
                        adjacent.push(h);
                    }
                }
            }
            start.push(adjacent.len());
        }
        Self { start, adjacent }
    }
}

/// Disjoint lists of vertices.
pub(crate) struct Groups {
    start: Vec<usize>,
    members: Vec<u32>,
}

impl Groups {
    pub fn new<G: IntoIterator<Item = u32>>(groups: impl Iterator<Item = G>) -> Self {
        let (mut start, mut members) = (vec![0], Vec::new());
        for group in groups {
            members.extend(group);
            if members.len() > start[start.len() - 1] {
                start.push(members.len());
            }
        }
        Self { start, members }
    }

    pub fn len(&self) -> usize {
        self.start.len() - 1
    }

    pub fn members(&self, group: usize) -> &[u32] {
        &self.members[self.start[group]..self.start[group + 1]]
    }
}

/// The position of each vertex in `order`, or `NONE`.
pub(crate) fn positions(order: &[u32], size: usize) -> Vec<u32> {
    let mut position = vec![NONE; size];
    order.iter().enumerate().for_each(|(k, &v)| position[v as usize] = k as u32);
    position
}
