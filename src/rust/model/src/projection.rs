//! The matrix `A` of `control.predictor`, through which some rows see sums of other rows' terms.

use lagom_linalg::SparseRows;

use crate::{fail, Reader, Result};

/// The posterior precision stores every pair of a row's nodes.
const MOST_PAIRS: usize = 200_000_000;

/// Each entry `(i, j, x)` of `spec` gives row `i` the loadings of row `j`, times `x`.
pub(crate) fn project(spec: &Reader, rows: usize, size: usize, loadings: &mut Vec<(u32, u32, f64)>) -> Result<()> {
    let entries = spec.triplets(rows, rows)?;
    if entries.is_empty() {
        return Ok(());
    }
    let matrix = SparseRows::from_triplets(rows, rows, entries.into_iter());
    let inner = SparseRows::from_triplets(rows, size, loadings.iter().copied());
    let (mut sums, mut nodes, mut pairs) = (vec![0.0; size], Vec::new(), 0);
    for row in 0..rows {
        for (other, weight) in matrix.row(row) {
            inner.add_row(other as usize, weight, &mut sums);
            nodes.extend_from_slice(inner.columns(other as usize));
        }
        // A node that comes up again has had its sum taken.
        let taken = nodes.drain(..).map(|node| (row as u32, node, std::mem::take(&mut sums[node as usize])));
        let before = loadings.len();
        loadings.extend(taken.filter(|&(_, _, sum)| sum != 0.0));
        pairs += (loadings.len() - before).pow(2) / 2;
        if pairs > MOST_PAIRS {
            fail!(Limit, "`control.predictor$A` has too many entries in its rows. Use a sparser or smaller basis.");
        }
    }
    Ok(())
}
