//! The marginals of new rows under a Laplace fit: a mean and a variance at each integration point.

use lagom_linalg::dense::dot;
use lagom_model::{fail, list, Reader, Result, Value};
use rand::Rng;
use rand_distr::StandardNormal;

use super::extension::{Extension, Given};
use crate::chains::stream;
use crate::engine::Engine;
use crate::laplace::Gaussian;
use crate::posterior::{reported_order, Moments};

/// The operations that may be spent on a solve for every row at every point.
const SOLVE_BUDGET: f64 = 1e10;
/// Beyond that, this many draws over all points estimate the variance that the fit's nodes pass on.
const DRAWS: f64 = 500.0;

/// `solve.budget` replaces [`SOLVE_BUDGET`], so that tests can reach the other route.
pub(super) fn moments(engine: &Engine, spec: &Reader) -> Result<Value> {
    let (model, weights) = (&engine.model, spec.required("weights")?);
    let (extension, order) = (Extension::new(model, spec)?, reported_order(model));
    let (d, n, rows) = (model.free.len(), model.size(), extension.offset().len());
    let thetas = spec.sized("theta", d * weights.len())?.unwrap_or(&[]);
    let Some(means) = spec.sized("mean", n * weights.len())? else { fail!(Internal, "The fit's means are missing.") };
    let each = (4 * engine.system.cost().storage + 20 * n + 4 * model.offset.len() + extension.solve_cost()) as f64;
    let budget = spec.number("solve.budget")?.unwrap_or(SOLVE_BUDGET.max(DRAWS * each));
    let affordable = |solves: usize| solves as f64 * each <= budget;
    let propagated = spec.flag("propagated")?.unwrap_or(false);
    let skewed = spec.flag("skewed")?.unwrap_or(true) && affordable(rows);

    let job = |gaussian: &mut Gaussian, k: usize| {
        let (theta, mut x) = (&thetas[k * d..][..d], vec![0.0; n]);
        order.iter().zip(&means[k * n..]).for_each(|(&node, &value)| x[node] = value);
        gaussian.restore(theta, &x, propagated)?;
        let mut given = extension.given(theta)?;
        let added = given.mean(&x);
        let mean = extension.predictors(&x, &added).zip(extension.offset()).map(|(eta, offset)| eta + offset).collect();

        let (mut variances, mut missing) = (given.variances(), Vec::new());
        for (row, variance) in variances.iter_mut().enumerate() {
            let inside = extension.new.columns(row).is_empty();
            match inside
                .then(|| gaussian.factor.row_covariance(extension.old.row(row), extension.old.row(row)))
                .flatten()
            {
                Some(held) => *variance += held,
                None => missing.push(row),
            }
        }
        let passed = if affordable(missing.len() * weights.len()) {
            solved_variances(gaussian, &given, &missing)?
        } else {
            let count = (DRAWS * weights[k]).ceil().max(4.0) as usize;
            drawn_variances(gaussian, (&extension, &given), &missing, count, k)?
        };
        missing.iter().zip(passed).for_each(|(&row, passed)| variances[row] += passed);
        let skewness = if k == 0 && skewed { skewness(gaussian, &mut given, &variances) } else { Vec::new() };
        Ok((Moments::from_variances(mean, &variances), skewness))
    };
    let parts: Vec<_> =
        engine.map(&mut Vec::new(), || Gaussian::new(engine), weights.len(), job).into_iter().collect::<Result<_>>()?;
    Ok(list!(
        "mean" => Value::columns(rows, parts.iter().map(|(part, _)| &part.mean[..])),
        "sd" => Value::columns(rows, parts.iter().map(|(part, _)| &part.sd[..])),
        "skewness" => parts.first().filter(|_| skewed).map_or_else(|| vec![0.0; rows], |(_, shape)| shape.clone()),
    ))
}

fn solved_variances(gaussian: &Gaussian, given: &Given, rows: &[usize]) -> Result<Vec<f64>> {
    let (n, mut variances) = (gaussian.engine.model.size(), Vec::with_capacity(rows.len()));
    for batch in rows.chunks(8) {
        gaussian.engine.monitor.check()?;
        let weights: Vec<f64> = batch.iter().flat_map(|&row| given.weights(row)).collect();
        let mut covariances = weights.clone();
        gaussian.factor.solve(&mut covariances);
        variances.extend(weights.chunks_exact(n).zip(covariances.chunks_exact(n)).map(|(a, b)| dot(a, b)));
    }
    Ok(variances)
}

/// The stream is fixed by the point, so that predictions do not depend on R's seed.
fn drawn_variances(
    gaussian: &Gaussian,
    (extension, given): (&Extension, &Given),
    rows: &[usize],
    count: usize,
    point: usize,
) -> Result<Vec<f64>> {
    let (system, mut rng, mut variances) = (&gaussian.engine.system, stream(&[], point), vec![0.0; rows.len()]);
    let (mut noise, mut x) = (vec![0.0; system.noise_size()], vec![0.0; system.size()]);
    for _ in 0..count {
        gaussian.engine.monitor.check()?;
        noise.fill_with(|| rng.sample(StandardNormal));
        gaussian.factor.draw(&mut noise, &mut x);
        let added = given.slope(&x);
        for (variance, &row) in variances.iter_mut().zip(rows) {
            *variance += (extension.old.dot(row, &x) + extension.new.dot(row, &added)).powi(2) / count as f64;
        }
    }
    Ok(variances)
}

/// The new nodes' own noise is Gaussian, so it dilutes the skewness that the fit's nodes pass on.
fn skewness(gaussian: &Gaussian, given: &mut Given, variances: &[f64]) -> Vec<f64> {
    let own = given.variances();
    let passed = gaussian.skewness((0..variances.len()).map(|row| (0u32..).zip(given.weights(row))));
    let dilute = |((skewness, own), &total): ((f64, f64), &f64)| {
        skewness * (1.0 - own / total.max(f64::MIN_POSITIVE)).max(0.0).powf(1.5)
    };
    passed.into_iter().zip(own).zip(variances).map(dilute).collect()
}
