//! Clusters about hidden centres: Cox cluster processes, and the space-time model of Clark and Lawson (2002).
//!
//! The intensity is `exposure * exp(z'b) * (background + sum over sets of weight * sum over centres of kernel)`, and
//! each set of centres has a Strauss prior. The likelihood is Poisson, or conditional on the number of events.

use lagom_inference::chains::{Draw, Sampler, Stream, Sweep};
use lagom_linalg::dense::dot;
use lagom_model::{fail, Reader, Result};

use super::grid::{Exposure, Grid};
use super::kernel::{Kernel, Place};
use super::moves::Change;
use super::parameter::Parameter;
use super::set::Set;
use super::support::Support;
use crate::metropolis::Step;
use crate::random::gamma;

/// The first sweeps place centres at the starting parameters, which would otherwise drift to their priors.
const SETTLING: usize = 10;

/// The names under which each set's centres are stored.
const STORES: [&str; 3] = ["centres1", "centres2", "centres3"];

pub struct Centres<'a> {
    pub support: Support,
    /// Events have one; counts have an exposure for each row.
    grid: Option<Grid>,
    exposure: &'a [f64],
    /// The covariates of each value of the exposure, end to end.
    design: &'a [f64],
    /// Each covariate's sum over the events.
    sums: &'a [f64],
    effect_precision: f64,
    counts: Vec<f64>,
    events: f64,
    conditional: bool,
    /// How often a sweep alternates between the centres and the parameters.
    rounds: usize,
    /// The likelihood is switched off.
    pub prior_only: bool,
    background: Parameter,
    sets: Vec<Set>,
}

pub struct State {
    background: Parameter,
    effects: Vec<f64>,
    steps: Vec<Step>,
    pub exposure: Exposure,
    pub sets: Vec<Set>,
    /// The bracket of the intensity, in each row.
    pub totals: Vec<f64>,
    /// Of the intensity.
    pub integral: f64,
    pub change: Change,
}

impl<'a> Centres<'a> {
    pub fn read(spec: &Reader<'a>) -> Result<Self> {
        let support = Support::read(spec)?;
        let grid = matches!(support, Support::Events(_)).then(|| Grid::read(spec)).transpose()?;
        let cells = grid.as_ref().map_or(support.rows(), |grid| grid.layer() * grid.size[2]);
        let (exposure, sums) = (spec.required("exposure")?, spec.numbers("sums")?.unwrap_or(&[]));
        let design = spec.numbers("design")?.unwrap_or(&[]);
        let sets = spec.lists("sets")?.iter().map(Set::read).collect::<Result<Vec<_>>>()?;
        if exposure.len() != cells || design.len() != cells * sums.len() || sets.len() > STORES.len() {
            fail!(Argument, "the exposure, the covariates and the sets of centres do not match.");
        }
        let counts = spec.sized("counts", support.rows())?.map_or_else(|| vec![1.0; support.rows()], <[f64]>::to_vec);
        Ok(Self {
            events: counts.iter().sum(),
            effect_precision: spec.number("precision")?.unwrap_or(0.0),
            conditional: spec.flag("conditional")?.unwrap_or(false),
            rounds: spec.count("rounds")?.unwrap_or(1),
            prior_only: spec.flag("prior.only")?.unwrap_or(false),
            background: Parameter::read(spec, "background")?,
            support,
            grid,
            exposure,
            design,
            sums,
            counts,
            sets,
        })
    }

    /// Visits the rows that a centre reaches, and returns its kernel's integral against the exposure.
    pub fn effect(
        &self,
        kernel: &Kernel,
        centre: &Place,
        exposure: &Exposure,
        mut visit: impl FnMut(usize, f64),
    ) -> f64 {
        if let Some(grid) = &self.grid {
            self.support.visit(kernel, centre, visit);
            return grid.integral(kernel, centre, exposure);
        }
        let mut mass = 0.0;
        self.support.visit(kernel, centre, |row, value| {
            mass += value * exposure.joint[row];
            visit(row, value);
        });
        mass
    }

    /// The sum of each row's count times the log of its value. Most counts are 0 or 1, and need no logarithm.
    pub fn log_product(&self, values: impl Iterator<Item = (usize, f64)>) -> f64 {
        let (mut sum, mut product) = (0.0, 1.0_f64);
        for (row, value) in values {
            let count = self.counts[row];
            if count == 1.0 {
                product *= value;
                if !(1e-100..1e100).contains(&product) {
                    (sum, product) = (sum + product.ln(), 1.0);
                }
            } else if count > 0.0 {
                sum += count * value.ln();
            }
        }
        sum + product.ln()
    }

    /// What the log likelihood loses to the intensity's integral.
    pub fn cost(&self, integral: f64) -> f64 {
        if self.conditional {
            self.events * integral.ln()
        } else {
            integral
        }
    }

    fn expose(&self, effects: &[f64]) -> Exposure {
        let mut joint = self.exposure.to_vec();
        for (value, covariates) in joint.iter_mut().zip(self.design.chunks_exact(effects.len().max(1))) {
            if *value > 0.0 {
                *value *= dot(covariates, effects).exp();
            }
        }
        match &self.grid {
            Some(grid) => grid.exposure(joint),
            None => Exposure::of_rows(joint),
        }
    }

