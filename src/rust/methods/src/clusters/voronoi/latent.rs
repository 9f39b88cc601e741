//! Moves of the latent predictor of counts. Where the counts say little, `eta` pins everything that is updated given
//! it, so each of those also moves with `eta` in tow.

use lagom_inference::chains::{Stream, Sweep};

use super::regression::{Regression, State};
use crate::metropolis::{accept, slice};
use crate::random::normal;

impl Regression {
    /// Moves the partition while each row keeps its residual. A place without a centre takes its level from the prior.
    pub fn move_tiles_with_latent(&self, state: &mut State, sweep: &mut Sweep) {
        let (rows, spread) = (&self.rows, state.sd * self.variance.sqrt());
        let mut levels: Vec<f64> = self.space.nearby.iter().map(|_| spread * normal(sweep.rng)).collect();
        state.tiling.places().zip(&state.levels).for_each(|(place, &level)| levels[place] = level);
        let (mut members, tiles) = (vec![Vec::new(); rows.areas], state.tiling.tiles());
        for (row, (&area, eta)) in rows.area.iter().zip(&mut state.eta).enumerate() {
            members[area].push(row);
            *eta -= state.levels[tiles[area]];
        }
        let kernel = |row: usize, place: usize| rows.kernel(row, self.offset + state.eta[row] + levels[place]);
        let gain = |area: usize, from, to| members[area].iter().map(|&row| kernel(row, to) - kernel(row, from)).sum();
        state.tiling.walk_given_levels(&self.space, &gain, sweep);
        state.levels = state.tiling.places().map(|place| levels[place]).collect();
        let tiles = state.tiling.tiles();
        rows.area.iter().zip(&mut state.eta).for_each(|(&area, eta)| *eta += state.levels[tiles[area]]);
    }

    /// Moves `eta` given its means, and then together with each of them and with `s`, for when `s` is small.
    pub fn update_latent(&self, state: &mut State, rng: &mut Stream) {
        let (rows, tiles) = (&self.rows, state.tiling.tiles());
        let (kernel, precision) = (|row: usize, eta: f64| rows.kernel(row, self.offset + eta), state.sd.powi(-2));
        for (row, mean) in self.means(state, &tiles).into_iter().enumerate() {
            let (width, eta) = (3.0 / (precision + rows.y[row]).sqrt(), &mut state.eta[row]);
            *eta = if self.weights[row] > 0.0 {
                slice(rng, *eta, width, |eta| kernel(row, eta) - 0.5 * precision * (eta - mean).powi(2))
            } else {
                mean + state.sd * normal(rng)
            };
        }
        let mut loadings = vec![Vec::new(); state.levels.len()];
        rows.area.iter().enumerate().for_each(|(row, &area)| loadings[tiles[area]].push((row, 1.0)));
        let mut shift = |value: &mut f64, loadings: &[(usize, f64)]| {
            let prior = precision / self.variance;
            let information = prior + loadings.iter().map(|&(row, x)| x * x * rows.y[row]).sum::<f64>();
            let step = 2.0 * normal(rng) / information.sqrt();
            let gain = |&(row, x): &(usize, f64)| kernel(row, state.eta[row] + step * x) - kernel(row, state.eta[row]);
            if accept(rng, loadings.iter().map(gain).sum::<f64>() - prior * step * (*value + 0.5 * step)) {
                *value += step;
                loadings.iter().for_each(|&(row, x)| state.eta[row] += step * x);
            }
        };
        state.levels.iter_mut().zip(&loadings).for_each(|(level, loadings)| shift(level, loadings));
        for &k in &state.active {
            shift(&mut state.beta[k], &rows.x.column(k).iter().copied().enumerate().collect::<Vec<_>>());
        }
        let log_density = |log: f64| {
            let (factor, (shape, rate)) = (log.exp(), self.noise);
            let likelihood: f64 = state.eta.iter().enumerate().map(|(row, eta)| kernel(row, factor * eta)).sum();
            likelihood - 2.0 * shape * log - rate * precision / (factor * factor)
        };
        let factor = slice(rng, 0.0, 0.5, log_density).exp();
        let scaled = state.eta.iter_mut().chain(&mut state.levels).chain(&mut state.beta).chain([&mut state.sd]);
        scaled.for_each(|value| *value *= factor);
    }
}
