//! Draws from the point model at a few values of its hyperparameters, the `nodes`, each of which is factored once.

use lagom_inference::chains::{stream, Stream};
use lagom_inference::Monitor;
use lagom_linalg::dense::dot;
use lagom_linalg::Matrix;
use lagom_model::{list, Reader, Result, Value};
use rayon::prelude::*;

use super::censoring::Conditioned;
use super::kernel::{Data, Derivative, Kernel};
use super::series::{colour, root};
use crate::random::normal;

/// Targets are whitened this many at a time.
const BATCH: usize = 512;
/// Rounds of Gibbs sweeps that a chain without a `start` discards.
const WARMUP: usize = 50;

fn kernels(spec: &Reader) -> Result<Vec<Kernel>> {
    spec.lists("nodes")?.iter().map(|node| Ok(Kernel::new(node.required("theta")?))).collect()
}

/// For each node, `each` draws of the fixed effects and of the censored responses.
pub(super) fn complete(spec: &Reader, monitor: &Monitor) -> Result<Value> {
    let (data, seed, each) = (Data::read(spec)?, spec.required("seed")?, spec.count("each")?.unwrap_or(1));
    let censored = data.y.len() - data.observed;
    let starts = spec.lists("nodes")?.iter().map(|node| node.sized("start", censored)).collect::<Result<Vec<_>>>()?;
    let draws = |(k, kernel): (usize, &Kernel)| {
        let (mut law, mut rng, mut out) = (Conditioned::new(&data, kernel)?, stream(seed, k), Vec::new());
        let mut hidden = starts[k].map_or_else(|| law.start(&mut rng), <[f64]>::to_vec);
        let warmup = if starts[k].is_some() { 0 } else { WARMUP };
        for round in 0..warmup + each {
            monitor.check()?;
            law.refresh(&mut hidden, 5, &mut rng)?;
            if round >= warmup {
                out.extend(law.effects(&data, &hidden, &mut rng)?.iter().chain(&hidden));
            }
        }
        Ok(out)
    };
    let all: Vec<Vec<f64>> = kernels(spec)?.par_iter().enumerate().map(draws).collect::<Result<_>>()?;
    Ok(all.concat().into())
}

/// Each target is the average over some times at one place of one derivative, or of two at right angles.
struct Targets<'a> {
    places: Matrix,
    times: Vec<&'a [f64]>,
    /// For each derivative, that of the design: zero if the trend is left out.
    derivatives: Vec<(Derivative, Matrix)>,
}

impl<'a> Targets<'a> {
    fn read(spec: &Reader<'a>) -> Result<Self> {
        let mut left = spec.required("times")?;
        let split = |&count: &f64| {
            let own;
            (own, left) = left.split_at((count as usize).min(left.len()));
            own
        };
        let times: Vec<_> = spec.required("counts")?.iter().map(split).collect();
        let derivative = |own: &Reader| {
            let along = own.sized("along", 2)?.map(|u| [u[0], u[1]]);
            Ok((Derivative { along, in_time: own.flag("in.time")? == Some(true) }, own.matrix("x", times.len())?))
        };
        let derivatives = spec.lists("derivatives")?.iter().take(2).map(derivative).collect::<Result<_>>()?;
        Ok(Self { places: spec.matrix("places", times.len())?, times, derivatives })
    }

    /// The covariances of the targets in `batch`, as rows, with the responses.
    fn cross(&self, data: &Data, kernel: &Kernel, batch: &[usize], (of, x): &(Derivative, Matrix)) -> Matrix {
        let mut out = Matrix::from_fn(batch.len(), x.columns(), |i, j| x[(batch[i], j)]).times_transposed(&data.x);
        for (j, datum) in data.places.iter().enumerate() {
            for (cell, &i) in out.column_mut(j).iter_mut().zip(batch) {
                let (east, north) = (self.places[(i, 0)] - datum[0], self.places[(i, 1)] - datum[1]);
                let sum: f64 = self.times[i].iter().map(|time| kernel.cross(*of, [east, north, time - datum[2]])).sum();
                *cell += sum / self.times[i].len() as f64;
            }
        }
        out
    }

