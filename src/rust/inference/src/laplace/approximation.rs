//! A whole nested approximation, from the search for the mode to the integral.

use lagom_model::{list, Result, Value};

use super::corrections::for_each_covariance;
use super::gaussian::Gaussian;
use super::integration::{gaussian_log_volume, integrate, Integral, Strategy};
use super::search::{self, survivable, Mode, FLATTEST};
use super::settings::{Settings, Skewness};
use crate::engine::Engine;
use crate::posterior::reported_order;

/// Expectation propagation takes over when the Laplace approximation would misplace a hyperparameter by more than
/// this many posterior standard deviations.
const TOLERATED_BIAS: f64 = 0.2;
/// It also takes over beyond this [`Gaussian::roughness`].
const TOLERATED_ROUGHNESS: f64 = 0.6;

pub(crate) struct Approximation {
    pub mode: Mode,
    /// [`Mode::bias`] before any correction.
    laplace_bias: Vec<f64>,
    pub shape: Shape,
    pub integral: Integral,
    factorisations: usize,
}

/// What is computed at the mode only, and taken to hold at every integration point.
pub(crate) struct Shape {
    /// The skewness of each.
    pub nodes: Vec<f64>,
    pub predictors: Vec<f64>,
    pub combinations: Vec<f64>,
    pub fixed_covariance: Vec<f64>,
    pub combination_covariance: Option<Vec<f64>>,
}

/// The integration points include the next-order term of expectation propagation, so they are centred where it
/// moves the mode. The order after it is put at a quarter of that move, which exceeds the errors seen against MCMC.
fn recentre(gaussian: &mut Gaussian, mode: &mut Mode, movable: bool) -> Result<()> {
    let axes = mode.curvature.axes(FLATTEST);
    let sd = |j: usize| axes.iter().map(|axis| axis[j] * axis[j]).sum::<f64>().sqrt();
    let theta: Vec<f64> =
        mode.point.theta.iter().enumerate().map(|(j, theta)| theta + mode.bias[j].clamp(-3.0, 3.0) * sd(j)).collect();
    if movable {
        mode.point = gaussian.point(&theta, &mode.point.predict(&theta), 0.005)?;
    }
    mode.bias.iter_mut().for_each(|bias| *bias *= 0.25);
    Ok(())
}

impl Approximation {
    pub fn new(engine: &Engine, settings: &Settings) -> Result<Self> {
        let mut workers = vec![Gaussian::new(engine)];
        workers[0].condition(&settings.start);
        let guess = workers[0].first_guess()?;
        let mut mode = search::find(&mut workers, &settings.start, &guess, settings.search)?;
        let laplace_bias = mode.bias.clone();
        let poor =
            laplace_bias.iter().any(|bias| bias.abs() > TOLERATED_BIAS) || workers[0].roughness() > TOLERATED_ROUGHNESS;
        if settings.propagate.unwrap_or(poor && settings.correct_mean) && !engine.model.observations.is_gaussian() {
            let start = workers[0].start_propagation();
            match search::find(&mut workers, &mode.point.theta, &start, settings.search) {
                Ok(found) => {
                    mode = Mode { iterations: mode.iterations + found.iterations, ..found };
                    recentre(&mut workers[0], &mut mode, settings.search)?;
                }
                // The Laplace fit stands, and its bias tells the user to sample instead.
                Err(error) if survivable(&error) && settings.propagate.is_none() => {
                    workers[0].evaluate(&mode.point.theta, &mode.point.mode, 1e-4)?;
                }
                Err(error) => return Err(error),
            }
        }
        let (point, at_mode) = (&mode.point, &workers[0]);
        let (centre, shape) =
            rayon::join(|| at_mode.slice(&point.theta, point.value, settings), || Shape::new(at_mode, settings));
        let integral = integrate(&mut workers, &mode, centre, settings)?;
        Ok(Self {
            mode,
            laplace_bias,
            shape,
            integral,
            factorisations: workers.iter().map(|worker| worker.factorisations).sum(),
        })
    }

    /// The covariance of the hyperparameters' Gaussian approximation.
    pub fn theta_covariance(&self) -> Vec<f64> {
        let (d, axes) = (self.mode.point.theta.len(), self.mode.curvature.axes(FLATTEST));
        (0..d * d).map(|k| axes.iter().map(|axis| axis[k / d] * axis[k % d]).sum()).collect()
    }

    /// The results that both methods take from the approximation.
    pub fn report(&self, engine: &Engine, settings: &Settings) -> Value {
        let (mode, Integral { slices, weights, .. }) = (&self.mode, &self.integral);
        let average = |power: i32| {
            slices
                .iter()
                .zip(weights)
                .map(|(slice, weight)| weight * slice.effective_parameters.powi(power))
                .sum::<f64>()
        };
        let replicates = engine.model.observations.observed.len() as f64 / average(1);
        let nodes = |of: &[f64]| reported_order(&engine.model).iter().map(|&node| of[node]).collect::<Vec<_>>();
        list!(
            "mlik" => vec![self.integral.log_evidence, slices[0].value + gaussian_log_volume(&mode.curvature.axes(FLATTEST))],
            "neffp" => vec![average(1), (average(2) - average(1).powi(2)).max(0.0).sqrt(), replicates],
            "theta" => mode.point.theta.clone(),
            "theta_covariance" => Value::Matrix(mode.point.theta.len(), self.theta_covariance()),
            "x" => nodes(&mode.point.mode.x),
            "warning" => mode.warning.as_deref(),
            "diagnostics" => list!(
                "iterations" => mode.iterations,
                "factorisations" => self.factorisations,
                "gradient" => mode.point.gradient.clone(),
                "distance" => mode.distance,
                "strategy" => match settings.strategy {
                    Strategy::Empirical => "eb",
                    Strategy::Grid { .. } => "grid",
                    Strategy::Composite => "ccd",
                },
                "points" => slices.len(),
                "approximation" => if mode.point.mode.sites.is_some() { "expectation propagation" } else { "Laplace" },
                "bias" => mode.bias.clone(),
                "laplace.bias" => self.laplace_bias.clone(),
                "shape.errors" => self.integral.shape_errors.clone(),
                "system" => engine.describe(),
            ),
        )
    }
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
        for_each_covariance(gaussian, effects, |_, with| {
            fixed_covariance.extend(model.fixed.iter().map(|&(_, node)| with[node]))
        });
        if settings.combinations.correlated {
            for_each_covariance(gaussian, combinations(), |_, with| {
                between.extend((0..rows.height()).map(|k| rows.dot(k, with)))
            });
        }
        let combination_covariance = settings.combinations.correlated.then_some(between);
        Self { nodes, predictors, combinations: skewness, fixed_covariance, combination_covariance }
    }
}
