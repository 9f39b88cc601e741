//! The comparison models on areas: no process, or a straight line for each area with independent or CAR coefficients.

use lagom_inference::chains::{Draw, Sampler, Stream, Sweep};
use lagom_linalg::dense::dot;
use lagom_linalg::{Cholesky, Matrix};
use lagom_model::{Reader, Result};

use super::panel::{report, Panel};
use crate::metropolis::{slice, Step};
use crate::random::{canonical_normal, normal};

pub(super) struct Lines<'a> {
    panel: Panel<'a>,
    /// How many of the log variances of the levels and slopes, and the logit of `alpha`, the model has.
    hypers: usize,
    /// For each area, the cross products of its observed rows of `(x, 1, time, y)`.
    products: Vec<Matrix>,
}

pub(super) struct State {
    noise: Vec<f64>,
    theta: [f64; 3],
    /// The fixed effects, the levels and the slopes.
    effects: Vec<f64>,
    steps: [Step; 3],
}

impl<'a> Lines<'a> {
    pub fn read(spec: &Reader<'a>) -> Result<Self> {
        let panel = Panel::read(spec)?;
        let (times, p) = (panel.times, panel.x.columns());
        let product = |area: usize| {
            let y = panel.y.column(area);
            let rows = Matrix::from_fn(times.len(), p + 3, |t, j| match j.checked_sub(p) {
                _ if y[t].is_nan() => 0.0,
                None => panel.x[(t + area * times.len(), j)],
                Some(k) => [1.0, times[t], y[t]][k],
            });
            rows.transposed_times(&rows)
        };
        let products = (0..panel.map.areas()).map(product).collect();
        Ok(Self { hypers: spec.count("hypers")?.unwrap_or(0).min(3), products, panel })
    }

    fn size(&self) -> usize {
        self.panel.x.columns() + if self.hypers > 0 { 2 * self.panel.map.areas() } else { 0 }
    }

    /// Where an area's columns of `(x, 1, time)` lie among the effects.
    fn places(&self, area: usize) -> Vec<usize> {
        let p = self.panel.x.columns();
        (0..p).chain([p + area, p + self.panel.map.areas() + area]).filter(|&k| k < self.size()).collect()
    }

    /// The effects' precision from their standard normal priors and the data, and its product with their mean.
    fn evidence(&self, noise: &[f64]) -> (Matrix, Vec<f64>) {
        let (size, p) = (self.size(), self.panel.x.columns());
        let (mut precision, mut pull) =
            (Matrix::from_fn(size, size, |i, j| f64::from(i == j && i < p)), vec![0.0; size]);
        for (area, product) in self.products.iter().enumerate() {
            let (places, weight) = (self.places(area), (-noise[area % noise.len()]).exp());
            for (a, &i) in places.iter().enumerate() {
                pull[i] += weight * product[(a, p + 2)];
                places.iter().enumerate().for_each(|(b, &j)| precision[(j, i)] += weight * product[(b, a)]);
            }
        }
        (precision, pull)
    }

    /// The log posterior with the effects integrated out, and the factor of their precision.
    fn marginal(&self, theta: [f64; 3], (precision, pull): &(Matrix, Vec<f64>)) -> Result<(f64, Cholesky)> {
        let (panel, mut precision, mut log_density) = (&self.panel, precision.clone(), 0.0);
        if self.hypers > 0 {
            let n = panel.map.areas();
            let alpha = panel.alpha.value(theta[2]);
            let structure = if self.hypers == 3 { panel.map.precision(alpha, |_| 1.0) } else { Matrix::identity(n) };
            for (k, &log) in theta[..2].iter().enumerate() {
                let (start, weight) = (panel.x.columns() + k * n, (-log).exp());
                for j in 0..n {
                    let column = &mut precision.column_mut(start + j)[start..start + n];
                    lagom_linalg::dense::axpy(column, weight, structure.column(j));
                }
                log_density += panel.sigma2.ln(&[log]) - 0.5 * n as f64 * log;
            }
            log_density += structure.cholesky()?.log_determinant() + panel.alpha.ln(theta[2]);
        }
        let (factor, mut white) = (precision.cholesky()?, pull.clone());
        factor.forward(&mut white);
        Ok((log_density + 0.5 * (dot(&white, &white) - factor.log_determinant()), factor))
    }

    fn update_noise(&self, state: &mut State, rng: &mut Stream) {
        let (p, mut sums) = (self.panel.x.columns(), vec![[0.0; 2]; state.noise.len()]);
        for (area, product) in self.products.iter().enumerate() {
            let mut weights: Vec<f64> = self.places(area).into_iter().map(|k| state.effects[k]).collect();
            weights.resize(p + 2, 0.0);
            weights.push(-1.0);
            let sum = &mut sums[area % state.noise.len()];
            *sum = [sum[0] + product[(p, p)], sum[1] + dot(&weights, &product.apply(&weights)).max(0.0)];
        }
        for (k, [count, squares]) in sums.into_iter().enumerate() {
            state.noise[k] = slice(rng, state.noise[k], 1.0, |log| {
                state.noise[k] = log;
                self.panel.tau2.ln(&state.noise) - 0.5 * (count * log + squares * (-log).exp())
            });
        }
    }
}

impl Sampler for Lines<'_> {
    type State = State;

    fn start(&self, rng: &mut Stream) -> Result<State> {
        let mut near = || self.panel.typical.ln() + 0.5 * normal(rng);
        let (noise, theta) = (vec![near(); self.panel.noises], [near(), near(), 1.0]);
        Ok(State { noise, theta, effects: Vec::new(), steps: [Step::new(0.5, 0.44); 3] })
    }

    fn sweep(&self, state: &mut State, sweep: &mut Sweep) -> Result<()> {
        let evidence = self.evidence(&state.noise);
        let mut current = self.marginal(state.theta, &evidence)?;
        for (k, name) in ["levels", "slopes", "alpha"].into_iter().enumerate().take(self.hypers) {
            let mut theta = state.theta;
            theta[k] += state.steps[k].propose(sweep.rng);
            let proposed = self.marginal(theta, &evidence).ok();
            let log_ratio = proposed.as_ref().map_or(f64::NAN, |proposed| proposed.0 - current.0);
            if let (true, Some(proposed)) = (state.steps[k].decide(sweep, name, log_ratio), proposed) {
                (state.theta, current) = (theta, proposed);
            }
        }
        state.effects = canonical_normal(sweep.rng, &current.1, evidence.1);
        self.update_noise(state, sweep.rng);
        Ok(())
    }

    fn record(&self, state: &mut State, _: &mut Stream, draw: &mut Draw) {
        let ((beta, lines), [levels, slopes, alpha]) = (state.effects.split_at(self.panel.x.columns()), state.theta);
        report(draw, "beta", beta.iter().copied());
        report(
            draw,
            "hyper",
            [levels.exp(), slopes.exp(), self.panel.alpha.value(alpha)].into_iter().take(self.hypers),
        );
        report(draw, "tau2", state.noise.iter().map(|log| log.exp()));
        draw.store("states", lines.iter().copied());
    }
}
