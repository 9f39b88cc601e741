//! A collapsed Gibbs sampler for nested gamma frailties.
//!
//! With the families' frailties integrated out, the hazards and coefficients take a Hamiltonian move and the families'
//! precision a slice. Then those frailties are drawn, and the communities' are integrated out and drawn in their turn.

use lagom_inference::chains::{Draw, Sampler, Stream, Sweep};
use lagom_linalg::dense::{axpy, dot};
use lagom_linalg::{Cholesky, Matrix};
use lagom_model::{Reader, Result};

use super::gamma::log_transform;
use super::hazard::{Hazards, Piecewise};
use super::Level;
use crate::metropolis::Step;
use crate::random::{gamma, normal, uniform};
use crate::survival::priors::{Normal, Precision, Ridges};
use crate::survival::{column, product};

/// The frailties of one level.
struct Groups {
    level: Level,
    events: Vec<f64>,
    /// How many groups have more than `k` events.
    exceeding: Vec<f64>,
    prior: Precision,
}

impl Groups {
    fn read(spec: &Reader, name: &str, events: &[f64]) -> Result<Option<Self>> {
        let Some(level) = Level::read(spec, name)? else { return Ok(None) };
        let events = level.totals(events.iter().copied());
        let mut exceeding = vec![0.0; events.iter().copied().fold(0.0, f64::max) as usize];
        events.iter().for_each(|&count| exceeding[..count as usize].iter_mut().for_each(|groups| *groups += 1.0));
        Ok(Some(Self { level, events, exceeding, prior: Precision::read(&spec.list(name)?)? }))
    }

    fn log_transform(&self, precision: f64, hazards: &[f64]) -> f64 {
        self.events.iter().zip(hazards).map(|(&events, &hazard)| log_transform(precision, events, hazard)).sum()
    }

    /// Draws the precision with the frailties integrated out, and then the frailties.
    fn update(&self, rng: &mut Stream, precision: &mut f64, hazards: &[f64]) -> Vec<f64> {
        *precision = self.prior.update(rng, *precision, |precision| {
            let rising = self.exceeding.iter().enumerate().map(|(k, groups)| groups * (k as f64 / precision).ln_1p());
            rising.sum::<f64>() + self.log_transform(precision, hazards)
        });
        self.events
            .iter()
            .zip(hazards)
            .map(|(events, hazard)| gamma(rng, *precision + events, *precision + hazard))
            .collect()
    }
}

pub(in crate::survival) struct Gibbs<'a> {
    data: Piecewise<'a>,
    prior: Normal<'a>,
    start: &'a [f64],
    families: Option<Groups>,
    communities: Option<Groups>,
    ridges: Ridges,
    warmup: usize,
}

pub(in crate::survival) struct State {
    theta: Vec<f64>,
    hazards: Hazards,
    /// Families first, here and in the frailties.
    precisions: [f64; 2],
    frailties: [Vec<f64>; 2],
    mass: Cholesky,
    step: Step,
    ridge_steps: Vec<Step>,
}

impl<'a> Gibbs<'a> {
    pub fn read(spec: &Reader<'a>) -> Result<Self> {
        let data = Piecewise::read(spec)?;
        let families = Groups::read(spec, "inner", data.event)?;
        let communities = families.as_ref().map(|own| Groups::read(spec, "outer", &own.events)).transpose()?.flatten();
        Ok(Self {
            prior: Normal::read(spec, data.size())?,
            start: column(spec, "start", data.size())?,
            ridges: Ridges::read(spec, data.size(), communities.as_ref().map_or(0, |own| own.level.size))?,
            warmup: spec.list("mcmc")?.count("warmup")?.unwrap_or(0),
            data,
            families,
            communities,
        })
    }

    /// The frailty of each family's community.
    fn inherited(&self, frailties: &[f64]) -> Vec<f64> {
        match &self.communities {
            Some(communities) => communities.level.index.iter().map(|&k| frailties[k]).collect(),
            None => vec![1.0; self.families.as_ref().map_or(0, |own| own.level.size)],
        }
    }

