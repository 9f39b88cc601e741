//! The sampler of a CAR field that is smooth in time, with one scale or one for each area.
//!
//! A sweep first visits each area, moving its variances with its own series integrated out. It then moves the shared
//! parameters with the whole field integrated out, and draws the field.

use lagom_inference::chains::{Draw, Sampler, Stream, Sweep};
use lagom_linalg::Matrix;
use lagom_model::{Reader, Result};

use super::collapsed::Walk;
use super::panel::{report, Panel};
use super::priors::{Bounded, Variance};
use super::series::{Filter, Gap};
use crate::metropolis::Step;
use crate::random::{gamma, normal};

pub(super) struct Areal<'a> {
    pub panel: Panel<'a>,
    pub phi: Bounded,
    /// The prior of the variance of the areas' log scales, if they differ.
    gamma2: Option<Variance>,
}

#[derive(Clone)]
pub(super) struct Parameters {
    /// Log variances, of the noise and of each area's process.
    pub noise: Vec<f64>,
    pub signal: Vec<f64>,
    pub gamma2: f64,
    /// Logits.
    pub phi: f64,
    pub alpha: f64,
}

impl Parameters {
    pub fn noise_of(&self, area: usize) -> f64 {
        self.noise[area % self.noise.len()]
    }
}

pub(super) struct State {
    pub theta: Parameters,
    pub beta: Vec<f64>,
    /// The responses with their gaps filled in.
    pub y: Matrix,
    /// The values and the slopes over `phi`, in the shape of `y`.
    pub field: [Matrix; 2],
    pub walk: Walk,
    steps: Vec<[Step; 2]>,
}

pub(super) fn mean(x: &[f64]) -> f64 {
    x.iter().sum::<f64>() / x.len() as f64
}

/// The sum of squares of the log standard deviations about their mean.
fn spread(signal: &[f64]) -> f64 {
    let centre = mean(signal);
    signal.iter().map(|log| 0.25 * (log - centre).powi(2)).sum()
}

impl<'a> Areal<'a> {
    pub fn read(spec: &Reader<'a>) -> Result<Self> {
        let priors = spec.list("priors")?;
        let gamma2 = priors.get("gamma2").map(|_| Variance::read(&priors, "gamma2")).transpose()?;
        Ok(Self { panel: Panel::read(spec)?, phi: Bounded::uniform(&priors, "phi")?, gamma2 })
    }

    pub fn log_prior(&self, theta: &Parameters) -> f64 {
        let panel = &self.panel;
        panel.tau2.ln(&theta.noise) + panel.sigma2.ln(&[mean(&theta.signal)])
            - 0.5 * spread(&theta.signal) / theta.gamma2
            + self.phi.ln(theta.phi)
            + panel.alpha.ln(theta.alpha)
    }

    /// The mean of an area's states given its neighbours', in units of its own scale.
    fn borrowed(&self, state: &State, area: usize) -> [Vec<f64>; 2] {
        let neighbours = &self.panel.map.0[area];
        let share = self.panel.alpha.value(state.theta.alpha) / neighbours.len() as f64;
        state.field.each_ref().map(|part| {
            let mut sum = vec![0.0; part.rows()];
            for &k in neighbours {
                lagom_linalg::dense::axpy(&mut sum, share * (-0.5 * state.theta.signal[k]).exp(), part.column(k));
            }
            sum
        })
    }

