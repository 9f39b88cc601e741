//! Sparse containers: symmetric patterns and row-compressed matrices.

/// Positions in a symmetric matrix whose values are kept apart, in the same order.
///
/// An off-diagonal entry stands for both triangles, and repeated entries add up. The parts of a sum can therefore
/// each fill their own stretch of one value vector.
#[derive(Debug, Clone, Default)]
pub struct Pattern {
    pub size: usize,
    pub entries: Vec<(u32, u32)>,
}

impl Pattern {
    pub fn diagonal(size: usize) -> Self {
        Self { size, entries: (0..size as u32).map(|i| (i, i)).collect() }
    }

    /// Adds `M x` to `out`.
    pub fn multiply_add(&self, values: &[f64], x: &[f64], out: &mut [f64]) {
        for (&(i, j), &value) in self.entries.iter().zip(values) {
            let (i, j) = (i as usize, j as usize);
            out[i] += value * x[j];
            if i != j {
                out[j] += value * x[i];
            }
        }
    }

    /// The trace of the product of two matrices on this pattern, the second holding whole values at repeated entries.
    pub fn trace_product(&self, parts: &[f64], whole: &[f64]) -> f64 {
        let products = self.entries.iter().zip(parts).zip(whole);
        products.map(|((&(i, j), a), b)| if i == j { a * b } else { 2.0 * a * b }).sum()
    }

    pub fn diagonal_of(&self, values: &[f64]) -> Vec<f64> {
        let mut diagonal = vec![0.0; self.size];
        for (&(i, j), value) in self.entries.iter().zip(values) {
            if i == j {
                diagonal[i as usize] += value;
            }
        }
        diagonal
    }
}

/// A matrix stored row by row.
#[derive(Debug, Clone)]
pub struct SparseRows {
    width: usize,
    start: Vec<usize>,
    columns: Vec<u32>,
    values: Vec<f64>,
}

impl SparseRows {
    pub fn new(width: usize) -> Self {
        Self { width, start: vec![0], columns: Vec::new(), values: Vec::new() }
    }

    /// Builds from `(row, column, value)`, keeping the given order within each row.
    pub fn from_triplets(height: usize, width: usize, triplets: impl Iterator<Item = (u32, u32, f64)> + Clone) -> Self {
        let mut start = vec![0; height + 1];
        triplets.clone().for_each(|(i, _, _)| start[i as usize + 1] += 1);
        (0..height).for_each(|i| start[i + 1] += start[i]);
        let mut next = start.clone();
        let (mut columns, mut values) = (vec![0; start[height]], vec![0.0; start[height]]);
        triplets.for_each(|(i, j, value)| {
            let slot = &mut next[i as usize];
            (columns[*slot], values[*slot]) = (j, value);
            *slot += 1;
        });
        Self { width, start, columns, values }
    }

    pub fn push(&mut self, row: impl IntoIterator<Item = (u32, f64)>) {
        for (column, value) in row {
            self.columns.push(column);
            self.values.push(value);
        }
        self.start.push(self.columns.len());
    }

    pub fn height(&self) -> usize {
        self.start.len() - 1
    }

    pub fn width(&self) -> usize {
        self.width
    }

    #[inline]
    pub fn columns(&self, row: usize) -> &[u32] {
        &self.columns[self.start[row]..self.start[row + 1]]
    }

    #[inline]
    pub fn values(&self, row: usize) -> &[f64] {
        &self.values[self.start[row]..self.start[row + 1]]
    }

    #[inline]
    pub fn row(&self, row: usize) -> impl Iterator<Item = (u32, f64)> + Clone + '_ {
        self.columns(row).iter().copied().zip(self.values(row).iter().copied())
    }

    pub fn triplets(&self) -> impl Iterator<Item = (u32, u32, f64)> + Clone + '_ {
        (0..self.height()).flat_map(|i| self.row(i).map(move |(j, value)| (i as u32, j, value)))
    }

    pub fn transposed(&self) -> Self {
        Self::from_triplets(self.width, self.height(), self.triplets().map(|(i, j, value)| (j, i, value)))
    }

    #[inline]
    pub fn dot(&self, row: usize, x: &[f64]) -> f64 {
        self.row(row).map(|(j, value)| value * x[j as usize]).sum()
    }

    /// Writes `M x`.
    pub fn multiply(&self, x: &[f64], out: &mut [f64]) {
        let mut entries = self.columns.iter().zip(&self.values);
        for (out, ends) in out.iter_mut().zip(self.start.windows(2)) {
            *out = entries.by_ref().take(ends[1] - ends[0]).fold(0.0, |sum, (&j, value)| sum + value * x[j as usize]);
        }
    }

    /// Adds `M' v` to `out`.
    pub fn add_transposed(&self, v: &[f64], out: &mut [f64]) {
        let mut entries = self.columns.iter().zip(&self.values);
        for (v, ends) in v.iter().zip(self.start.windows(2)) {
            entries.by_ref().take(ends[1] - ends[0]).for_each(|(&j, value)| out[j as usize] += v * value);
        }
    }

    /// Adds `scale` times one row to `out`.
    #[inline]
    pub fn add_row(&self, row: usize, scale: f64, out: &mut [f64]) {
        self.row(row).for_each(|(j, value)| out[j as usize] += scale * value);
    }
}
