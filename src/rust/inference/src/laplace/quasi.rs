//! Penalised quasi-likelihood (Breslow and Clayton 1993): the hyperparameters by REML on the working response.
//!
//! The working response and its weights at the field's mode are Gaussian sites, so one analysis of the precision serves
//! both halves of the alternation. The hyperparameters' priors are not read.

use lagom_linalg::dense::dot;
use lagom_model::{fail, list, Reader, Result, Value};

use super::curvature::Curvature;
use super::gaussian::{Gaussian, Start};
use super::search::{starting_values, survivable};
use super::Sites;
use crate::engine::Engine;

const MOST_ROUNDS: usize = 100;
/// A hyperparameter whose slope and information are both below this has reached the end of its range: towards a
/// variance of zero, both equal the log likelihood that is left to gain.
const FLAT: f64 = 1e-4;
/// The step of the differences behind the information.
const STEP: f64 = 0.01;

/// The linear mixed model of the working response.
struct Working {
    anchor: Vec<f64>,
    sites: Sites,
}

impl Working {
    fn at_mode(gaussian: &Gaussian) -> Self {
        let state = &gaussian.state;
        let shift = state.first.iter().zip(&state.curvature).zip(&state.eta).map(|((g, w), eta)| g + w * eta).collect();
        Self { anchor: state.x.clone(), sites: Sites { precision: state.curvature.clone(), shift } }
    }

    /// The restricted log likelihood, up to a constant.
    fn value(&self, gaussian: &mut Gaussian, theta: &[f64]) -> Result<f64> {
        gaussian.condition(theta);
        gaussian.impose(&self.anchor, &self.sites)?;
        let state = &gaussian.state;
        let fit = 0.5 * (dot(&self.sites.shift, &state.eta) + dot(&state.first, &state.eta));
        let normaliser = gaussian.engine.model.log_normaliser(&gaussian.theta);
        Ok(fit + state.log_density + normaliser - 0.5 * gaussian.factor.log_determinant())
    }

    /// The restricted log likelihood and its gradient.
    fn score(&self, gaussian: &mut Gaussian, theta: &[f64]) -> Result<(f64, Vec<f64>)> {
        let (value, mut unused) = (self.value(gaussian, theta)?, vec![0.0; self.anchor.len()]);
        gaussian.invert();
        let score: Vec<f64> = gaussian.engine.model.free.iter().map(|&j| gaussian.partial(j, &mut unused).0).collect();
        if !(value + score.iter().sum::<f64>()).is_finite() {
            fail!(
                Numerical,
                "The restricted likelihood is not finite at the hyperparameters {theta:.3?}. Set `initial`."
            );
        }
        Ok((value, score))
    }

    /// Minus the Hessian: by forward differences from `centre`, or else by central ones.
    fn information(&self, gaussian: &mut Gaussian, theta: &[f64], centre: Option<&[f64]>) -> Result<Vec<Vec<f64>>> {
        let mut rows = Vec::new();
        for j in 0..theta.len() {
            let mut moved = |by: f64| {
                let mut theta = theta.to_vec();
                theta[j] += by;
                self.score(gaussian, &theta).map(|(_, score)| score)
            };
            let (low, span) = match centre {
                Some(centre) => (centre.to_vec(), STEP),
                None => (moved(-STEP)?, 2.0 * STEP),
            };
            rows.push(low.iter().zip(moved(STEP)?).map(|(low, high)| (low - high) / span).collect::<Vec<_>>());
        }
        Ok((0..rows.len()).map(|j| (0..rows.len()).map(|k| 0.5 * (rows[j][k] + rows[k][j])).collect()).collect())
    }

    /// The longest halving of `step` that does not lower the value.
    fn advance(&self, gaussian: &mut Gaussian, theta: &[f64], value: f64, step: &[(usize, f64)]) -> Result<Vec<f64>> {
        for halvings in 0..20 {
            let mut trial = theta.to_vec();
            step.iter().for_each(|&(j, by)| trial[j] += by * 0.5f64.powi(halvings));
            match self.value(gaussian, &trial) {
                Ok(found) if found > value - 1e-6 - 1e-12 * value.abs() => return Ok(trial),
                Err(error) if !survivable(&error) => return Err(error),
                _ => {}
            }
        }
        Ok(theta.to_vec())
    }
}

pub(crate) fn estimate(engine: &Engine, spec: &Reader) -> Result<Value> {
    let (model, mut gaussian) = (&engine.model, Gaussian::new(engine));
    if model.observations.hyper_count() > 0 {
        fail!(Unsupported, "Penalised quasi-likelihood needs a family without hyperparameters.");
    }
    let mut theta = spec.sized("theta", model.free.len())?.map_or_else(|| starting_values(model), <[f64]>::to_vec);
    gaussian.condition(&theta);
    let (mut start, mut round) = (gaussian.first_guess()?, 0);
    loop {
        round += 1;
        gaussian.condition(&theta);
        gaussian.find_mode(&start.x, 1e-4)?;
        let working = Working::at_mode(&gaussian);
        let (value, score) = working.score(&mut gaussian, &theta)?;
        let information = working.information(&mut gaussian, &theta, Some(&score))?;
        // Where a flat stretch is convex, the maximum lies back inside the range.
        let at_end = |j: usize| score[j].abs() < FLAT && (-0.01 * FLAT..FLAT).contains(&information[j][j]);
        let moving: Vec<usize> = (0..theta.len()).filter(|&j| !at_end(j)).collect();
        let among = |row: &[f64]| moving.iter().map(|&j| row[j]).collect::<Vec<_>>();
        let curvature = Curvature { matrix: moving.iter().map(|&j| among(&information[j])).collect() };
        let step = curvature.step(&among(&score), 2.0);
        let gain = dot(&step, &among(&score));
        engine.monitor.report(format!("round {round}: hyperparameters {theta:.3?}"));
        if gain < 1e-8 || round == MOST_ROUNDS {
            let information = working.information(&mut gaussian, &theta, None)?;
            let natural = model.free_hypers().zip(&theta).map(|(hyper, &theta)| hyper.transform.apply(theta));
            let (natural, derivative): (Vec<f64>, Vec<f64>) = natural.unzip();
            return Ok(list!(
                "labels" => Value::Text(model.free_hypers().map(|hyper| hyper.label.clone()).collect()),
                "natural" => natural,
                "derivative" => derivative,
                "information" => information.concat(),
                "boundary" => (0..theta.len()).map(|j| f64::from(at_end(j))).collect::<Vec<_>>(),
                "theta" => theta.clone(),
                "score" => score.clone(),
                "distance" => gain.sqrt(),
                "rounds" => round,
                "factorisations" => gaussian.factorisations,
            ));
        }
        theta = working.advance(&mut gaussian, &theta, value, &moving.iter().copied().zip(step).collect::<Vec<_>>())?;
        start = Start { x: working.anchor, sites: None };
    }
}