    /// The prior covariance of target `i`'s derivatives `a` and `b`.
    fn prior(&self, kernel: &Kernel, i: usize, a: usize, b: usize) -> f64 {
        let ((of, x), times) = (&self.derivatives[a], self.times[i]);
        let trend: f64 = (0..x.columns()).map(|j| x[(i, j)] * self.derivatives[b].1[(i, j)]).sum();
        let pairs = times.iter().flat_map(|s| times.iter().map(move |t| kernel.own(*of, s - t)));
        trend + if a == b { pairs.sum::<f64>() / (times.len() as f64).powi(2) } else { 0.0 }
    }

    /// Writes a draw for each row of `responses`, with the derivatives end to end. Returns the sum of their means.
    fn draw(
        &self,
        data: &Data,
        kernel: &Kernel,
        responses: Matrix,
        out: &mut [f64],
        rng: &mut Stream,
        monitor: &Monitor,
    ) -> Result<Vec<f64>> {
        let (factor, count, parts) = (data.factor(kernel)?, self.times.len(), self.derivatives.len());
        let (responses, mut sums) = (factor.forward_rows(responses), vec![0.0; count * parts]);
        for batch in (0..count).collect::<Vec<_>>().chunks(BATCH) {
            monitor.check()?;
            let whiten = |own| factor.forward_rows(self.cross(data, kernel, batch, own)).transposed();
            let white: Vec<Matrix> = self.derivatives.iter().map(whiten).collect();
            let means: Vec<Matrix> = white.iter().map(|white| responses.times(white)).collect();
            for (row, &i) in batch.iter().enumerate() {
                let left = |(a, b): (usize, usize)| {
                    self.prior(kernel, i, a, b) - dot(white[a].column(row), white[b].column(row))
                };
                let spread = root([(0, 0), (1, 0), (1, 1)].map(|pair| if pair.0 < parts { left(pair) } else { 0.0 }));
                for (draw, out) in out.chunks_mut(count * parts).enumerate() {
                    let shock = colour(spread, [normal(rng), normal(rng)]);
                    for (part, mean) in means.iter().enumerate() {
                        out[part * count + i] = mean[(draw, row)] + shock[part];
                        sums[part * count + i] += mean[(draw, row)];
                    }
                }
            }
        }
        Ok(sums)
    }
}

/// Draws of the targets, and their exact `mean` over the nodes. Different targets are not drawn jointly.
pub(super) fn predict(spec: &Reader, monitor: &Monitor) -> Result<Value> {
    let (data, targets, kernels) = (Data::read(spec)?, Targets::read(&spec.list("targets")?)?, kernels(spec)?);
    let (seed, each) = (spec.required("seed")?, spec.count("each")?.unwrap_or(1));
    let (censored, rows) = (data.y.len() - data.observed, targets.times.len() * targets.derivatives.len());
    let hidden = spec.sized("hidden", censored * each * kernels.len())?.unwrap_or(&[]);
    let mut draws = vec![0.0; rows * each * kernels.len()];
    let node = |(k, (out, kernel)): (usize, (&mut [f64], &Kernel))| {
        let own = (k * each..(k + 1) * each).flat_map(|draw| data.completed(&hidden[draw * censored..][..censored]));
        let responses = Matrix::new(data.y.len(), each, own.collect()).transposed();
        targets.draw(&data, kernel, responses, out, &mut stream(seed, k), monitor)
    };
    let sums: Vec<Vec<f64>> =
        draws.par_chunks_mut((rows * each).max(1)).zip(&kernels).enumerate().map(node).collect::<Result<_>>()?;
    let mean: Vec<f64> =
        (0..rows).map(|i| sums.iter().map(|sum| sum[i]).sum::<f64>() / (each * sums.len()) as f64).collect();
    Ok(list!("draws" => Value::Matrix(rows, draws), "mean" => mean))
}
