//! A Voronoi partition of the areas, and its birth, death and relocation moves with the levels integrated out.
//!
//! The centres are `k` distinct places, with `k` uniform and all sets of one size equally likely. The prior then
//! cancels the proposal of every move, which leaves the ratio of marginal likelihoods.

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

    /// The name of a move, and unless it is impossible the centre that leaves and the one that arrives.
    fn propose(&self, space: &Space, rng: &mut Stream) -> (&'static str, Option<usize>, Option<Centre>) {
        let (count, chosen) = (self.count(), rng.random_range(0..self.count()));
        let (name, arriving) = match rng.random_range(0..6) {
            0 | 1 => return ("birth", None, (count < space.most).then(|| self.vacancy(rng))),
            2 | 3 => return ("death", (count > 1).then_some(chosen), None),
            4 => ("move", (count < self.taken.len()).then(|| self.vacancy(rng))),
            _ => {
                // Only places that are among each other's nearest, so that the shift is symmetric.
                let from = self.centres[chosen].place;
                let to = space.nearby[from].get(rng.random_range(0..NEARBY)).copied();
                let to = to.filter(|&to| !self.taken[to] && space.nearby[to].contains(&from));
                ("shift", to.map(|place| Centre { place, rank: uniform(rng) }))
            }
        };
        (name, arriving.and(Some(chosen)), arriving)
    }

    /// The areas that would change tile, each with its new centre.
    fn changes(
        &self,
        space: &Space,
        leaving: Option<usize>,
        arriving: Option<Centre>,
        out: &mut Vec<(usize, (f64, usize))>,
    ) {
        let gone = leaving.map_or(usize::MAX, |k| self.centres[k].place);
        out.clear();
        for (area, &own) in self.nearest.iter().enumerate() {
            if own.1 == gone {
                let others = self.centres.iter().copied().filter(|centre| centre.place != gone);
                out.push((area, space.nearest(others.chain(arriving), area)));
            } else if let Some(new) = arriving.map(|centre| space.distance(centre, area)).filter(|new| new.0 < own.0) {
                out.push((area, new));
            }
        }
    }

    /// The place of each tile's centre.
    pub fn places(&self) -> impl Iterator<Item = usize> + '_ {
        self.centres.iter().map(|centre| centre.place)
    }

    /// Moves for when every place has a level, used or not. `gain` is the change in log likelihood as an area goes
    /// from one place's tile to another's.
    pub fn walk_given_levels(&mut self, space: &Space, gain: &dyn Fn(usize, usize, usize) -> f64, sweep: &mut Sweep) {
        let mut changes = Vec::new();
        for _ in 0..(8 * space.areas).clamp(20, 1500) {
            let (_, leaving, arriving) = self.propose(space, sweep.rng);
            if leaving.is_some() || arriving.is_some() {
                self.changes(space, leaving, arriving, &mut changes);
                let total = changes.iter().map(|&(area, (_, to))| gain(area, self.nearest[area].1, to)).sum();
                if sweep.moves.count("given levels", accept(sweep.rng, total)) {
                    changes.iter().for_each(|&(area, new)| self.nearest[area] = new);
                    self.replace(leaving, arriving);
                }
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
        let (mut changes, mut touched, mut new_sums) = (Vec::new(), Vec::new(), Vec::new());
        for _ in 0..effort * space.areas.clamp(5, 250) {
            let (name, leaving, arriving) = self.propose(space, sweep.rng);
            if leaving.is_none() && arriving.is_none() {
                sweep.moves.count(name, false);
                continue;
            }
            self.changes(space, leaving, arriving, &mut changes);
            touched.clear();
            new_sums.clear();
            for &(area, (_, to)) in &changes {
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
            if sweep.moves.count(name, accept(sweep.rng, proposed - current)) {
                for (&place, new) in touched.iter().zip(new_sums.chunks_exact(width)) {
                    sums[place * width..][..width].copy_from_slice(new);
                }
                std::mem::swap(&mut totals, &mut new_totals);
                current = proposed;
                changes.iter().for_each(|&(area, new)| self.nearest[area] = new);
                self.replace(leaving, arriving);
            }
        }
    }

    fn replace(&mut self, leaving: Option<usize>, arriving: Option<Centre>) {
        if let Some(k) = leaving {
            self.taken[self.centres.swap_remove(k).place] = false;
        }
        if let Some(centre) = arriving {
            self.taken[centre.place] = true;
            self.centres.push(centre);
        }
    }
}