    /// The log posterior of `theta`, with the families' frailties integrated out.
    fn log_density(&self, theta: &[f64], hazards: &Hazards, precision: f64, inherited: &[f64]) -> f64 {
        let survival = match &self.families {
            Some(own) => {
                own.log_transform(precision, &product(&own.level.totals(hazards.cumulative.iter().copied()), inherited))
            }
            None => -hazards.cumulative.iter().sum::<f64>(),
        };
        self.data.event_sum(theta) + survival + self.prior.log_density(theta.iter().copied())
    }

    fn gradient(&self, theta: &[f64], hazards: &Hazards, precision: f64, inherited: &[f64]) -> Vec<f64> {
        let expected = self.families.as_ref().map_or_else(
            || vec![1.0; hazards.cumulative.len()],
            |own| {
                let mut means = own.level.totals(hazards.cumulative.iter().copied());
                for ((mean, outer), events) in means.iter_mut().zip(inherited).zip(&own.events) {
                    *mean = outer * (precision + events) / (precision + outer * *mean);
                }
                own.level.index.iter().map(|&k| means[k]).collect()
            },
        );
        let mut gradient = self.data.gradient(hazards, &expected);
        gradient.iter_mut().enumerate().for_each(|(k, slope)| *slope += self.prior.slope(k, theta[k]));
        gradient
    }

    /// The factor of minus the Hessian of that log posterior, which is concave.
    fn curvature(&self, theta: &[f64], precision: f64, inherited: &[f64]) -> Result<Cholesky> {
        let (size, x) = (theta.len(), &self.data.x);
        let mut matrix = Matrix::zeros(size, size);
        for j in 0..size {
            let covariate = (j + x.columns()).checked_sub(size);
            let step = 1e-4 / covariate.map_or(1.0, |j| x.column(j).iter().fold(1e-100, |top, x| x.abs().max(top)));
            for side in [-1.0, 1.0] {
                let mut moved = theta.to_vec();
                moved[j] += side * step;
                let gradient = self.gradient(&moved, &self.data.hazards(&moved), precision, inherited);
                axpy(matrix.column_mut(j), -0.5 * side / step, &gradient);
            }
        }
        Ok(matrix.cholesky()?)
    }

    /// Follows about a quarter of an orbit, after which a normal posterior has forgotten its start.
    fn move_parameters(&self, state: &mut State, sweep: &mut Sweep, inherited: &[f64]) {
        let (precision, size) = (state.precisions[0], state.step.size.min(1.0) * (0.8 + 0.4 * uniform(sweep.rng)));
        let force = |theta: &[f64], hazards: &Hazards| {
            let mut gradient = self.gradient(theta, hazards, precision, inherited);
            state.mass.forward(&mut gradient);
            gradient
        };
        let mut momentum: Vec<f64> = state.theta.iter().map(|_| normal(sweep.rng)).collect();
        let before =
            self.log_density(&state.theta, &state.hazards, precision, inherited) - 0.5 * dot(&momentum, &momentum);
        let (mut theta, mut hazards, mut push) =
            (state.theta.clone(), Hazards::default(), force(&state.theta, &state.hazards));
        for _ in 0..((1.6 / size).round() as usize).clamp(1, 16) {
            axpy(&mut momentum, 0.5 * size, &push);
            let mut velocity = momentum.clone();
            state.mass.backward(&mut velocity);
            axpy(&mut theta, size, &velocity);
            hazards = self.data.hazards(&theta);
            push = force(&theta, &hazards);
            axpy(&mut momentum, 0.5 * size, &push);
        }
        let after = self.log_density(&theta, &hazards, precision, inherited) - 0.5 * dot(&momentum, &momentum);
        state.step.size = state.step.size.min(1.0);
        if state.step.decide(sweep, "parameters", if after.is_finite() { after - before } else { f64::NAN }) {
            (state.theta, state.hazards) = (theta, hazards);
        }
    }

