//! An intensity that is constant on Voronoi tiles (Byers and Raftery 2002).
//!
//! The tiles have independent gamma rates, or each has one of two. Their rates, or their labels, are integrated out of
//! every move, and drawn only for the record.

use lagom_inference::chains::{Draw, Sampler, Stream, Sweep};
use lagom_model::special::{ln_gamma, logistic_pair, softplus};
use lagom_model::{fail, Reader, Result};

use super::grid::Grid;
use super::parameter::{Parameter, Prior};
use super::tiles::{Cells, Edit, Point, Tiles, Totals};
use super::{array, columns, pick};
use crate::metropolis::{accept, Step};
use crate::random::{gamma, normal, uniform};

pub struct Voronoi {
    cells: Cells,
    grid: Grid,
    /// Generators are uniform on these cells of the grid, which are in order.
    inside: Vec<u32>,
    /// The number of tiles, or its Poisson mean.
    tiles: f64,
    fixed: bool,
    shape: f64,
    rate: f64,
    /// The prior log odds that a tile is high, if there are two levels.
    odds: Option<f64>,
    moves: usize,
    prior_only: bool,
}

pub struct State {
    tiles: Tiles,
    /// The low rate, and what a high tile adds to it.
    levels: [Parameter; 2],
    nudge: Step,
    jiggle: Step,
}

impl State {
    fn rates(&self) -> [f64; 2] {
        self.levels.map(|level| level.value)
    }
}

impl Voronoi {
    pub fn read(spec: &Reader) -> Result<Self> {
        let (grid, [shape, rate], tiles) = (Grid::read(spec)?, array(spec, "gamma")?, spec.scalar("tiles")?);
        let inside = spec.positions("inside", grid.layer())?;
        if inside.is_empty() || shape.min(rate).min(tiles) <= 0.0 || tiles > 1e5 {
            fail!(Argument, "the partition needs cells, tiles and a proper prior.");
        }
        Ok(Self {
            cells: Cells::new(&columns(spec, "cells")?),
            fixed: spec.flag("fixed")?.unwrap_or(false),
            odds: spec.number("odds")?,
            moves: spec.count("moves")?.unwrap_or(1),
            prior_only: spec.flag("prior.only")?.unwrap_or(false),
            grid,
            inside,
            tiles,
            shape,
            rate,
        })
    }

    fn anywhere(&self, rng: &mut Stream) -> Point {
        let cell = self.inside[pick(rng, self.inside.len()).unwrap_or(0)] as usize;
        let at = [cell % self.grid.size[0], cell / self.grid.size[0]];
        [0, 1].map(|k| self.grid.origin[k] + self.grid.step[k] * (at[k] as f64 + uniform(rng)))
    }

    /// `None` outside the window.
    fn displaced(&self, rng: &mut Stream, point: &Point, sd: f64) -> Option<Point> {
        let Grid { origin, step, size } = &self.grid;
        let new = point.map(|value| value + sd * normal(rng));
        let at = [0, 1].map(|k| (new[k] - origin[k]) / step[k]);
        let cell = || (at[0] as usize + size[0] * at[1] as usize) as u32;
        ((0..2).all(|k| (0.0..size[k] as f64).contains(&at[k])) && self.inside.binary_search(&cell()).is_ok())
            .then_some(new)
    }

    fn observed(&self, totals: &Totals) -> Totals {
        if self.prior_only {
            [0.0; 2]
        } else {
            *totals
        }
    }

    /// The posterior log odds that a tile is high.
    fn high(odds: f64, [count, exposure]: Totals, [low, extra]: [f64; 2]) -> f64 {
        odds + count * (extra / low).ln_1p() - extra * exposure
    }

    /// A tile's log marginal likelihood, but for a term that every tile has.
    fn score(&self, totals: &Totals, rates: [f64; 2]) -> f64 {
        let [count, exposure] = self.observed(totals);
        match self.odds {
            None => ln_gamma(self.shape + count) - (self.shape + count) * (self.rate + exposure).ln(),
            Some(odds) => {
                count * rates[0].ln() - rates[0] * exposure + softplus(Self::high(odds, [count, exposure], rates))
            }
        }
    }

    fn total_score(&self, totals: &[Totals], rates: [f64; 2]) -> f64 {
        totals.iter().map(|totals| self.score(totals, rates)).sum()
    }

    /// The log likelihood ratio of an edit. A tile that does not exist counts as empty, which cancels the common term.
    fn gain(&self, state: &mut State, edit: Edit) -> f64 {
        let (rates, tiles) = (state.rates(), &mut state.tiles);
        tiles.try_edit(&self.cells, edit);
        let pairs = tiles.proposed.iter().zip(tiles.totals.iter().chain([&[0.0; 2]]));
        pairs.filter(|(new, old)| new != old).map(|(new, old)| self.score(new, rates) - self.score(old, rates)).sum()
    }

