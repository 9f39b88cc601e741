//! The composite log likelihood: a weighted sum of the Gaussian log likelihoods of blocks of rows.

use lagom_inference::Monitor;
use lagom_linalg::dense::{axpy, dot};
use lagom_linalg::Matrix;
use lagom_model::special::LN_2PI;
use lagom_model::{list, Reader, Result, Value};
use rayon::prelude::*;

use super::covariance::Covariance;

pub(super) struct Block {
    pub rows: Vec<usize>,
    pub weight: f64,
}

impl Block {
    pub fn read(spec: &Reader, size: usize) -> Result<Vec<Self>> {
        let block = |own: &Reader| {
            let rows = own.positions("rows", size)?.into_iter().map(|row| row as usize).collect();
            Ok(Self { rows, weight: own.scalar("weight")? })
        };
        spec.lists("blocks")?.iter().map(block).collect()
    }
}

/// The weighted sum over the blocks of what `part` gives for each, in an order that no number of threads changes.
pub(super) fn total(
    blocks: &[Block],
    monitor: &Monitor,
    part: impl Fn(&[usize]) -> Result<Vec<f64>> + Sync,
) -> Result<Vec<f64>> {
    let each = |block: &Block| monitor.check().and_then(|()| part(&block.rows));
    let parts: Vec<Vec<f64>> = blocks.par_iter().map(each).collect::<Result<_>>()?;
    let mut sum = vec![0.0; parts.first().map_or(0, Vec::len)];
    blocks.iter().zip(&parts).for_each(|(block, part)| axpy(&mut sum, block.weight, part));
    Ok(sum)
}

/// The `value` and `score`, and the average of the observed and expected `information`, which needs no product of
/// matrices (Gilmour, Thompson and Cullis 1995).
pub(super) fn evaluate(covariance: &Covariance, spec: &Reader, monitor: &Monitor) -> Result<Value> {
    let (y, p) = (spec.required("y")?, covariance.parameters());
    let sum =
        total(&Block::read(spec, y.len().min(covariance.rows()))?, monitor, |rows| one_block(covariance, rows, y))?;
    Ok(
        list!("value" => sum[0], "score" => sum[1..=p].to_vec(), "information" => Value::Matrix(p, sum[p + 1..].to_vec())),
    )
}

fn one_block(covariance: &Covariance, rows: &[usize], y: &[f64]) -> Result<Vec<f64>> {
    let (factor, n, p) = (covariance.factor(rows)?, rows.len(), covariance.parameters());
    let mut solved: Vec<f64> = rows.iter().map(|&row| y[row]).collect();
    factor.forward(&mut solved);
    let value = -0.5 * (factor.log_determinant() + dot(&solved, &solved) + n as f64 * LN_2PI);
    factor.backward(&mut solved);
    let inverse = factor.inverse();
    // Row r of `moved` is the derivative of the covariance in parameter r, times `solved`.
    let (mut score, mut slopes, mut moved) = (vec![0.0; p], vec![0.0; p], Matrix::zeros(p, n));
    for j in 0..n {
        for i in j..n {
            covariance.slopes(rows[i], rows[j], &mut slopes);
            let share = if i == j { 0.5 } else { 1.0 };
            axpy(&mut score, share * (solved[i] * solved[j] - inverse[(i, j)]), &slopes);
            axpy(moved.column_mut(i), share * solved[j], &slopes);
            axpy(moved.column_mut(j), share * solved[i], &slopes);
        }
    }
    let white = factor.forward_rows(moved);
    let information = white.times_transposed(&white).into_values();
    Ok([value].into_iter().chain(score).chain(information.into_iter().map(|x| 0.5 * x)).collect())
}