    fn update_area(&self, state: &mut State, area: usize, gaps: &[Gap], trend: &[f64], sweep: &mut Sweep) {
        let (borrowed, y) = (self.borrowed(state, area), self.panel.y.column(area));
        let assess = |theta: &Parameters| {
            let scale = (0.5 * theta.signal[area]).exp();
            let signal = scale * scale / self.panel.map.0[area].len() as f64;
            let filter = Filter::new(gaps, signal, theta.noise_of(area).exp(), |t| !y[t].is_nan());
            let left = |t: usize| if y[t].is_nan() { 0.0 } else { y[t] - trend[t] - scale * borrowed[0][t] };
            let left: Vec<f64> = (0..y.len()).map(left).collect();
            (filter.log_likelihood(&left) + self.log_prior(theta), filter, left)
        };
        let mut current = assess(&state.theta);
        let moves = [("area noise", self.panel.noises > 1), ("area scale", self.gamma2.is_some())];
        for (k, (name, _)) in moves.into_iter().enumerate().filter(|(_, (_, free))| *free) {
            let (mut theta, step) = (state.theta.clone(), &mut state.steps[area][k]);
            (if k == 0 { &mut theta.noise } else { &mut theta.signal })[area] += step.propose(sweep.rng);
            let proposed = assess(&theta);
            if step.decide(sweep, name, proposed.0 - current.0) {
                (state.theta, current) = (theta, proposed);
            }
        }
        let [scale, noise] = [state.theta.signal[area], state.theta.noise_of(area)].map(|log| (0.5 * log).exp());
        for (t, own) in current.1.draw(&current.2, sweep.rng).into_iter().enumerate() {
            (0..2).for_each(|k| state.field[k][(t, area)] = own[k] + scale * borrowed[k][t]);
            if y[t].is_nan() {
                state.y[(t, area)] = trend[t] + state.field[0][(t, area)] + noise * normal(sweep.rng);
            }
        }
    }
}

impl Sampler for Areal<'_> {
    type State = State;

    fn start(&self, rng: &mut Stream) -> Result<State> {
        let (panel, areas) = (&self.panel, self.panel.map.areas());
        let theta = Parameters {
            noise: vec![(0.2 * panel.typical).ln() + 0.5 * normal(rng); panel.noises],
            signal: vec![panel.typical.ln() + 0.5 * normal(rng); areas],
            gamma2: 0.3,
            phi: self.phi.middle() + 0.5 * normal(rng),
            alpha: 1.0 + normal(rng),
        };
        Ok(State {
            walk: Walk::new(&theta),
            theta,
            beta: vec![0.0; panel.x.columns()],
            y: panel.y.clone(),
            field: [(); 2].map(|()| Matrix::zeros(panel.times.len(), areas)),
            steps: vec![[Step::new(0.6, 0.44); 2]; areas],
        })
    }

    fn sweep(&self, state: &mut State, sweep: &mut Sweep) -> Result<()> {
        let (gaps, trend) =
            (Gap::before(self.panel.times, self.phi.value(state.theta.phi)), self.panel.x.apply(&state.beta));
        for (area, trend) in trend.chunks(gaps.len()).enumerate() {
            self.update_area(state, area, &gaps, trend, sweep);
        }
        if let Some(prior) = self.gamma2 {
            let (free, squares) = (self.panel.map.areas() as f64 - 1.0, spread(&state.theta.signal));
            state.theta.gamma2 = 1.0 / gamma(sweep.rng, prior.shape + 0.5 * free, prior.scale + 0.5 * squares);
        }
        self.update_shared(state, &trend, sweep)
    }

    fn record(&self, state: &mut State, _: &mut Stream, draw: &mut Draw) {
        let (theta, phi) = (&state.theta, self.phi.value(state.theta.phi));
        let shared = [mean(&theta.signal).exp(), phi, self.panel.alpha.value(theta.alpha)];
        report(draw, "beta", state.beta.iter().copied());
        report(draw, "hyper", shared.into_iter().chain(self.gamma2.map(|_| theta.gamma2)));
        report(draw, "tau2", theta.noise.iter().map(|log| log.exp()));
        report(draw, "sigma", theta.signal.iter().map(|log| (0.5 * log).exp()));
        let (field, areas) = (&state.field, self.panel.map.areas());
        let at = |t: usize, k: usize| (0..areas).map(move |i| field[k][(t, i)] * [1.0, phi][k]);
        draw.store("states", (0..self.panel.times.len()).flat_map(|t| at(t, 0).chain(at(t, 1))));
    }
}
