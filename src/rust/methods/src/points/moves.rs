//! One set of hidden centres, and its births, deaths and shifts.

use lagom_inference::chains::{Stream, Sweep};
use lagom_model::{Reader, Result};

use super::centres::{Centres, State};
use super::grid::Exposure;
use super::kernel::{Kernel, Place};
use super::parameter::{Parameter, Prior};
use super::support::Support;
use super::{array, columns, pick, squared_gap};
use crate::metropolis::{accept, Step};
use crate::random::{gamma, normal, uniform};

/// The share of births that are proposed near an event.
const GUIDED: f64 = 0.5;

/// An intensity that falls below this share of itself is zero but for rounding.
const VANISHED: f64 = 1e-10;

#[derive(Clone)]
pub struct Set {
    disc: bool,
    /// The corners of the box in which centres lie. An axis that the kernel lacks has no width.
    low: Place,
    high: Place,
    /// The Strauss prior: its intensity, its factor for each close pair, and what is close in space and in time.
    intensity: Parameter,
    interaction: f64,
    range: [f64; 2],
    pub weight: Parameter,
    /// In space and in time.
    pub scales: [Option<Parameter>; 2],
    /// The first `known` stay where they are, and are no part of the prior.
    pub centres: Vec<Place>,
    known: usize,
    /// The sum of the kernels in each row, and of their integrals.
    pub sums: Vec<f64>,
    pub mass: f64,
    moves: usize,
    shift: Step,
}

/// What a move would add to a set's sums.
pub struct Change {
    values: Vec<f64>,
    rows: Vec<usize>,
    mass: f64,
}

impl Change {
    pub fn new(rows: usize) -> Self {
        Self { values: vec![0.0; rows], rows: Vec::new(), mass: 0.0 }
    }
}

impl Set {
    pub fn read(spec: &Reader) -> Result<Self> {
        let centres = columns(spec, "known")?;
        Ok(Self {
            disc: spec.flag("disc")?.unwrap_or(false),
            low: array(spec, "low")?,
            high: array(spec, "high")?,
            intensity: Parameter::read(spec, "intensity")?,
            interaction: spec.scalar("interaction")?,
            range: array(spec, "range")?,
            weight: Parameter::read(spec, "weight")?,
            scales: [Parameter::optional(spec, "space")?, Parameter::optional(spec, "time")?],
            known: centres.len(),
            centres,
            sums: Vec::new(),
            mass: 0.0,
            moves: 15,
            shift: Step::new(0.5, 0.35),
        })
    }

    fn kernel(&self) -> Kernel {
        let [space, time] = self.scales.map(|scale| scale.map(|scale| scale.value));
        Kernel { disc: self.disc, space, time }
    }

    fn free(&self) -> usize {
        self.centres.len() - self.known
    }

    fn volume(&self) -> f64 {
        self.low.iter().zip(self.high).map(|(low, high)| high - low).filter(|&width| width > 0.0).product()
    }

    fn contains(&self, place: &Place) -> bool {
        (0..3).all(|k| self.low[k] == self.high[k] || (self.low[k]..=self.high[k]).contains(&place[k]))
    }

    fn parameters(&mut self) -> impl Iterator<Item = &mut Parameter> {
        self.scales.iter_mut().flatten().chain([&mut self.weight])
    }

    /// Their conditional distribution while there are no centres.
    pub fn draw_from_prior(&mut self, rng: &mut Stream) {
        self.parameters().for_each(|parameter| parameter.draw_from_prior(rng));
    }

    /// Without a background, centres must `cover` every event from the start.
    pub fn start(&mut self, model: &Centres, exposure: &Exposure, cover: bool, rng: &mut Stream) {
        self.parameters().for_each(|parameter| parameter.disperse(rng));
        if let (true, Support::Events(events)) = (cover, &model.support) {
            let limit = (self.kernel().space.unwrap_or(0.0) * if self.disc { 0.99 } else { 3.0 }).powi(2);
            for (place, _) in events {
                if !self.centres.iter().rev().any(|centre| squared_gap(centre, place) < limit) {
                    self.centres.push(*place);
                }
            }
        }
        self.rebuild(model, exposure);
    }

    pub fn rebuild(&mut self, model: &Centres, exposure: &Exposure) {
        let (kernel, mut sums) = (self.kernel(), vec![0.0; model.support.rows()]);
        let add = |centre| model.effect(&kernel, centre, exposure, |row, value| sums[row] += value);
        self.mass = self.centres.iter().map(add).sum();
        self.sums = sums;
    }

    /// The number of free centres, the prior's intensity, the weight and the two scales.
    pub fn describe(&self, rng: &mut Stream) -> [f64; 5] {
        let (free, kernel) = (self.free() as f64, self.kernel());
        let intensity = match self.intensity.prior {
            Prior::Gamma { shape, rate } => gamma(rng, shape + free, rate + self.volume()),
            _ => self.intensity.value,
        };
        [free, intensity, self.weight.value, kernel.space.unwrap_or(f64::NAN), kernel.time.unwrap_or(f64::NAN)]
    }

    /// The log of the prior's conditional intensity at `place`, given the centres other than `skipped`.
    fn log_prior(&self, place: &Place, skipped: Option<usize>) -> f64 {
        let others = self.free() - usize::from(skipped.is_some());
        // An unknown intensity is integrated out.
        if let Prior::Gamma { shape, rate } = self.intensity.prior {
            return ((shape + others as f64) / (rate + self.volume())).ln();
        }
        let [space, time] = [0, 1].map(|k| self.scales[k].map_or(0.0, |_| self.range[k].powi(-2)));
        let close = |&k: &usize| {
            let other = &self.centres[k];
            Some(k) != skipped && space * squared_gap(other, place) + time * (other[2] - place[2]).powi(2) <= 1.0
        };
        let pairs = if self.interaction == 1.0 { 0 } else { (self.known..self.centres.len()).filter(close).count() };
        self.intensity.value.ln() + self.interaction.powi(pairs as i32).ln()
    }
}

impl Centres<'_> {
    pub fn move_centres(&self, state: &mut State, k: usize, sweep: &mut Sweep) {
        let set = &mut state.sets[k];
        if sweep.warming.is_some() {
            set.moves = ((15 + 4 * set.free()).min(5000) + 3 * set.moves) / 4;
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

    /// The log likelihood ratio of the pending change.
    fn gain(&self, state: &State, k: usize) -> f64 {
        if self.prior_only {
            return 0.0;
        }
        let (weight, change) = (state.sets[k].weight.value, &state.change);
        let ratio = |&row: &usize| {
            let ratio = 1.0 + weight * change.values[row] / state.totals[row];
            (row, if ratio > VANISHED { ratio } else { 0.0 })
        };
        let cost = self.cost(state.integral + weight * change.mass) - self.cost(state.integral);
        self.log_product(change.rows.iter().map(ratio)) - cost
    }

    fn birth(&self, state: &mut State, k: usize, sweep: &mut Sweep) -> bool {
        let (set, rng) = (&state.sets[k], &mut *sweep.rng);
        let place = match pick(rng, self.guides().len()) {
            Some(event) if uniform(rng) < GUIDED => set.kernel().scatter(rng, self.guides()[event].0),
            _ => std::array::from_fn(|axis| set.low[axis] + uniform(rng) * (set.high[axis] - set.low[axis])),
        };
        let prior = set.log_prior(&place, None) - (set.free() as f64 + 1.0).ln();
        let accepted = set.contains(&place) && prior.is_finite() && {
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
    let share = f64::from(accepted);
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
