//! Regression on the tiles and on covariates: `eta ~ N(level + x'beta, s^2)`, with levels and coefficients
//! `N(0, v s^2)` and a gamma prior on `1 / s^2`. `eta` is a Gaussian response, or the latent predictor of a count.
//!
//! Given `eta`, all of these are integrated out of the moves of the partition and of the set of covariates.

use lagom_inference::chains::{Draw, Sampler, Stream, Sweep};
use lagom_linalg::dense::{axpy, dot};
use lagom_linalg::{Cholesky, Matrix};
use lagom_model::{fail, Reader, Result};
use rand::Rng;

use super::record_tiles;
use super::space::Space;
use super::tiling::{Marginal, Tiling};
use crate::clusters::pair;
use crate::clusters::rows::{Family, Rows};
use crate::metropolis::accept;
use crate::random::{canonical_normal, gamma, normal};

pub(super) struct Regression {
    pub rows: Rows,
    pub space: Space,
    /// Of each row in the regression; zero without a response.
    pub weights: Vec<f64>,
    /// `X'WX`.
    gram: Matrix,
    /// For each column, zero if it is always in. Otherwise its set, of which any number are in with equal probability.
    sets: Vec<f64>,
    /// `v`.
    pub variance: f64,
    pub noise: (f64, f64),
    /// Added to the predictor of a count.
    pub offset: f64,
}

pub(super) struct State {
    pub tiling: Tiling,
    pub eta: Vec<f64>,
    /// The columns that are in.
    pub active: Vec<usize>,
    pub beta: Vec<f64>,
    pub levels: Vec<f64>,
    pub sd: f64,
}

/// The regression given `eta`. A tile's statistics are its sums of `w`, `w eta` and `w x`. The totals are the tiles'
/// log determinant, and what they explain of `eta'eta`, `X'eta` and `X'X`.
struct Collapsed<'a> {
    model: &'a Regression,
    active: Vec<usize>,
    squares: f64,
    products: Vec<f64>,
    shape: f64,
}

impl Collapsed<'_> {
    /// The coefficients' precision and canonical mean in units of `s^2`, and the rate of `1 / s^2`.
    fn posterior(&self, totals: &[f64]) -> Option<(Cholesky, Vec<f64>, f64)> {
        let (Self { model, active, .. }, width) = (self, self.products.len());
        let cell = |a: usize, b: usize| {
            let (a, b) = (active[a], active[b]);
            model.gram[(a, b)] - totals[2 + width * (1 + a) + b] + f64::from(a == b) / model.variance
        };
        let factor = Matrix::from_fn(active.len(), active.len(), cell).cholesky().ok()?;
        let canonical: Vec<f64> = active.iter().map(|&k| self.products[k] - totals[2 + k]).collect();
        let mut white = canonical.clone();
        factor.forward(&mut white);
        Some((factor, canonical, model.noise.1 + 0.5 * (self.squares - totals[1] - dot(&white, &white)).max(0.0)))
    }
}

impl Marginal for Collapsed<'_> {
    fn sizes(&self) -> (usize, usize) {
        let width = self.products.len();
        (2 + width, 2 + width * (1 + width))
    }

    fn add(&self, statistics: &[f64], sign: f64, totals: &mut [f64]) {
        let (variance, width) = (self.model.variance, self.products.len());
        let (share, x) = (sign / (statistics[0] + 1.0 / variance), &statistics[2..]);
        totals[0] += sign * (1.0 + variance * statistics[0]).ln();
        totals[1] += share * statistics[1].powi(2);
        for (k, value) in statistics[1..].iter().enumerate() {
            axpy(&mut totals[2 + width * k..][..width], share * value, x);
        }
    }

    fn log_marginal(&self, totals: &[f64]) -> f64 {
        self.posterior(totals).map_or(f64::NAN, |(factor, _, rate)| {
            let columns = factor.log_determinant() + self.active.len() as f64 * self.model.variance.ln();
            -0.5 * (totals[0] + columns) - self.shape * rate.ln()
        })
    }
}

impl Regression {
    pub fn new(rows: Rows, space: Space, spec: &Reader) -> Result<Self> {
        let weight = |&size: &f64| if rows.family == Family::Gaussian { size } else { f64::from(size > 0.0) };
        let (weights, x): (Vec<f64>, _) = (rows.size.iter().map(weight).collect(), &rows.x);
        let gram = x.transposed_times(&Matrix::from_fn(x.rows(), x.columns(), |row, k| weights[row] * x[(row, k)]));
        let sets = spec.sized("sets", x.columns())?.map_or(vec![0.0; x.columns()], <[f64]>::to_vec);
        let (variance, noise, offset) = (spec.scalar("variance")?, pair(spec, "noise")?, spec.scalar("offset")?);
        Ok(Self { rows, space, weights, gram, sets, variance, noise, offset })
    }

    /// With each area's statistics.
    fn collapse(&self, state: &State) -> (Collapsed<'_>, Vec<f64>) {
        let (x, width) = (&self.rows.x, 2 + self.rows.x.columns());
        let mut statistics = vec![0.0; width * self.rows.areas];
        for (row, (&area, weight)) in self.rows.area.iter().zip(&self.weights).enumerate() {
            let own = [1.0, state.eta[row]].into_iter().chain((0..x.columns()).map(|k| x[(row, k)]));
            statistics[area * width..].iter_mut().zip(own).for_each(|(sum, value)| *sum += weight * value);
        }
        let weighted: Vec<f64> = state.eta.iter().zip(&self.weights).map(|(eta, weight)| eta * weight).collect();
        let shape = self.noise.0 + 0.5 * self.weights.iter().filter(|&&weight| weight > 0.0).count() as f64;
        let (squares, products) = (dot(&weighted, &state.eta), x.apply_transposed(&weighted));
        (Collapsed { model: self, active: state.active.clone(), squares, products, shape }, statistics)
    }

