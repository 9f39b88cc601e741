//! Nested Laplace approximation.
//!
//! [`search`] finds the mode of the hyperparameters with the gradients of [`gradient`]. [`integration`] places points
//! around it, and each becomes a [`slice`]: a [`gaussian`] approximation with its [`corrections`].

mod corrections;
mod curvature;
mod gaussian;
mod gradient;
mod integration;
mod sample;
mod search;
mod settings;
mod slice;

use lagom_linalg::dense::dot;
use lagom_model::{list, Reader, Result, Value};

use crate::engine::Engine;
use crate::posterior::{self, reported_order, Mixture, Moments};
use gaussian::Gaussian;
use integration::{gaussian_log_volume, Integral, Strategy};
use settings::{Settings, Skewness};
use slice::Slice;

pub(crate) use sample::sample;

pub(crate) fn fit(engine: &Engine, spec: &Reader) -> Result<Value> {
    let (model, control) = (&engine.model, spec.list("control")?);
    let settings = Settings::new(spec, model)?;
    let start =
        control.sized("theta", model.free.len())?.map_or_else(|| search::starting_values(model), <[f64]>::to_vec);
    let mut workers = vec![Gaussian::new(engine)];
    let mode = search::find(&mut workers, &start, control.flag("restart")?.unwrap_or(true))?;
    let (theta, at_mode) = (&mode.point.theta, &workers[0]);
    let (centre, shape) =
        rayon::join(|| at_mode.slice(theta, mode.point.value, &settings), || Shape::new(at_mode, &settings));
    let integral = integration::integrate(&mut workers, &mode, centre, &settings)?;
    let factorisations: usize = workers.into_iter().map(|worker| worker.factorisations).sum();

    engine.monitor.report("summarising the marginals".into());
    let Integral { slices, weights, log_evidence, marginals, shape_errors } = integral;
    let mixture = |part: fn(&Slice) -> &Moments, skewness| Mixture {
        weights: &weights,
        parts: slices.iter().map(part).collect(),
        skewness,
    };
    let (nodes, predictors) =
        (mixture(|slice| &slice.nodes, &shape.nodes), mixture(|slice| &slice.predictors, &shape.predictors));
    let combinations = mixture(|slice| &slice.combinations, &shape.combinations);
    let (probabilities, order) = (control.required("quantiles")?, reported_order(model));
    let thetas: Vec<Vec<f64>> = slices.iter().map(|slice| model.expand(&slice.theta)).collect();
    let cavities: Vec<&Moments> = slices.iter().map(|slice| &slice.cavities).collect();
    let axes = mode.curvature.axes(search::FLATTEST);
    let d = theta.len();
    let covariance = (0..d * d).map(|k| axes.iter().map(|axis| axis[k / d] * axis[k % d]).sum()).collect();
    let gaussian_evidence = mode.point.value + gaussian_log_volume(&axes);
    let shift =
        |node: usize| (slices[0].nodes.mean[node] - slices[0].mode[node]) / slices[0].nodes.sd[node].max(1e-300);
    let effective: Vec<f64> = slices.iter().map(|slice| slice.effective_parameters).collect();
    let mean_effective = dot(&weights, &effective);
    let spread: f64 = weights.iter().zip(&effective).map(|(weight, e)| weight * (e - mean_effective).powi(2)).sum();
    Ok(list!(
        "layout" => posterior::layout(model),
        "nodes" => nodes.report(&order, probabilities),
        // The Kullback-Leibler divergence from the uncorrected marginal, to leading order.
        "kld" => order.iter().map(|&node| 0.5 * shift(node).powi(2) + shape.nodes[node].powi(2) / 12.0).collect::<Vec<_>>(),
        "predictors" => predictors.report(&(0..model.offset.len()).collect::<Vec<_>>(), probabilities),
        "fitted" => predictors.transformed(&posterior::row_links(model, &control)?, probabilities),
        "lincomb" => combinations.report(&(0..shape.combinations.len()).collect::<Vec<_>>(), probabilities),
        "hyper" => posterior::hyper_report(model, &marginals, probabilities),
        "criteria" => settings.criteria.compute(engine, &predictors, &thetas, &cavities)?,
        "fixed_covariance" => nodes.covariance(&order[model.size() - model.fixed.len()..], &shape.fixed_covariance),
        "lincomb_covariance" => shape.combination_covariance.as_ref().map(|within| {
            combinations.covariance(&(0..shape.combinations.len()).collect::<Vec<_>>(), within)
        }),
        "mlik" => vec![log_evidence, gaussian_evidence],
        "neffp" => vec![mean_effective, spread.sqrt(), model.observations.observed.len() as f64 / mean_effective],
        "theta" => Value::columns(d, slices.iter().map(|slice| &slice.theta[..])),
        "log_posterior" => slices.iter().map(|slice| slice.value).collect::<Vec<_>>(),
        "weights" => weights.clone(),
        "theta_mode" => theta.clone(),
        "theta_covariance" => Value::Matrix(d, covariance),
        "mode" => order.iter().map(|&node| mode.point.mode[node]).collect::<Vec<_>>(),
        "warnings" => list!("convergence" => mode.warning.as_deref(), "data" => engine.warning.as_deref()),
        "diagnostics" => list!(
            "iterations" => mode.iterations,
            "factorisations" => factorisations,
            "gradient" => mode.point.gradient.clone(),
            "distance" => mode.distance,
            "strategy" => match settings.strategy {
                Strategy::Empirical => "eb",
                Strategy::Grid { .. } => "grid",
                Strategy::Composite => "ccd",
            },
            "shape.errors" => shape_errors,
            "points" => slices.len(),
            "system" => engine.describe(),
        ),
    ))
}

