//! Joint draws of the field from a finished Laplace fit.

use lagom_linalg::dense::axpy;
use lagom_model::{Reader, Result, Value};
use rand::Rng;
use rand_distr::StandardNormal;

use super::gaussian::Gaussian;
use crate::chains::stream;
use crate::engine::Engine;
use crate::posterior::{reported_order, Skewed};

/// Draws `counts[k]` fields at integration point `k`. Each column of the result is a draw: the chosen
/// `rows` of the predictors followed by the nodes.
///
/// If `skewness` is given, each node is moved to the same quantile of its skewed marginal. That is not linear, so
/// constraints then hold only approximately.
pub(crate) fn sample(engine: &Engine, spec: &Reader) -> Result<Value> {
    let model = &engine.model;
    let (counts, d, n, rows) = (spec.required("counts")?, model.free.len(), model.size(), model.offset.len());
    let thetas = spec.sized("theta", d * counts.len())?.unwrap_or(&[]);
    let means = spec.sized("mean", n * counts.len())?.unwrap_or(&[]);
    let (skewness, seed, order) = (spec.sized("skewness", n)?, spec.required("seed")?, reported_order(model));
    let chosen = spec.positions("rows", rows + n)?;
    let propagated = spec.flag("propagated")?.unwrap_or(false);
    let used: Vec<usize> = (0..counts.len()).filter(|&k| counts[k] > 0.0).collect();
    let job = |gaussian: &mut Gaussian, at: usize| {
        let (k, mut mean) = (used[at], vec![0.0; n]);
        order.iter().zip(&means[k * n..]).for_each(|(&node, &value)| mean[node] = value);
        gaussian.restore(&thetas[k * d..][..d], &mean, propagated)?;
        let (mut rng, mut draws) = (stream(seed, k), Vec::with_capacity(counts[k] as usize * chosen.len()));
        let (mut noise, mut x, mut eta) = (vec![0.0; engine.system.noise_size()], vec![0.0; n], vec![0.0; rows]);
        let shapes: Vec<Skewed> = skewness.unwrap_or(&[]).iter().map(|&skewness| Skewed::new(skewness)).collect();
        for _ in 0..counts[k] as usize {
            engine.monitor.check()?;
            noise.fill_with(|| rng.sample(StandardNormal));
            gaussian.factor.draw(&mut noise, &mut x);
            for (&node, shape) in order.iter().zip(&shapes) {
                let sd = gaussian.node_variances()[node].max(1e-300).sqrt();
                x[node] = sd * shape.from_normal(x[node] / sd);
            }
            axpy(&mut x, 1.0, &mean);
            model.predictor(&x, &mut eta);
            draws
                .extend(chosen.iter().map(|&k| k as usize).map(|k| if k < rows { eta[k] } else { x[order[k - rows]] }));
        }
        Ok(draws)
    };
    let draws: Result<Vec<_>> =
        engine.map(&mut Vec::new(), || Gaussian::new(engine), used.len(), job).into_iter().collect();
    Ok(Value::Matrix(chosen.len(), draws?.concat()))
}