    fn move_along_ridge(&self, state: &mut State, sweep: &mut Sweep, communities: &Groups, k: usize) {
        let [precision, xi] = state.precisions;
        let log_density = |theta: &[f64], hazards: &Hazards, frailties: &[f64]| {
            let own = frailties.iter().zip(&communities.events).map(|(b, events)| (xi + events) * b.ln() - xi * b);
            own.sum::<f64>() + self.log_density(theta, hazards, precision, &self.inherited(frailties))
        };
        let (length, mut theta) = (state.ridge_steps[k].propose(sweep.rng), state.theta.clone());
        axpy(&mut theta, length, self.ridges.parameters.column(k));
        let factors: Vec<f64> = self.ridges.frailties.column(k).iter().map(|x| (length * x).exp()).collect();
        let (frailties, hazards) = (product(&state.frailties[1], &factors), self.data.hazards(&theta));
        let ratio =
            log_density(&theta, &hazards, &frailties) - log_density(&state.theta, &state.hazards, &state.frailties[1]);
        if state.ridge_steps[k].decide(sweep, "ridges", ratio) {
            (state.theta, state.hazards, state.frailties[1]) = (theta, hazards, frailties);
        }
    }
}

impl Sampler for Gibbs<'_> {
    type State = State;

    fn start(&self, rng: &mut Stream) -> Result<State> {
        let precisions = [(); 2].map(|()| (1.5 + 0.7 * normal(rng)).exp());
        let frailties =
            [&self.families, &self.communities].map(|own| vec![1.0; own.as_ref().map_or(0, |own| own.level.size)]);
        let mass = self.curvature(self.start, precisions[0], &self.inherited(&frailties[1]))?;
        let mut theta: Vec<f64> = self.start.iter().map(|_| normal(rng)).collect();
        mass.backward(&mut theta);
        // A vague prior would otherwise scatter the start where the likelihood overflows.
        let reach = self.data.log_hazards(&theta).iter().fold(3.0, |top, x| x.abs().max(top));
        theta.iter_mut().zip(self.start).for_each(|(x, start)| *x = start + *x * 3.0 / reach);
        let (hazards, step) = (self.data.hazards(&theta), Step::new(0.5, 0.8));
        Ok(State { theta, hazards, precisions, frailties, mass, step, ridge_steps: self.ridges.steps() })
    }

    fn sweep(&self, state: &mut State, sweep: &mut Sweep) -> Result<()> {
        if let Some(communities) = &self.communities {
            (0..state.ridge_steps.len()).for_each(|k| self.move_along_ridge(state, sweep, communities, k));
        }
        let inherited = self.inherited(&state.frailties[1]);
        if sweep.warming.is_some_and(|iteration| [self.warmup / 8, self.warmup / 2].contains(&iteration)) {
            // The mode without frailties is a more typical point than any one draw.
            if let Ok(mass) = self.curvature(self.start, state.precisions[0], &inherited) {
                state.mass = mass;
            }
        }
        self.move_parameters(state, sweep, &inherited);
        let Some(families) = &self.families else { return Ok(()) };
        let hazards = families.level.totals(state.hazards.cumulative.iter().copied());
        state.frailties[0] = families.update(sweep.rng, &mut state.precisions[0], &product(&hazards, &inherited));
        if let Some(communities) = &self.communities {
            let hazards = communities.level.totals(product(&hazards, &state.frailties[0]));
            state.frailties[1] = communities.update(sweep.rng, &mut state.precisions[1], &hazards);
        }
        Ok(())
    }

    fn record(&self, state: &mut State, _: &mut Stream, draw: &mut Draw) {
        let levels = usize::from(self.families.is_some()) + usize::from(self.communities.is_some());
        let logs = |values: &[f64]| values.iter().map(|x| x.ln()).collect::<Vec<_>>();
        let (inner, outer) = (logs(&state.frailties[0]), logs(&state.frailties[1]));
        let both = product(&state.frailties[0], &self.inherited(&state.frailties[1]));
        let log_both = if levels > 1 { logs(&both) } else { inner.clone() };
        let row = |(k, log_hazard): (usize, f64)| {
            let family = self.families.as_ref().map(|own| own.level.index[k]);
            let (log, frailty) = family.map_or((0.0, 1.0), |family| (log_both[family], both[family]));
            self.data.event[k] * (log_hazard + log) - frailty * state.hazards.cumulative[k]
        };
        draw.trace("parameters", state.theta.iter().copied());
        draw.trace("precision", state.precisions[..levels].iter().copied());
        draw.log_likelihood(self.data.log_hazards(&state.theta).into_iter().enumerate().map(row));
        draw.store("parameters", state.theta.iter().copied());
        draw.store("precision", state.precisions[..levels].iter().copied());
        draw.store("inner", inner);
        draw.store("outer", outer);
    }
}
