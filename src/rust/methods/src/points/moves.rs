//! The births, deaths and shifts of hidden centres.

use lagom_inference::chains::Sweep;

use super::centres::{Centres, State};
use super::kernel::Place;
use super::pick;
use super::support::Support;
use crate::metropolis::accept;
use crate::random::{normal, uniform};

/// The share of births that are proposed near an event.
const GUIDED: f64 = 0.5;

/// An intensity that falls below this share of itself is zero but for rounding.
const VANISHED: f64 = 1e-10;

/// What a move would add to a set's sums.
pub struct Change {
    values: Vec<f64>,
    rows: Vec<usize>,
    mass: f64,
    /// What it would multiply the weight by.
    factor: f64,
}

impl Change {
    pub fn new(rows: usize) -> Self {
        Self { values: vec![0.0; rows], rows: Vec::new(), mass: 0.0, factor: 1.0 }
    }

    /// What the intensity gains, per unit of the old weight, where the set has `old` and the centres' change is `new`.
    fn added(&self, old: f64, new: f64) -> f64 {
        (self.factor - 1.0) * old + self.factor * new
    }
}

impl Centres<'_> {
    pub fn move_centres(&self, state: &mut State, k: usize, sweep: &mut Sweep) {
        let set = &mut state.sets[k];
        if sweep.warming.is_some() {
            set.moves = ((15 + 2 * set.free()).min(5000) + 3 * set.moves) / 4;
        }
        for _ in 0..set.moves {
            let accepted = match pick(sweep.rng, 3) {
                Some(0) => self.birth(state, k, sweep),
                Some(1) => self.death(state, k, sweep),
                _ => self.shift(state, k, sweep),
            };
            settle(state, k, accepted);
        }
    }

    fn guides(&self) -> &[(Place, usize)] {
        match &self.support {
            Support::Events(events) => events,
            Support::Counts { .. } => &[],
        }
    }

    /// Adds a centre to the pending change, or with a negative `sign` takes it away. Returns the log density with which
    /// a birth would propose it.
    fn stage(&self, state: &mut State, k: usize, centre: &Place, sign: f64) -> f64 {
        let (set, change, mut near) = (&state.sets[k], &mut state.change, 0.0);
        let mass = self.effect(&set.kernel(), centre, &state.exposure, |row, value| {
            if change.values[row] == 0.0 {
                change.rows.push(row);
            }
            change.values[row] += sign * value;
            near += value;
        });
        change.mass += sign * mass;
        match self.guides().len() {
            0 => -set.volume().ln(),
            count => ((1.0 - GUIDED) / set.volume() + GUIDED * near / count as f64).ln(),
        }
    }

    /// The log likelihood ratio of the pending change, with the prior ratio of the weight.
    fn gain(&self, state: &State, k: usize) -> f64 {
        let (set, change) = (&state.sets[k], &state.change);
        let (weight, prior) = (set.weight.value, set.weight.log_prior_ratio(change.factor));
        if self.prior_only {
            return prior;
        }
        let ratio = |row: usize| {
            let ratio = 1.0 + weight * change.added(set.sums[row], change.values[row]) / state.totals[row];
            (row, if ratio > VANISHED { ratio } else { 0.0 })
        };
        let cost = self.cost(state.integral + weight * change.added(set.mass, change.mass)) - self.cost(state.integral);
        if change.factor == 1.0 {
            prior - cost + self.log_product(change.rows.iter().copied().map(ratio))
        } else {
            prior - cost + self.log_product((0..set.sums.len()).map(ratio))
        }
    }

    fn birth(&self, state: &mut State, k: usize, sweep: &mut Sweep) -> bool {
        let (set, rng) = (&state.sets[k], &mut *sweep.rng);
        let place = match pick(rng, self.guides().len()) {
            Some(event) if uniform(rng) < GUIDED => set.kernel().scatter(rng, self.guides()[event].0),
            _ => std::array::from_fn(|axis| set.low[axis] + uniform(rng) * (set.high[axis] - set.low[axis])),
        };
        let prior = set.log_prior(&place, None) - (set.free() as f64 + 1.0).ln();
        let accepted = set.contains(&place) && prior.is_finite() && {
            state.change.factor = set.sharing(rng, set.centres.len());
            let proposal = self.stage(state, k, &place, 1.0);
            accept(rng, self.gain(state, k) + prior - proposal)
        };
        if accepted {
            state.sets[k].centres.push(place);
        }
        sweep.moves.count("birth", accepted)
    }

    fn death(&self, state: &mut State, k: usize, sweep: &mut Sweep) -> bool {
        let set = &state.sets[k];
        let Some(chosen) = pick(sweep.rng, set.free()).map(|chosen| set.known + chosen) else { return false };
        let place = set.centres[chosen];
        let prior = set.log_prior(&place, Some(chosen)) - (set.free() as f64).ln();
        state.change.factor = set.sharing(sweep.rng, set.centres.len() - 1).recip();
        let proposal = self.stage(state, k, &place, -1.0);
        let accepted = accept(sweep.rng, self.gain(state, k) - prior + proposal);
        if accepted {
            state.sets[k].centres.swap_remove(chosen);
        }
        sweep.moves.count("death", accepted)
    }

    fn shift(&self, state: &mut State, k: usize, sweep: &mut Sweep) -> bool {
        let set = &state.sets[k];
        let Some(chosen) = pick(sweep.rng, set.free()).map(|chosen| set.known + chosen) else { return false };
        let (old, kernel, stretch) = (set.centres[chosen], set.kernel(), (0.7 * normal(sweep.rng)).exp());
        let scales = [kernel.space, kernel.space, kernel.time].map(|scale| stretch * scale.unwrap_or(0.0));
        let new: Place = std::array::from_fn(|axis| old[axis] + scales[axis] * set.shift.propose(sweep.rng));
        let mut log_ratio = f64::NEG_INFINITY;
        if set.contains(&new) {
            log_ratio = set.log_prior(&new, Some(chosen)) - set.log_prior(&old, Some(chosen));
            self.stage(state, k, &old, -1.0);
            self.stage(state, k, &new, 1.0);
            log_ratio += self.gain(state, k);
        }
        let accepted = state.sets[k].shift.decide(sweep, "shift", log_ratio);
        if accepted {
            state.sets[k].centres[chosen] = new;
        }
        accepted
    }
}

/// Makes or drops the pending change.
fn settle(state: &mut State, k: usize, accepted: bool) {
    let (set, change) = (&mut state.sets[k], &mut state.change);
    let (share, factor) = (f64::from(accepted), std::mem::replace(&mut change.factor, 1.0));
    if accepted && factor != 1.0 {
        let more = set.weight.value * (factor - 1.0);
        state.totals.iter_mut().zip(&set.sums).for_each(|(total, sum)| *total += more * sum);
        state.integral += more * set.mass;
        set.weight.value *= factor;
    }
    for row in change.rows.drain(..) {
        let value = share * std::mem::take(&mut change.values[row]);
        set.sums[row] += value;
        state.totals[row] += set.weight.value * value;
    }
    let mass = share * std::mem::take(&mut change.mass);
    set.mass += mass;
    state.integral += set.weight.value * mass;
    if accepted && set.centres.is_empty() {
        set.sums.fill(0.0);
        set.mass = 0.0;
    }
}
