//! Expectation propagation, for sparse data whose likelihood is far from quadratic over the posterior's width.
//!
//! The Laplace approximation takes each row's likelihood as a parabola at the mode. Here the parabola, or *site*, is
//! chosen instead so that swapping it for the true likelihood would not move that row's mean or variance. The same
//! factor and selected inverse serve, and the gradient keeps its form, because the result is stationary in the sites.

use lagom_linalg::dense::{axpy, dot};
use lagom_model::quadrature::gauss_hermite;
use lagom_model::{fail, Kind, Result};
use rayon::prelude::*;

use super::gaussian::{Gaussian, Start};
use crate::posterior::{points_for, RUN};

const MOST_SWEEPS: usize = 200;

/// Each row's stand-in log likelihood, `shift * eta - precision * eta^2 / 2`.
#[derive(Clone, Default)]
pub(crate) struct Sites {
    pub precision: Vec<f64>,
    pub shift: Vec<f64>,
}

/// A row's marginal with its true likelihood in the place of its site, in units of the marginal.
#[derive(Clone, Copy, Default)]
pub(crate) struct Tilted {
    pub log_mass: f64,
    mean: f64,
    variance: f64,
    pub skewness: f64,
    pub excess_kurtosis: f64,
}

impl Gaussian<'_> {
    /// The current approximation, as a start for expectation propagation.
    pub fn start_propagation(&self) -> Start {
        Start { sites: Some(self.sites_around(&self.corrected_mean())), ..self.here() }
    }

    /// Rebuilds the approximation of a finished fit at `theta`, from the field's mean there.
    pub fn restore(&mut self, theta: &[f64], mean: &[f64], propagated: bool) -> Result<()> {
        self.evaluate(theta, &Start { x: mean.to_vec(), sites: None }, 1e-3)?;
        if propagated {
            self.evaluate(theta, &self.start_propagation(), 0.01)?;
        }
        Ok(())
    }

    /// The sites that reproduce the current approximation around `mean`.
    pub fn sites_around(&self, mean: &[f64]) -> Sites {
        let (model, mut eta) = (&self.engine.model, vec![0.0; self.variance.len()]);
        model.predictor(mean, &mut eta);
        let mut sites =
            Sites { precision: self.factored.iter().map(|d| d.max(0.0)).collect(), shift: vec![0.0; eta.len()] };
        model.observations.couplings().for_each(|coupling| coupling.positive_curvature(&eta, &mut sites.precision));
        for row in model.observations.rows() {
            sites.shift[row] = self.site_slope(row, eta[row]) + sites.precision[row] * eta[row];
        }
        self.add_coupled_slopes(&eta, &mut sites.shift);
        sites
    }

    /// Factors the precision with these sites and moves from `start` to the mean. The state's `first` is then the
    /// sites' slope, and its log density is the prior's alone.
    pub fn impose(&mut self, start: &[f64], sites: &Sites) -> Result<()> {
        self.state.curvature.copy_from_slice(&sites.precision);
        self.refactor()?;
        let (model, state) = (&self.engine.model, &mut self.state);
        let slopes = |eta: &[f64], first: &mut [f64]| {
            (0..eta.len()).for_each(|row| first[row] = sites.shift[row] - sites.precision[row] * eta[row]);
        };
        model.predictor(start, &mut state.eta);
        slopes(&state.eta, &mut state.first);
        model.prior_gradient(&self.values, &self.pull, start, &mut state.gradient);
        model.design.add_transposed(&state.first, &mut state.gradient);
        state.x.copy_from_slice(&state.gradient);
        self.factor.solve(&mut state.x);
        axpy(&mut state.x, 1.0, start);
        model.predictor(&state.x, &mut state.eta);
        slopes(&state.eta, &mut state.first);
        state.log_density = model.prior_gradient(&self.values, &self.pull, &state.x, &mut state.gradient);
        Ok(())
    }

    /// Updates all sites at once until the moments agree to `tolerance`, in root mean square.
    pub fn propagate(&mut self, start: &[f64], mut sites: Sites, tolerance: f64) -> Result<()> {
        let observations = &self.engine.model.observations;
        let (mut step, mut previous) = (1.0, f64::INFINITY);
        let (concave, mut last) = (observations.is_concave(), None);
        for _ in 0..MOST_SWEEPS {
            match self.impose(start, &sites) {
                Err(error) if error.kind == Kind::Numerical && sites.precision.iter().any(|&d| d < 0.0) => {
                    self.retreat(start, &mut sites, last.as_ref());
                    continue;
                }
                outcome => outcome?,
            }
            last = (!concave).then(|| sites.clone());
            self.invert();
            let rows = (0..self.variance.len()).into_par_iter().with_min_len(4 * RUN);
            self.tilted = rows
                .map(|row| if observations.weight(row) > 0.0 { self.tilt(row) } else { Tilted::default() })
                .collect();
            let gap = |row: usize| self.tilted[row].mean.powi(2) + (self.tilted[row].variance - 1.0).powi(2);
            let mismatch = (observations.rows().map(gap).sum::<f64>() / observations.observed.len() as f64).sqrt();
            if mismatch < tolerance {
                self.state.log_density += self.tilted.iter().map(|tilted| tilted.log_mass).sum::<f64>();
                for row in observations.rows().filter(|&row| self.variance[row] > 0.0) {
                    self.state.third[row] = self.tilted[row].skewness / self.variance[row].powf(1.5);
                }
                self.sites = Some(sites);
                return Ok(());
            }
            if !mismatch.is_finite() {
                break;
            }
            step = if mismatch > 0.9 * previous { f64::max(0.6 * step, 0.1) } else { step };
            previous = mismatch;
            for row in observations.rows().filter(|&row| self.variance[row] > 0.0) {
                let (tilted, v, eta) = (self.tilted[row], self.variance[row], self.state.eta[row]);
                // A row in a heavy tail widens its predictor, and needs a site of negative precision to say so.
                let least = if concave { -sites.precision[row] } else { -0.5 / v };
                let change = (step * (1.0 / tilted.variance - 1.0) / v).max(least);
                sites.precision[row] += change;
                sites.shift[row] += change * eta + step * tilted.mean / (tilted.variance * v.sqrt());
            }
        }
        fail!(Numerical, "Expectation propagation did not converge.")
    }

    /// For sites that leave the precision indefinite: goes half way back to the `last` that did not, or without those
    /// drops the negative precisions and keeps the slopes at `start`.
    fn retreat(&self, start: &[f64], sites: &mut Sites, last: Option<&Sites>) {
        let mut eta = vec![0.0; self.variance.len()];
        self.engine.model.predictor(start, &mut eta);
        for (row, (precision, shift)) in sites.precision.iter_mut().zip(&mut sites.shift).enumerate() {
            (*precision, *shift) = match last {
                Some(last) => (0.5 * (*precision + last.precision[row]), 0.5 * (*shift + last.shift[row])),
                None => (precision.max(0.0), *shift - precision.min(0.0) * eta[row]),
            };
        }
    }

    /// Calls `visit` with each quadrature node of a row's marginal and its weight under the true likelihood. Returns
    /// the log likelihood that the weights are relative to.
    fn tilted_nodes(&self, row: usize, mut visit: impl FnMut(f64, f64)) -> f64 {
        let (eta, sd) = (self.state.eta[row], self.variance[row].sqrt());
        let (slope, leverage) = (self.state.first[row] * sd, self.factored[row] * sd * sd);
        let centre = self.likelihood.kernel(row, eta);
        let form = self.engine.model.observations.likelihood(row).form();
        let points = if form.located && !form.concave { 25 } else { points_for(sd).max(9) };
        for &(z, weight) in gauss_hermite(points) {
            let residual = self.likelihood.kernel(row, eta + sd * z) - centre - z * (slope - 0.5 * leverage * z);
            visit(z, weight * residual.exp());
        }
        centre
    }

    fn tilt(&self, row: usize) -> Tilted {
        let mut sums = [0.0; 5];
        let centre = self.tilted_nodes(row, |z, weight| {
            sums.iter_mut().fold(weight, |term, sum| {
                *sum += term;
                term * z
            });
        });
        let [_, m, second, third, fourth] = sums.map(|sum| sum / sums[0]);
        let variance = (second - m * m).max(0.01);
        Tilted {
            log_mass: centre + sums[0].ln(),
            mean: m,
            variance,
            skewness: (third - m * (3.0 * second - 2.0 * m * m)) / variance.powf(1.5),
            excess_kurtosis: (fourth - m * (4.0 * third - m * (6.0 * second - 3.0 * m * m))) / (variance * variance)
                - 3.0,
        }
    }

    /// The tilted mean of the derivative of a row's log likelihood in hyperparameter `j`.
    pub fn tilted_hyper_slope(&self, row: usize, j: usize) -> f64 {
        let (eta, sd) = (self.state.eta[row], self.variance[row].sqrt());
        let (mut weights, mut slopes) = (Vec::new(), Vec::new());
        self.tilted_nodes(row, |z, weight| {
            weights.push(weight);
            slopes.push(self.likelihood.hyper_slopes(row, j, eta + sd * z)[0]);
        });
        dot(&weights, &slopes) / weights.iter().sum::<f64>()
    }
}