    /// Brings the totals and the integral up to date, and returns the log likelihood but for a constant.
    fn evaluate(&self, state: &mut State) -> f64 {
        state.totals.fill(state.background.value);
        state.integral = state.background.value * state.exposure.total;
        for set in &state.sets {
            let weight = set.weight.value;
            state.totals.iter_mut().zip(&set.sums).for_each(|(total, sum)| *total += weight * sum.max(0.0));
            state.integral += weight * set.mass;
        }
        if self.prior_only {
            return 0.0;
        }
        self.log_product(state.totals.iter().copied().enumerate()) + dot(self.sums, &state.effects)
            - self.cost(state.integral)
    }

    /// Updates the parameter that `find` gives, and the log likelihood `level`. A scale belongs to the set `reshaped`.
    fn update(
        &self,
        (state, level): (&mut State, &mut f64),
        sweep: &mut Sweep,
        name: &'static str,
        reshaped: Option<usize>,
        find: &dyn Fn(&mut State) -> Option<&mut Parameter>,
    ) {
        let Some(mut parameter) = find(state).copied() else { return };
        let (mut before, mut proposed) = (None, *level);
        let accepted = parameter.update(sweep, name, |value| {
            find(state).into_iter().for_each(|own| own.value = value);
            if let Some(k) = reshaped {
                before = Some((k, state.sets[k].clone()));
                state.sets[k].rebuild(self, &state.exposure);
            }
            proposed = self.evaluate(state);
            proposed - *level
        });
        if accepted {
            *level = proposed;
        } else if let Some((k, set)) = before {
            state.sets[k] = set;
        }
        find(state).into_iter().for_each(|own| *own = parameter);
    }

    fn update_effect(&self, state: &mut State, level: &mut f64, sweep: &mut Sweep, j: usize) {
        let (old, sets) = (state.effects[j], state.sets.clone());
        state.effects[j] += state.steps[j].propose(sweep.rng);
        let exposure = std::mem::replace(&mut state.exposure, self.expose(&state.effects));
        state.sets.iter_mut().for_each(|set| set.rebuild(self, &state.exposure));
        let proposed = self.evaluate(state);
        let prior = 0.5 * self.effect_precision * (old * old - state.effects[j].powi(2));
        if state.steps[j].decide(sweep, "effects", proposed - *level + prior) {
            *level = proposed;
        } else {
            (state.effects[j], state.sets, state.exposure) = (old, sets, exposure);
        }
    }

    fn update_parameters(&self, state: &mut State, sweep: &mut Sweep) {
        let level = &mut self.evaluate(state);
        for round in 0..2 {
            self.update((state, level), sweep, "background", None, &|state| Some(&mut state.background));
            for k in 0..state.sets.len() {
                if state.sets[k].centres.is_empty() {
                    state.sets[k].draw_from_prior(sweep.rng);
                    continue;
                }
                self.update((state, level), sweep, "weight", None, &|state| Some(&mut state.sets[k].weight));
                let axis = if state.sets[k].scales[round].is_some() { round } else { 1 - round };
                self.update((state, level), sweep, "scale", Some(k), &|state| state.sets[k].scales[axis].as_mut());
            }
        }
        (0..state.effects.len()).for_each(|j| self.update_effect(state, level, sweep, j));
    }
}

impl Sampler for Centres<'_> {
    type State = State;

    fn start(&self, rng: &mut Stream) -> Result<State> {
        let (rows, effects) = (self.support.rows(), vec![0.0; self.sums.len()]);
        let (mut background, mut sets, exposure) = (self.background, self.sets.clone(), self.expose(&effects));
        background.disperse(rng);
        sets.iter_mut().for_each(|set| set.start(self, &exposure, background.value == 0.0, rng));
        let steps = vec![Step::new(2.0 / (1.0 + self.events).sqrt(), 0.4); effects.len()];
        let (totals, change) = (vec![0.0; rows], Change::new(rows));
        Ok(State { background, effects, steps, exposure, sets, totals, integral: 0.0, change })
    }

    fn sweep(&self, state: &mut State, sweep: &mut Sweep) -> Result<()> {
        for _ in 0..self.rounds {
            self.evaluate(state);
            (0..state.sets.len()).for_each(|k| self.move_centres(state, k, sweep));
            if sweep.warming.is_none_or(|iteration| iteration > SETTLING) {
                self.update_parameters(state, sweep);
            }
        }
        Ok(())
    }

    fn record(&self, state: &mut State, rng: &mut Stream, draw: &mut Draw) {
        draw.trace("deviance", [-2.0 * self.evaluate(state)]);
        // The factor that conditioning removed, under a prior that is flat on its log.
        let level = if self.conditional { gamma(rng, self.events, state.integral) } else { 1.0 };
        let mut parameters = vec![level, state.background.value];
        parameters.extend(state.sets.iter().flat_map(|set| set.describe(rng)).chain(state.effects.iter().copied()));
        draw.trace("parameters", parameters.iter().copied());
        draw.store("parameters", parameters);
        for (name, set) in STORES.into_iter().zip(&state.sets) {
            draw.store(name, set.centres.iter().flatten().copied());
        }
    }
}