/// What is computed at the mode only, and taken to hold at every integration point.
struct Shape {
    nodes: Vec<f64>,
    predictors: Vec<f64>,
    combinations: Vec<f64>,
    fixed_covariance: Vec<f64>,
    combination_covariance: Option<Vec<f64>>,
}

impl Shape {
    fn new(gaussian: &Gaussian, settings: &Settings) -> Self {
        let (model, rows) = (&gaussian.engine.model, &settings.combinations.rows);
        let combinations = || (0..rows.height()).map(|k| rows.row(k));
        let ((nodes, predictors), skewness) = match settings.skewness {
            Skewness::None => ((vec![0.0; model.size()], vec![0.0; model.offset.len()]), vec![0.0; rows.height()]),
            wanted => (gaussian.all_skewness(wanted == Skewness::Exact), gaussian.skewness(combinations())),
        };
        let (mut fixed_covariance, mut between) = (Vec::new(), Vec::new());
        let effects = model.fixed.iter().map(|&(_, node)| std::iter::once((node as u32, 1.0)));
        corrections::for_each_covariance(gaussian, effects, |_, with| {
            fixed_covariance.extend(model.fixed.iter().map(|&(_, node)| with[node]))
        });
        if settings.combinations.correlated {
            corrections::for_each_covariance(gaussian, combinations(), |_, with| {
                between.extend((0..rows.height()).map(|k| rows.dot(k, with)))
            });
        }
        let combination_covariance = settings.combinations.correlated.then_some(between);
        Self { nodes, predictors, combinations: skewness, fixed_covariance, combination_covariance }
    }
}

/// The log posterior of the hyperparameters and its gradient at `theta`, for checks against finite differences.
pub(crate) fn objective(engine: &Engine, spec: &Reader) -> Result<Value> {
    let theta = spec.sized("theta", engine.model.free.len())?.unwrap_or(&[]);
    let mut gaussian = Gaussian::new(engine);
    gaussian.condition(theta);
    let guess = gaussian.first_guess()?;
    let point = gaussian.point(theta, &guess, 1e-8)?;
    Ok(list!("value" => point.value, "gradient" => point.gradient))
}
