//! The design matrix `A`, and the products with it that a fit needs.

use lagom_linalg::dense::{axpy, dot, vectorised};
use lagom_linalg::SparseRows;

/// Sparse loadings on the latent vector, plus dense ones on its last `dense_width` nodes.
///
/// `A' D A` is laid out as: each row's pairs of sparse loadings; then, for each sparsely loaded node, its products
/// with the dense columns; then the lower triangle of the dense columns' own products.
pub struct Design {
    sparse: SparseRows,
    /// Row-major.
    dense: Vec<f64>,
    /// The same, column by column.
    by_column: Vec<Vec<f64>>,
    dense_width: usize,
    /// For each node, where its products with the dense columns start.
    crossing: Vec<usize>,
    /// The nodes that have such products.
    crossed: Vec<u32>,
    corner: usize,
}

impl Design {
    pub(crate) fn new(sparse: SparseRows, dense: Vec<f64>, dense_width: usize) -> Self {
        let mut loaded = vec![false; sparse.width()];
        sparse.triplets().for_each(|(_, node, _)| loaded[node as usize] = true);
        let crossed: Vec<u32> = (0..sparse.width() as u32).filter(|&node| loaded[node as usize]).collect();
        let pairs: usize = (0..sparse.height()).map(|row| triangle(sparse.columns(row).len())).sum();
        let mut crossing = vec![0; sparse.width()];
        crossed.iter().enumerate().for_each(|(k, &node)| crossing[node as usize] = pairs + k * dense_width);
        let by_column =
            (0..dense_width).map(|k| dense.iter().skip(k).step_by(dense_width).copied().collect()).collect();
        Self { by_column, corner: pairs + crossed.len() * dense_width, sparse, dense, dense_width, crossing, crossed }
    }

    pub fn rows(&self) -> usize {
        self.sparse.height()
    }

    pub fn dense_width(&self) -> usize {
        self.dense_width
    }

    fn first_dense(&self) -> usize {
        self.sparse.width() - self.dense_width
    }

    #[inline(always)]
    fn dense_row(&self, row: usize) -> &[f64] {
        &self.dense[row * self.dense_width..][..self.dense_width]
    }

    /// The `(node, weight)` pairs of one row.
    pub fn row(&self, row: usize) -> impl Iterator<Item = (u32, f64)> + Clone + '_ {
        self.sparse.row(row).chain((self.first_dense() as u32..).zip(self.dense_row(row).iter().copied()))
    }

    /// The positions of the entries of `A' D A`.
    pub(crate) fn entries(&self) -> Vec<(u32, u32)> {
        let dense = self.first_dense() as u32..self.sparse.width() as u32;
        let mut entries = Vec::with_capacity(self.corner + triangle(self.dense_width));
        for nodes in (0..self.rows()).map(|row| self.sparse.columns(row)) {
            (0..nodes.len()).for_each(|a| entries.extend(nodes[..=a].iter().map(|&other| (nodes[a], other))));
        }
        entries.extend(self.crossed.iter().flat_map(|&node| dense.clone().map(move |other| (other, node))));
        entries.extend(dense.clone().flat_map(|node| (dense.start..=node).map(move |other| (node, other))));
        entries
    }

    /// Writes `A x`.
    pub fn multiply(&self, x: &[f64], out: &mut [f64]) {
        self.sparse.multiply(x, out);
        vectorised(
            #[inline(always)]
            || {
                self.by_column
                    .iter()
                    .zip(&x[self.first_dense()..])
                    .for_each(|(column, &effect)| axpy(out, effect, column))
            },
        );
    }

    /// Adds `A' v` to `out`.
    pub fn add_transposed(&self, v: &[f64], out: &mut [f64]) {
        self.sparse.add_transposed(v, out);
        vectorised(
            #[inline(always)]
            || {
                self.by_column
                    .iter()
                    .zip(&mut out[self.first_dense()..])
                    .for_each(|(column, out)| *out += dot(column, v))
            },
        );
    }

    /// Writes the entries of `A' diag(d) A`.
    pub fn weighted_gram(&self, d: &[f64], out: &mut [f64]) {
        out.fill(0.0);
        vectorised(
            #[inline(always)]
            || {
                let mut next = 0;
                for (row, &d) in d.iter().enumerate() {
                    let (weights, dense) = (self.sparse.values(row), self.dense_row(row));
                    for (a, (node, weight)) in self.sparse.row(row).enumerate() {
                        for other in &weights[..=a] {
                            out[next] = d * weight * other;
                            next += 1;
                        }
                        axpy(&mut out[self.crossing[node as usize]..], d * weight, dense);
                    }
                    for (a, &weight) in dense.iter().enumerate().filter(|(_, &weight)| weight != 0.0) {
                        axpy(&mut out[self.corner + triangle(a)..], d * weight, &dense[..=a]);
                    }
                }
            },
        );
    }

    /// Writes the variance of each row's predictor, from the covariance at the entries of `A' D A`.
    pub fn variances(&self, covariance: &[f64], out: &mut [f64]) {
        vectorised(
            #[inline(always)]
            || {
                let mut next = 0;
                for (row, out) in out.iter_mut().enumerate() {
                    let (weights, dense) = (self.sparse.values(row), self.dense_row(row));
                    let mut half = 0.0;
                    for (a, (node, weight)) in self.sparse.row(row).enumerate() {
                        let own = dot(&weights[..a], &covariance[next..]) + 0.5 * weight * covariance[next + a];
                        half += weight * (own + dot(dense, &covariance[self.crossing[node as usize]..]));
                        next += a + 1;
                    }
                    for (a, &weight) in dense.iter().enumerate().filter(|(_, &weight)| weight != 0.0) {
                        let column = &covariance[self.corner + triangle(a)..];
                        half += weight * (dot(&dense[..a], column) + 0.5 * weight * column[a]);
                    }
                    *out = (2.0 * half).max(0.0);
                }
            },
        );
    }

    /// The covariance of each row's predictor with each node that it loads sparsely, in the shape of those loadings.
    pub fn node_covariances(&self, covariance: &[f64]) -> SparseRows {
        let (mut result, mut next) = (SparseRows::new(self.sparse.width()), 0);
        for row in 0..self.rows() {
            let (nodes, weights) = (self.sparse.columns(row), self.sparse.values(row));
            let pair = |a: usize, b: usize| covariance[next + triangle(a.max(b)) + a.min(b)];
            result.push(nodes.iter().enumerate().map(|(a, &node)| {
                let sparse: f64 = weights.iter().enumerate().map(|(b, weight)| weight * pair(a, b)).sum();
                (node, sparse + dot(self.dense_row(row), &covariance[self.crossing[node as usize]..]))
            }));
            next += triangle(nodes.len());
        }
        result
    }
}

#[inline(always)]
fn triangle(n: usize) -> usize {
    n * (n + 1) / 2
}