    fn edit(&self, state: &mut State, sweep: &mut Sweep) {
        let count = state.tiles.generators.len();
        let chosen = pick(sweep.rng, count).unwrap_or(0);
        let (name, edit, prior) = match pick(sweep.rng, if self.fixed { 4 } else { 8 }) {
            Some(0) => ("relocate", Some(Edit::Move(chosen, self.anywhere(sweep.rng))), 1.0),
            Some(4 | 5) => ("birth", Some(Edit::Add(self.anywhere(sweep.rng))), self.tiles / (count as f64 + 1.0)),
            Some(6 | 7) => ("death", (count > 1).then_some(Edit::Remove(chosen)), count as f64 / self.tiles),
            _ => {
                // A generator at a sharp edge can move far less than one in a flat region.
                let sd = state.nudge.size * normal(sweep.rng).exp();
                let new = self.displaced(sweep.rng, &state.tiles.generators[chosen], sd);
                ("nudge", new.map(|new| Edit::Move(chosen, new)), 1.0)
            }
        };
        let log_ratio = edit.map_or(f64::NEG_INFINITY, |edit| self.gain(state, edit) + prior.ln());
        let accepted = match name {
            "nudge" => state.nudge.decide(sweep, name, log_ratio),
            _ => sweep.moves.count(name, accept(sweep.rng, log_ratio)),
        };
        if let (true, Some(edit)) = (accepted, edit) {
            state.tiles.commit(&self.cells, edit);
        }
    }

    fn jiggle(&self, state: &mut State, sweep: &mut Sweep) {
        let moved = state.tiles.generators.iter().map(|point| self.displaced(sweep.rng, point, state.jiggle.size));
        let tiles = moved.collect::<Option<_>>().map(|generators| Tiles::new(&self.cells, generators));
        let score = |tiles: &Tiles| self.total_score(&tiles.totals, state.rates());
        let log_ratio = tiles.as_ref().map_or(f64::NEG_INFINITY, |tiles| score(tiles) - score(&state.tiles));
        if let (true, Some(tiles)) = (state.jiggle.decide(sweep, "jiggle", log_ratio), tiles) {
            state.tiles = tiles;
        }
    }
}

impl Sampler for Voronoi {
    type State = State;

    fn start(&self, rng: &mut Stream) -> Result<State> {
        let tiles = Tiles::new(&self.cells, (0..self.tiles.ceil() as usize).map(|_| self.anywhere(rng)).collect());
        let [count, exposure] = [0, 1].map(|k| tiles.totals.iter().map(|totals| totals[k]).sum::<f64>());
        let prior = Prior::Gamma { shape: self.shape, rate: self.rate };
        let mut levels =
            [0.5, 1.0].map(|share| Parameter::new(share * (self.shape + count) / (self.rate + exposure), prior));
        levels.iter_mut().for_each(|level| level.disperse(rng));
        let side = (self.inside.len() as f64 * self.grid.step[0] * self.grid.step[1] / self.tiles).sqrt();
        Ok(State { tiles, levels, nudge: Step::new(0.2 * side, 0.4), jiggle: Step::new(0.01 * side, 0.25) })
    }

    fn sweep(&self, state: &mut State, sweep: &mut Sweep) -> Result<()> {
        (0..self.moves).for_each(|_| self.edit(state, sweep));
        self.jiggle(state, sweep);
        for k in [0, 1, 0, 1].into_iter().filter(|_| self.odds.is_some()) {
            let (old, totals) = (state.rates(), &state.tiles.totals);
            state.levels[k].update(sweep, "levels", |value| {
                let new = if k == 0 { [value, old[1]] } else { [old[0], value] };
                self.total_score(totals, new) - self.total_score(totals, old)
            });
        }
        Ok(())
    }

    fn record(&self, state: &mut State, rng: &mut Stream, draw: &mut Draw) {
        let (rates, mut deviance, mut tiles) = (state.rates(), 0.0, Vec::new());
        for (point, totals) in state.tiles.generators.iter().zip(&state.tiles.totals) {
            let [count, exposure] = self.observed(totals);
            let chance = self.odds.map_or(0.0, |odds| logistic_pair(Self::high(odds, [count, exposure], rates)).0);
            let rate = match self.odds {
                None => gamma(rng, self.shape + count, self.rate + exposure),
                Some(_) => rates[0] + rates[1] * f64::from(uniform(rng) < chance),
            };
            deviance -= 2.0 * (count * rate.ln() - rate * exposure);
            tiles.extend([point[0], point[1], rate, chance]);
        }
        draw.trace("deviance", [deviance]);
        draw.trace("count", [state.tiles.generators.len() as f64]);
        draw.trace("levels", rates);
        draw.store("tiles", tiles);
    }
}
