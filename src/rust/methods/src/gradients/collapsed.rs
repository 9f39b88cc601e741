//! The moves of the areal model that integrate the whole field out.
//!
//! In the eigenbasis of `diag(tau) S^-1 diag(tau)` the areas' series are independent, so each needs one Kalman filter.
//! Scaling all the variances, or changing `phi`, keeps that basis; only `alpha` needs a new one.

use lagom_inference::chains::{Stream, Sweep};
use lagom_linalg::Matrix;
use lagom_model::{fail, Result};

use super::areal::{mean, Areal, Parameters, State};
use super::eigen::eigen;
use super::series::{Filter, Gap};
use crate::metropolis::Step;
use crate::random::canonical_normal;

/// Whether each of a sweep's proposals moves `alpha`.
const ROUND: [bool; 6] = [false, false, false, true, false, false];

/// A random walk on the shared parameters, which learns their covariance in warm-up.
pub(super) struct Walk {
    centre: [f64; 4],
    covariance: Matrix,
    root: Matrix,
    steps: [Step; 2],
}

fn shared(theta: &Parameters) -> [f64; 4] {
    [theta.alpha, theta.phi, mean(&theta.signal), mean(&theta.noise)]
}

impl Walk {
    pub fn new(theta: &Parameters) -> Self {
        let diagonal = |value: f64| Matrix::from_fn(4, 4, |i, j| value * f64::from(i == j));
        let steps = [Step::new(1.0, 0.3), Step::new(2.0, 0.44)];
        Self { centre: shared(theta), covariance: diagonal(0.01), root: diagonal(0.1), steps }
    }

    fn learn(&mut self, theta: &Parameters, iteration: usize) {
        let (weight, now) = (3.0 / (iteration as f64 + 20.0), shared(theta));
        let gap: [f64; 4] = std::array::from_fn(|k| now[k] - self.centre[k]);
        (0..4).for_each(|k| self.centre[k] += weight * gap[k]);
        let blend = |i: usize, j: usize| (1.0 - weight) * (self.covariance[(i, j)] + weight * gap[i] * gap[j]);
        self.covariance = Matrix::symmetric(4, blend);
        // Early correlations are those of the drift from the start, and would confine the moves to its line.
        let trust = 1.0 / (1.0 + (80.0 / iteration as f64).powi(2));
        let shrunk = Matrix::symmetric(4, |i, j| self.covariance[(i, j)] * if i == j { 1.0 } else { trust });
        if let Ok(factor) = shrunk.cholesky() {
            self.root = factor.lower().clone();
        }
    }

    /// Moves `alpha` with the others following their regression on it, or else the others given `alpha`.
    fn propose(&self, theta: &Parameters, alpha: bool, rng: &mut Stream) -> Parameters {
        let step = &self.steps[usize::from(alpha)];
        let shift = self.root.apply(&[0, 1, 2, 3].map(|k| if (k == 0) == alpha { step.propose(rng) } else { 0.0 }));
        let moved = |logs: &[f64], by: f64| logs.iter().map(|log| log + by).collect();
        Parameters {
            alpha: theta.alpha + shift[0],
            phi: theta.phi + shift[1],
            signal: moved(&theta.signal, shift[2]),
            noise: moved(&theta.noise, shift[3]),
            gamma2: theta.gamma2,
        }
    }
}

/// The eigenbasis, for variances relative to the first area's.
struct Basis {
    variances: Vec<f64>,
    /// A table of times by areas, times this, is the independent series; `back` is its inverse, transposed.
    forth: Matrix,
    back: Matrix,
    /// The series of the responses less their trend.
    residuals: Matrix,
}

impl Basis {
    fn filters<'a>(&'a self, theta: &Parameters, gaps: &'a [Gap]) -> impl Iterator<Item = Filter<'a>> {
        let (signal, noise) = (theta.signal[0].exp(), theta.noise[0].exp());
        self.variances.iter().map(move |variance| Filter::new(gaps, signal * variance, noise, |_| true))
    }
}

