//! The two halves of the sandwich: `H`, the expected curvature of the composite likelihood, and `J`, the variance of
//! its score. Both are exact for small data, and come from simulated data otherwise.

use lagom_inference::chains::{stream, Stream};
use lagom_inference::Monitor;
use lagom_linalg::dense::{axpy, dot};
use lagom_linalg::Matrix;
use lagom_model::{list, Reader, Result, Value};

use super::covariance::Covariance;
use super::likelihood::{total, Block};
use crate::random::normal;

/// Data are simulated in order of time, each stretch of rows given the rows of the `MEMORY` before it.
const STRETCH: usize = 1000;
const MEMORY: usize = 2000;
/// `H` is an average over many blocks, so a few data sets settle it.
const FOR_CURVATURE: usize = 16;

/// Also returns `trend`, the covariance of `x' y`.
pub(super) fn evaluate(covariance: &Covariance, spec: &Reader, monitor: &Monitor) -> Result<Value> {
    let (blocks, x) = (Block::read(spec, covariance.rows())?, spec.matrix("x", covariance.rows())?);
    let [h, j, trend] = match spec.count("simulations")? {
        None | Some(0) => exact(covariance, &blocks, &x, monitor)?,
        Some(count) => {
            let data = simulate(covariance, count, &mut stream(spec.required("seed")?, 0), monitor)?;
            simulated(covariance, &blocks, &x, &data, monitor)?
        }
    };
    Ok(list!("H" => h, "J" => j, "trend" => trend))
}

/// Half the trace of the product of each two.
fn half_traces(matrices: &[Matrix]) -> Matrix {
    let mut out = Matrix::zeros(matrices.len(), matrices.len());
    for (s, turned) in matrices.iter().map(Matrix::transposed).enumerate() {
        matrices.iter().enumerate().for_each(|(r, own)| out[(r, s)] = 0.5 * dot(own.values(), turned.values()));
    }
    out
}

/// Each score is `y' A y / 2` less a constant, so `J_rs = tr(A_r V A_s V) / 2`.
fn exact(covariance: &Covariance, blocks: &[Block], x: &Matrix, monitor: &Monitor) -> Result<[Matrix; 3]> {
    let (n, p) = (covariance.rows(), covariance.parameters());
    let whole = covariance.matrix(&(0..n).collect::<Vec<_>>());
    let trend = x.transposed_times(&whole.times(x));
    let (mut h, mut forms) = (Matrix::zeros(p, p), vec![Matrix::zeros(n, n); p]);
    for Block { rows, weight } in blocks {
        let (inverse, mut ratios) = (covariance.factor(rows)?.inverse(), covariance.derivatives(rows));
        for ratio in &mut ratios {
            monitor.check()?;
            *ratio = inverse.times(ratio);
        }
        h.add_scaled(*weight, &half_traces(&ratios));
        if blocks.len() == 1 && *weight == 1.0 {
            return Ok([h.clone(), h, trend]);
        }
        for (form, ratio) in forms.iter_mut().zip(&ratios) {
            let own = ratio.times(&inverse);
            for (b, &j) in rows.iter().enumerate() {
                rows.iter().zip(own.column(b)).for_each(|(&i, value)| form[(i, j)] += weight * value);
            }
        }
    }
    for form in &mut forms {
        monitor.check()?;
        *form = form.times(&whole);
    }
    Ok([h, half_traces(&forms), trend])
}

/// A row for each data set. The rows of the covariance must be in order of time.
fn simulate(covariance: &Covariance, count: usize, rng: &mut Stream, monitor: &Monitor) -> Result<Matrix> {
    let (n, mut done) = (covariance.rows(), 0_usize);
    let mut data = Matrix::zeros(count, n);
    while done < n {
        monitor.check()?;
        let from = done.saturating_sub(MEMORY);
        let rows: Vec<usize> = (from..n.min(from + MEMORY + STRETCH)).collect();
        let (factor, own) = (covariance.factor(&rows)?, &mut data.values_mut()[from * count..][..rows.len() * count]);
        let (mut white, new) =
            (factor.forward_rows(Matrix::new(count, rows.len(), own.to_vec())), (done - from) * count);
        white.values_mut()[new..].fill_with(|| normal(rng));
        own[new..].copy_from_slice(&white.times_transposed(factor.lower()).values()[new..]);
        done = from + rows.len();
    }
    Ok(data)
}

fn simulated(
    covariance: &Covariance,
    blocks: &[Block],
    x: &Matrix,
    data: &Matrix,
    monitor: &Monitor,
) -> Result<[Matrix; 3]> {
    let (count, p) = (data.rows(), covariance.parameters());
    let few = FOR_CURVATURE.min(count);
    let sums = total(blocks, monitor, |rows| {
        let inverse = covariance.factor(rows)?.inverse();
        let solved = inverse.times(&Matrix::from_fn(rows.len(), count, |i, k| data[(k, rows[i])]));
        let (mut out, mut first) = (Vec::new(), Vec::new());
        for derivative in covariance.derivatives(rows) {
            let (moved, trace) = (derivative.times(&solved), dot(derivative.values(), inverse.values()));
            out.extend((0..count).map(|k| 0.5 * (dot(solved.column(k), moved.column(k)) - trace)));
            first.push(Matrix::new(rows.len(), few, moved.values()[..rows.len() * few].to_vec()));
        }
        for own in first.iter().map(|own| inverse.times(own)) {
            out.extend(first.iter().map(|other| 0.5 * dot(own.values(), other.values()) / few as f64));
        }
        Ok(out)
    })?;
    let second_moments = |draws: Matrix| {
        let mut out = Matrix::zeros(draws.columns(), draws.columns());
        axpy(out.values_mut(), 1.0 / count as f64, draws.transposed_times(&draws).values());
        out
    };
    let (scores, h) = sums.split_at(count * p);
    Ok([
        Matrix::new(p, p, h.to_vec()),
        second_moments(Matrix::new(count, p, scores.to_vec())),
        second_moments(data.times(x)),
    ])
}
