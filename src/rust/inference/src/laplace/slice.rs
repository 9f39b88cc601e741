//! The posterior at one integration point.

use lagom_linalg::dense::dot;
use lagom_model::Result;

use super::corrections::for_each_covariance;
use super::gaussian::{Gaussian, Start};
use super::search::survivable;
use super::Settings;
use crate::posterior::Moments;

/// The drift of the curvature that is tolerated at an integration point. Variances are off by less than half of it.
const SLACK: f64 = 0.01;

pub(crate) struct Slice {
    pub theta: Vec<f64>,
    /// `ln p(theta, y)`.
    pub value: f64,
    pub mode: Start,
    pub nodes: Moments,
    pub predictors: Moments,
    pub combinations: Moments,
    /// Each predictor without its own row's data, if cross-validation is wanted.
    pub cavities: Moments,
    /// That of the fixed effects, if the selected inverse holds it.
    pub fixed_covariance: Option<Vec<f64>>,
    pub effective_parameters: f64,
}

impl Gaussian<'_> {
    /// `None` where the hyperparameters are too extreme to compute with.
    pub fn slice_at(&mut self, theta: &[f64], start: &Start, settings: &Settings) -> Result<Option<Slice>> {
        match self.evaluate(theta, start, SLACK) {
            Ok(value) => Ok(Some(self.slice(theta, value, settings))),
            Err(error) if survivable(&error) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Summarises the current approximation.
    pub fn slice(&self, theta: &[f64], value: f64, settings: &Settings) -> Slice {
        let model = &self.engine.model;
        let mean = if settings.correct_mean { self.corrected_mean() } else { self.state.x.clone() };
        let mut eta = vec![0.0; self.variance.len()];
        model.predictor(&mean, &mut eta);
        Slice {
            theta: theta.to_vec(),
            value: value + if self.sites.is_some() { self.propagation_remainder() } else { 0.0 },
            mode: self.here(),
            combinations: self.combinations(&mean, settings),
            cavities: if settings.criteria.cpo { self.cavities(&eta) } else { Moments::default() },
            nodes: Moments::from_variances(mean, self.node_variances()),
            predictors: Moments::from_variances(eta, &self.variance),
            fixed_covariance: self.fixed_covariance(),
            effective_parameters: dot(&self.factored, &self.variance),
        }
    }

    fn fixed_covariance(&self) -> Option<Vec<f64>> {
        let nodes = || self.engine.model.fixed.iter().map(|&(_, node)| node as u32);
        nodes().flat_map(|i| nodes().map(move |j| self.factor.covariance(i, j))).collect()
    }

    /// A short combination's variance is usually in the selected inverse; the others take a solve.
    fn combinations(&self, mean: &[f64], settings: &Settings) -> Moments {
        let (rows, constants) = (&settings.combinations.rows, &settings.combinations.constants);
        let looked_up = |k: usize| {
            (rows.columns(k).len() <= 40).then(|| self.factor.row_covariance(rows.row(k), rows.row(k))).flatten()
        };
        let known: Vec<Option<f64>> = (0..rows.height()).map(looked_up).collect();
        let mut solved = Vec::new();
        let missing = (0..rows.height()).filter(|&k| known[k].is_none()).map(|k| rows.row(k));
        for_each_covariance(self, missing, |weights, covariance| solved.push(dot(weights, covariance)));
        let mut solved = solved.into_iter();
        let variances: Vec<f64> = known.into_iter().filter_map(|known| known.or_else(|| solved.next())).collect();
        Moments::from_variances((0..rows.height()).map(|k| constants[k] + rows.dot(k, mean)).collect(), &variances)
    }

    /// Takes each row's curvature out of its predictor's precision. Stein's identity then gives the mean.
    fn cavities(&self, eta: &[f64]) -> Moments {
        let (mut mean, mut variances) = (eta.to_vec(), self.variance.clone());
        for row in self.engine.model.observations.rows() {
            let v = self.variance[row];
            variances[row] = v / (1.0 - v * self.factored[row]).max(1e-12);
            mean[row] -= variances[row] * self.site_slope(row, eta[row]);
        }
        Moments::from_variances(mean, &variances)
    }
}
