//! An undirected graph with weighted vertices and edges, in compressed rows.

/// Marks the absence of a vertex in an index map.
pub(super) const NONE: u32 = u32::MAX;

pub(super) struct Graph {
    pub start: Vec<usize>,
    pub adjacent: Vec<u32>,
    /// How many edges of the original graph each entry of `adjacent` stands for.
    pub multiplicity: Vec<u32>,
    pub weight: Vec<i64>,
}

impl Graph {
    pub fn new(start: &[usize], adjacent: &[u32], weight: &[u32]) -> Self {
        Self {
            start: start.to_vec(),
            adjacent: adjacent.to_vec(),
            multiplicity: vec![1; adjacent.len()],
            weight: weight.iter().map(|&w| i64::from(w)).collect(),
        }
    }

    pub fn len(&self) -> usize {
        self.weight.len()
    }

    pub fn neighbours(&self, v: u32) -> &[u32] {
        &self.adjacent[self.start[v as usize]..self.start[v as usize + 1]]
    }

    /// The neighbours of `v`, each with the multiplicity of its edge.
    pub fn edges(&self, v: u32) -> impl Iterator<Item = (u32, u32)> + '_ {
        self.neighbours(v).iter().copied().zip(self.multiplicity[self.start[v as usize]..].iter().copied())
    }

    pub fn weight_of(&self, vertices: &[u32]) -> i64 {
        vertices.iter().map(|&v| self.weight[v as usize]).sum()
    }

    /// The subgraph on `vertices`, numbered in their order. `local` is all [`NONE`] before and after.
    pub fn induced(&self, vertices: &[u32], local: &mut [u32]) -> Self {
        for (i, &v) in vertices.iter().enumerate() {
            local[v as usize] = i as u32;
        }
        let (mut start, mut adjacent) = (vec![0], Vec::new());
        for &v in vertices {
            adjacent.extend(self.neighbours(v).iter().map(|&u| local[u as usize]).filter(|&u| u != NONE));
            start.push(adjacent.len());
        }
        for &v in vertices {
            local[v as usize] = NONE;
        }
        let weight = vertices.iter().map(|&v| self.weight[v as usize]).collect();
        Self { start, multiplicity: vec![1; adjacent.len()], adjacent, weight }
    }
}
