//! A Voronoi partition of the areas, and its birth, death and relocation moves with the levels integrated out.
//!
//! The centres are `k` distinct places, with `k` uniform and all sets of one size equally likely. The prior then
//! cancels the proposal of a move of one centre, which leaves the ratio of marginal likelihoods.

use lagom_inference::chains::{Stream, Sweep};
use lagom_linalg::dense::axpy;
use rand::Rng;

use super::space::{Centre, Space, NEARBY};
use crate::metropolis::accept;
use crate::random::uniform;

/// The log marginal likelihood is a function of totals, to which each tile adds according to its own statistics.
pub(super) trait Marginal {
    /// The numbers of a tile's statistics, and of totals.
    fn sizes(&self) -> (usize, usize);

    fn add(&self, statistics: &[f64], sign: f64, totals: &mut [f64]);

    fn log_marginal(&self, totals: &[f64]) -> f64;
}

pub(super) struct Tiling {
    centres: Vec<Centre>,
    taken: Vec<bool>,
    /// For each area, the distance to its centre and that centre's place.
    nearest: Vec<(f64, usize)>,
}

/// The likelihood is brought in gradually over this many iterations of warm-up, so that tiles do not set too early.
const ANNEALING: f64 = 60.0;

#[derive(Default)]
struct Proposal {
    name: &'static str,
    /// The places that lose their centre.
    leaving: Vec<usize>,
    arriving: Vec<Centre>,
    /// Of the prior and the proposal.
    log_ratio: f64,
    /// The areas that would change tile, each with its new distance and place.
    changes: Vec<(usize, (f64, usize))>,
}

impl Tiling {
    pub fn start(space: &Space, rng: &mut Stream) -> Self {
        let mut tiling = Self { centres: Vec::new(), taken: vec![false; space.nearby.len()], nearest: Vec::new() };
        for _ in 0..rng.random_range(1..=space.most.div_ceil(4)) {
            let centre = tiling.vacancy(rng);
            tiling.taken[centre.place] = true;
            tiling.centres.push(centre);
        }
        tiling.nearest = (0..space.areas).map(|area| space.nearest(tiling.centres.iter().copied(), area)).collect();
        tiling
    }

    pub fn count(&self) -> usize {
        self.centres.len()
    }

    /// Each area's tile, from zero to [`Tiling::count`].
    pub fn tiles(&self) -> Vec<usize> {
        let mut tile = vec![0; self.taken.len()];
        self.centres.iter().enumerate().for_each(|(k, centre)| tile[centre.place] = k);
        self.nearest.iter().map(|nearest| tile[nearest.1]).collect()
    }

    /// Each tile's sums of the areas' `statistics`, which have `width` values each.
    pub fn gather(&self, statistics: &[f64], width: usize) -> Vec<f64> {
        let mut sums = vec![0.0; width * self.count()];
        for (tile, own) in self.tiles().into_iter().zip(statistics.chunks_exact(width)) {
            axpy(&mut sums[tile * width..][..width], 1.0, own);
        }
        sums
    }

    /// Some place must be free.
    fn vacancy(&self, rng: &mut Stream) -> Centre {
        loop {
            let place = rng.random_range(0..self.taken.len());
            if !self.taken[place] {
                return Centre { place, rank: uniform(rng) };
            }
        }
    }

    /// Fills in the next move, and returns whether it is possible.
    fn propose(&self, space: &Space, sweep: &mut Sweep, out: &mut Proposal) -> bool {
        let (count, rng) = (self.count(), &mut *sweep.rng);
        let (chosen, vacant) = (self.centres[rng.random_range(0..count)].place, count < self.taken.len());
        out.leaving.clear();
        out.arriving.clear();
        out.log_ratio = 0.0;
        out.name = ["birth", "birth", "death", "death", "move", "shift", "pair", "pair", "group", "group"]
            [rng.random_range(0..10)];
        match out.name {
            "birth" => out.arriving.extend(vacant.then(|| self.vacancy(rng))),
            "death" => out.leaving.push(chosen),
            "group" => self.toggle_group(space, rng, out),
            "move" if vacant => {
                out.leaving.push(chosen);
                out.arriving.push(self.vacancy(rng));
            }
            // An edge stays where it is only if the centres on both sides of it move.
            "pair" => {
                let other = self.centres[rng.random_range(0..count)].place;
                if let (Some(one), Some(two)) = (self.shifted(space, chosen, rng), self.shifted(space, other, rng)) {
                    if other != chosen && one.place != two.place {
                        out.leaving.extend([chosen, other]);
                        out.arriving.extend([one, two]);
                    }
                }
            }
            _ => {
                if let Some(centre) = self.shifted(space, chosen, rng) {
                    out.leaving.push(chosen);
                    out.arriving.push(centre);
                }
            }
        }
        let moves = !(out.leaving.is_empty() && out.arriving.is_empty());
        if moves && (1..=space.most).contains(&(count + out.arriving.len() - out.leaving.len())) {
            self.find_changes(space, out);
            return true;
        }
        sweep.moves.count(out.name, false)
    }

    /// Only places that are among each other's nearest, so that the shift is symmetric.
    fn shifted(&self, space: &Space, from: usize, rng: &mut Stream) -> Option<Centre> {
        let place = *space.nearby[from].get(rng.random_range(0..NEARBY))?;
        (!self.taken[place] && space.nearby[place].contains(&from)).then(|| Centre { place, rank: uniform(rng) })
    }

