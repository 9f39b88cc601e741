//! Nested Laplace approximation.
//!
//! [`search`] finds the mode of the hyperparameters with the gradients of [`gradient`]. [`integration`] places points
//! around it, and each becomes a [`slice`]: a [`gaussian`] approximation with its [`corrections`].
//! Where the [`next_order`] term shows a bias, [`propagation`] replaces the expansion at the mode.

mod approximation;
mod corrections;
mod coupled;
mod curvature;
mod gaussian;
mod gradient;
mod indefinite;
mod integration;
mod kinks;
mod next_order;
mod propagation;
mod quasi;
mod sample;
mod search;
mod settings;
mod slice;

use lagom_model::{list, Reader, Result, Value};

use crate::engine::Engine;
use crate::posterior::{self, reported_order, Mixture, Moments};
use integration::Integral;
use slice::Slice;

pub(crate) use approximation::Approximation;
pub(crate) use gaussian::Gaussian;
pub(crate) use propagation::Sites;
pub(crate) use quasi::estimate as quasi_likelihood;
pub(crate) use sample::sample;
pub(crate) use search::survivable;
pub(crate) use settings::Settings;

pub(crate) fn fit(engine: &Engine, spec: &Reader) -> Result<Value> {
    let (model, control) = (&engine.model, spec.list("control")?);
    let settings = Settings::new(spec, model)?;
    let approximation = Approximation::new(engine, &settings)?;
    engine.monitor.report("summarising the marginals".into());
    let (Integral { slices, weights, marginals, .. }, shape) = (&approximation.integral, &approximation.shape);
    let mixture = |part: fn(&Slice) -> &Moments, skewness| Mixture {
        weights,
        parts: slices.iter().map(part).collect(),
        skewness,
    };
    let (nodes, predictors) =
        (mixture(|slice| &slice.nodes, &shape.nodes), mixture(|slice| &slice.predictors, &shape.predictors));
    let combinations = mixture(|slice| &slice.combinations, &shape.combinations);
    let (probabilities, order) = (control.required("quantiles")?, reported_order(model));
    let thetas: Vec<Vec<f64>> = slices.iter().map(|slice| model.expand(&slice.theta)).collect();
    let cavities: Vec<&Moments> = slices.iter().map(|slice| &slice.cavities).collect();
    let shift =
        |node: usize| (slices[0].nodes.mean[node] - slices[0].mode.x[node]) / slices[0].nodes.sd[node].max(1e-300);
    Ok(list!(
        "layout" => posterior::layout(model),
        "nodes" => nodes.report(&order, probabilities),
        // The Kullback-Leibler divergence from the uncorrected marginal, to leading order.
        "kld" => order.iter().map(|&node| 0.5 * shift(node).powi(2) + shape.nodes[node].powi(2) / 12.0).collect::<Vec<_>>(),
        "predictors" => predictors.report(&(0..model.offset.len()).collect::<Vec<_>>(), probabilities),
        "fitted" => predictors.transformed(&posterior::row_links(model, &control)?, probabilities),
        "lincomb" => combinations.report(&(0..shape.combinations.len()).collect::<Vec<_>>(), probabilities),
        "hyper" => posterior::hyper_report(model, marginals, probabilities),
        "criteria" => settings.criteria.compute(engine, &predictors, &thetas, &cavities)?,
        "fixed_covariance" => nodes.covariance(&order[model.size() - model.fixed.len()..], |k| {
            slices[k].fixed_covariance.as_ref().unwrap_or(&shape.fixed_covariance)
        }),
        "lincomb_covariance" => shape.combination_covariance.as_ref().map(|within| {
            combinations.covariance(&(0..shape.combinations.len()).collect::<Vec<_>>(), |_| within)
        }),
        "theta" => Value::columns(model.free.len(), slices.iter().map(|slice| &slice.theta[..])),
        "weights" => weights.clone(),
        "warning" => engine.warning.as_deref(),
        "approximation" => approximation.report(engine, &settings),
    ))
}

/// The log posterior of the hyperparameters and its gradient at `theta`, for checks against finite differences.
pub(crate) fn objective(engine: &Engine, spec: &Reader) -> Result<Value> {
    let theta = spec.sized("theta", engine.model.free.len())?.unwrap_or(&[]);
    let mut gaussian = Gaussian::new(engine);
    gaussian.condition(theta);
    let guess = gaussian.first_guess()?;
    let mut point = gaussian.point(theta, &guess, 1e-8)?;
    if spec.flag("propagated")?.unwrap_or(false) {
        point = gaussian.point(theta, &gaussian.start_propagation(), 1e-8)?;
    }
    let log_prior = engine.model.log_hyperprior(&engine.model.expand(theta));
    Ok(list!("value" => point.value, "gradient" => point.gradient, "log_prior" => log_prior))
}

/// The mode that a search from `theta` reaches, and the log of the posterior mass around it.
pub(crate) fn peak(engine: &Engine, spec: &Reader) -> Result<Value> {
    let theta = spec.sized("theta", engine.model.free.len())?.unwrap_or(&[]);
    let mut workers = vec![Gaussian::new(engine)];
    workers[0].condition(theta);
    let guess = workers[0].first_guess()?;
    let mode = search::find(&mut workers, theta, &guess, true)?;
    let log_mass = mode.point.value + integration::gaussian_log_volume(&mode.curvature.axes(search::FLATTEST));
    Ok(list!("theta" => mode.point.theta, "log_mass" => mode.warning.is_none().then_some(log_mass)))
}