    /// Proposes to add or drop each optional column about once.
    fn select(&self, collapsed: &mut Collapsed, totals: &[f64], sweep: &mut Sweep) {
        let optional: Vec<usize> = (0..self.sets.len()).filter(|&k| self.sets[k] > 0.0).collect();
        let mut current = collapsed.log_marginal(totals);
        // An odd or even number of flips alone could make the chain periodic.
        for _ in 0..sweep.rng.random_range(0..=2 * optional.len()) {
            let (column, before) = (optional[sweep.rng.random_range(0..optional.len())], collapsed.active.clone());
            let alike =
                |columns: &[usize]| columns.iter().filter(|&&k| self.sets[k] == self.sets[column]).count() as f64;
            collapsed.active.retain(|&k| k != column);
            let others = alike(&collapsed.active);
            let mut prior = ((alike(&optional) - others) / (others + 1.0)).ln();
            if collapsed.active.len() == before.len() {
                collapsed.active.push(column);
                prior = -prior;
            }
            let proposed = collapsed.log_marginal(totals);
            if sweep.moves.count("covariate", accept(sweep.rng, proposed - current + prior)) {
                current = proposed;
            } else {
                collapsed.active = before;
            }
        }
    }

    /// Each row's level and covariates.
    pub fn means(&self, state: &State, tiles: &[usize]) -> Vec<f64> {
        let linear = self.rows.x.apply(&state.beta);
        linear.into_iter().zip(&self.rows.area).map(|(linear, &area)| linear + state.levels[tiles[area]]).collect()
    }
}

impl Sampler for Regression {
    type State = State;

    fn start(&self, rng: &mut Stream) -> Result<State> {
        let crude = |(&y, &size): (&f64, &f64)| match self.rows.family {
            Family::Gaussian => y,
            Family::Poisson => ((y + 1.0) / (size + 1.0)).ln(),
            Family::Binomial => ((y + 0.5) / (size - y + 0.5)).ln() - self.offset,
        };
        Ok(State {
            tiling: Tiling::start(&self.space, rng),
            eta: self.rows.y.iter().zip(&self.rows.size).map(crude).collect(),
            active: (0..self.sets.len()).filter(|&k| self.sets[k] == 0.0).collect(),
            beta: vec![0.0; self.sets.len()],
            levels: Vec::new(),
            sd: 1.0,
        })
    }

    fn sweep(&self, state: &mut State, sweep: &mut Sweep) -> Result<()> {
        let (mut collapsed, statistics) = self.collapse(state);
        let effort = if self.rows.family == Family::Gaussian { 4 } else { 1 };
        state.tiling.walk(&self.space, (&collapsed, &statistics), effort, sweep);
        let (width, size) = collapsed.sizes();
        let (sums, mut totals) = (state.tiling.gather(&statistics, width), vec![0.0; size]);
        sums.chunks_exact(width).for_each(|tile| collapsed.add(tile, 1.0, &mut totals));
        self.select(&mut collapsed, &totals, sweep);
        let Some((factor, canonical, rate)) = collapsed.posterior(&totals) else {
            fail!(Numerical, "The covariates are collinear to working precision. Drop some, or lower `variance`.")
        };
        let sd = gamma(sweep.rng, collapsed.shape, rate).powf(-0.5);
        let beta = canonical_normal(sweep.rng, &factor, canonical.into_iter().map(|value| value / sd).collect());
        state.beta.fill(0.0);
        collapsed.active.iter().zip(beta).for_each(|(&k, value)| state.beta[k] = sd * value);
        let level = |tile: &[f64]| {
            let precision = tile[0] + 1.0 / self.variance;
            (tile[1] - dot(&tile[2..], &state.beta)) / precision + sd * normal(sweep.rng) / precision.sqrt()
        };
        (state.levels, state.sd, state.active) = (sums.chunks_exact(width).map(level).collect(), sd, collapsed.active);
        if self.rows.family != Family::Gaussian {
            self.move_tiles_with_latent(state, sweep);
            self.update_latent(state, sweep.rng);
        }
        Ok(())
    }

    fn record(&self, state: &mut State, _: &mut Stream, draw: &mut Draw) {
        let (rows, tiles) = (&self.rows, state.tiling.tiles());
        if rows.family == Family::Gaussian {
            let means = self.means(state, &tiles);
            let square = |row: usize| rows.size[row] * ((rows.y[row] - means[row]) / state.sd).powi(2);
            draw.log_likelihood((0..rows.count()).map(|row| rows.constant[row] - state.sd.ln() - 0.5 * square(row)));
            draw.store("risk", means);
            draw.store("noise", [state.sd]);
        } else {
            rows.record(&state.eta.iter().map(|eta| self.offset + eta).collect::<Vec<_>>(), draw);
        }
        record_tiles(rows, &tiles, &state.levels, draw);
        draw.trace("hyper", [state.sd]);
        draw.trace("effects", state.beta.iter().copied());
    }
}