    /// Switches the centres of a few neighbouring places on or off at once. A sharp edge needs a centre on each side of
    /// it, and neither is accepted alone. The move is its own reverse, which leaves the ratio of priors.
    fn toggle_group(&self, space: &Space, rng: &mut Stream, out: &mut Proposal) {
        let (first, places, mut count) = (rng.random_range(0..self.taken.len()), self.taken.len(), self.count());
        let mut others = [0; 3].map(|_| space.nearby[first].get(rng.random_range(0..NEARBY)).copied());
        others[rng.random_range(1..=3)..].fill(None);
        let distinct = (0..3).filter(|&k| !others[..k].contains(&others[k])).filter_map(|k| others[k]);
        for place in distinct.chain([first]) {
            if self.taken[place] {
                out.leaving.push(place);
                count -= 1;
                out.log_ratio += ((places - count) as f64 / (count + 1) as f64).ln();
            } else {
                out.arriving.push(Centre { place, rank: uniform(rng) });
                out.log_ratio -= ((places - count) as f64 / (count + 1) as f64).ln();
                count += 1;
            }
        }
    }

    fn find_changes(&self, space: &Space, Proposal { leaving, arriving, changes, .. }: &mut Proposal) {
        changes.clear();
        for (area, &own) in self.nearest.iter().enumerate() {
            if leaving.contains(&own.1) {
                let staying = self.centres.iter().filter(|centre| !leaving.contains(&centre.place));
                changes.push((area, space.nearest(staying.chain(&*arriving).copied(), area)));
            } else {
                let new = space.nearest(arriving.iter().copied(), area);
                if new.0 < own.0 {
                    changes.push((area, new));
                }
            }
        }
    }

    /// Makes the move if it is accepted, given its `gain` in log likelihood.
    fn decide(&mut self, proposal: &Proposal, gain: f64, sweep: &mut Sweep) -> bool {
        let power = sweep.warming.map_or(1.0, |iteration| (iteration as f64 / ANNEALING).min(1.0).powi(3));
        if !sweep.moves.count(proposal.name, accept(sweep.rng, power * gain + proposal.log_ratio)) {
            return false;
        }
        proposal.changes.iter().for_each(|&(area, new)| self.nearest[area] = new);
        proposal.leaving.iter().for_each(|&place| self.taken[place] = false);
        self.centres.retain(|centre| self.taken[centre.place]);
        proposal.arriving.iter().for_each(|centre| self.taken[centre.place] = true);
        self.centres.extend(&proposal.arriving);
        true
    }

    /// The place of each tile's centre.
    pub fn places(&self) -> impl Iterator<Item = usize> + '_ {
        self.centres.iter().map(|centre| centre.place)
    }

    /// Moves for when every place has a level, used or not. `gain` is the change in log likelihood as an area goes
    /// from one place's tile to another's.
    pub fn walk_given_levels(&mut self, space: &Space, gain: &dyn Fn(usize, usize, usize) -> f64, sweep: &mut Sweep) {
        let mut proposal = Proposal::default();
        for _ in 0..(8 * space.areas).clamp(20, 1500) {
            if self.propose(space, sweep, &mut proposal) {
                let changes = proposal.changes.iter();
                let total = changes.map(|&(area, (_, to))| gain(area, self.nearest[area].1, to)).sum();
                self.decide(&proposal, total, sweep);
            }
        }
    }

    /// Moves with the levels integrated out, `effort` times for each area, given the areas' `statistics`.
    pub fn walk(
        &mut self,
        space: &Space,
        (marginal, statistics): (&dyn Marginal, &[f64]),
        effort: usize,
        sweep: &mut Sweep,
    ) {
        let (width, size) = marginal.sizes();
        let (mut sums, mut totals) = (vec![0.0; width * self.taken.len()], vec![0.0; size]);
        for (centre, own) in self.centres.iter().zip(self.gather(statistics, width).chunks_exact(width)) {
            sums[centre.place * width..][..width].copy_from_slice(own);
            marginal.add(own, 1.0, &mut totals);
        }
        let (mut current, mut new_totals) = (marginal.log_marginal(&totals), totals.clone());
        let (mut proposal, mut touched, mut new_sums) = (Proposal::default(), Vec::new(), Vec::new());
        for _ in 0..effort * space.areas.clamp(5, 250) {
            if !self.propose(space, sweep, &mut proposal) {
                continue;
            }
            touched.clear();
            new_sums.clear();
            for &(area, (_, to)) in &proposal.changes {
                for (place, sign) in [(self.nearest[area].1, -1.0), (to, 1.0)] {
                    let at = touched.iter().position(|&other| other == place).unwrap_or_else(|| {
                        new_sums.extend_from_slice(&sums[place * width..][..width]);
                        touched.push(place);
                        touched.len() - 1
                    });
                    axpy(&mut new_sums[at * width..][..width], sign, &statistics[area * width..][..width]);
                }
            }
            new_totals.copy_from_slice(&totals);
            for (&place, new) in touched.iter().zip(new_sums.chunks_exact(width)) {
                marginal.add(&sums[place * width..][..width], -1.0, &mut new_totals);
                marginal.add(new, 1.0, &mut new_totals);
            }
            let proposed = marginal.log_marginal(&new_totals);
            if self.decide(&proposal, proposed - current, sweep) {
                for (&place, new) in touched.iter().zip(new_sums.chunks_exact(width)) {
                    sums[place * width..][..width].copy_from_slice(new);
                }
                std::mem::swap(&mut totals, &mut new_totals);
                current = proposed;
            }
        }
    }
}