impl Areal<'_> {
    fn basis(&self, theta: &Parameters, residuals: &Matrix) -> Option<Basis> {
        let n = self.panel.map.areas();
        let noise: Vec<f64> = (0..n).map(|i| (0.5 * (theta.noise_of(i) - theta.noise[0])).exp()).collect();
        let ratios: Vec<f64> = (0..n).map(|i| noise[i] * (0.5 * (theta.signal[0] - theta.signal[i])).exp()).collect();
        let (values, vectors) = eigen(self.panel.map.precision(self.panel.alpha.value(theta.alpha), |i| ratios[i]))?;
        let forth = Matrix::from_fn(n, n, |i, k| vectors[(i, k)] / noise[i]);
        values.iter().all(|&value| value > 0.0).then(|| Basis {
            variances: values.iter().map(|value| 1.0 / value).collect(),
            back: Matrix::from_fn(n, n, |i, k| vectors[(i, k)] * noise[i]),
            residuals: residuals.times(&forth),
            forth,
        })
    }

    fn log_posterior(&self, theta: &Parameters, basis: &Basis) -> f64 {
        let gaps = Gap::before(self.panel.times, self.phi.value(theta.phi));
        let each =
            basis.filters(theta, &gaps).enumerate().map(|(k, own)| own.log_likelihood(basis.residuals.column(k)));
        each.sum::<f64>() + self.log_prior(theta)
    }

    pub fn update_shared(&self, state: &mut State, trend: &[f64], sweep: &mut Sweep) -> Result<()> {
        let mut residuals = state.y.clone();
        lagom_linalg::dense::axpy(residuals.values_mut(), -1.0, trend);
        let Some(mut basis) = self.basis(&state.theta, &residuals) else {
            fail!(Numerical, "the areas' variances differ by more than can be computed. Set `priors$tau2`.")
        };
        let mut current = self.log_posterior(&state.theta, &basis);
        for alpha in ROUND {
            let theta = state.walk.propose(&state.theta, alpha, sweep.rng);
            let new = if alpha { self.basis(&theta, &residuals) } else { None };
            let used = if alpha { new.as_ref() } else { Some(&basis) };
            let proposed = used.map_or(f64::NAN, |basis| self.log_posterior(&theta, basis));
            let name = if alpha { "alpha" } else { "phi and variances" };
            if state.walk.steps[usize::from(alpha)].decide(sweep, name, proposed - current) {
                (state.theta, current, basis) = (theta, proposed, new.unwrap_or(basis));
            }
        }
        if let Some(iteration) = sweep.warming {
            state.walk.learn(&state.theta, iteration);
        }
        self.draw_effects(state, &basis, sweep.rng)
    }

    /// The fixed effects with the field integrated out, and then the field.
    fn draw_effects(&self, state: &mut State, basis: &Basis, rng: &mut Stream) -> Result<()> {
        let (x, times, areas) = (&self.panel.x, self.panel.times.len(), self.panel.map.areas());
        let gaps = Gap::before(self.panel.times, self.phi.value(state.theta.phi));
        let filters: Vec<Filter> = basis.filters(&state.theta, &gaps).collect();
        let rotate = |cells: &[f64]| Matrix::new(times, areas, cells.to_vec()).times(&basis.forth);
        let whiten = |series: &Matrix, out: &mut [f64]| {
            out.chunks_mut(times).enumerate().for_each(|(k, out)| filters[k].whiten(series.column(k), out));
        };
        let (mut design, mut response) = (Matrix::zeros(x.rows(), x.columns()), vec![0.0; x.rows()]);
        (0..x.columns()).for_each(|j| whiten(&rotate(x.column(j)), design.column_mut(j)));
        let mut series = rotate(state.y.values());
        whiten(&series, &mut response);
        let mut precision = design.transposed_times(&design);
        precision.add_scaled(1.0, &Matrix::identity(x.columns()));
        state.beta = canonical_normal(rng, &precision.cholesky()?, design.apply_transposed(&response));
        series.add_scaled(-1.0, &rotate(&x.apply(&state.beta)));
        let paths: Vec<_> = filters.iter().enumerate().map(|(k, filter)| filter.draw(series.column(k), rng)).collect();
        state.field =
            [0, 1].map(|part| Matrix::from_fn(times, areas, |t, k| paths[k][t][part]).times_transposed(&basis.back));
        Ok(())
    }
}
