//! One set of hidden centres, with its kernel and its Strauss prior.

use lagom_inference::chains::Stream;
use lagom_model::{Reader, Result};

use super::centres::Centres;
use super::grid::Exposure;
use super::kernel::{Kernel, Place};
use super::parameter::{Parameter, Prior};
use super::support::Support;
use super::{array, columns, squared_gap};
use crate::metropolis::Step;
use crate::random::{gamma, uniform};

/// Up to this many centres, half of the births share the set's weight among them. Else a second centre could never
/// join one that had grown to fit the data alone.
const FEW: usize = 10;

#[derive(Clone)]
pub struct Set {
    disc: bool,
    /// The corners of the box in which centres lie. An axis that the kernel lacks has no width.
    pub low: Place,
    pub high: Place,
    /// The Strauss prior: its intensity, its factor for each close pair, and what is close in space and in time.
    intensity: Parameter,
    interaction: f64,
    range: [f64; 2],
    pub weight: Parameter,
    /// In space and in time.
    pub scales: [Option<Parameter>; 2],
    /// The first `known` stay where they are, and are no part of the prior.
    pub centres: Vec<Place>,
    pub known: usize,
    /// The sum of the kernels in each row, and of their integrals.
    pub sums: Vec<f64>,
    pub mass: f64,
    pub moves: usize,
    pub shift: Step,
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

    pub fn kernel(&self) -> Kernel {
        let [space, time] = self.scales.map(|scale| scale.map(|scale| scale.value));
        Kernel { disc: self.disc, space, time }
    }

    pub fn free(&self) -> usize {
        self.centres.len() - self.known
    }

    pub fn volume(&self) -> f64 {
        self.low.iter().zip(self.high).map(|(low, high)| high - low).filter(|&width| width > 0.0).product()
    }

    pub fn contains(&self, place: &Place) -> bool {
        (0..3).all(|k| self.low[k] == self.high[k] || (self.low[k]..=self.high[k]).contains(&place[k]))
    }

    /// The factor by which a birth among `others` multiplies the weight, and its reverse divides it.
    pub fn sharing(&self, rng: &mut Stream, others: usize) -> f64 {
        let shares = self.weight.prior != Prior::Fixed && (1..=FEW).contains(&others) && uniform(rng) < 0.5;
        if shares {
            others as f64 / (others as f64 + 1.0)
        } else {
            1.0
        }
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
    pub fn log_prior(&self, place: &Place, skipped: Option<usize>) -> f64 {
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
