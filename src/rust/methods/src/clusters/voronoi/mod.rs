//! The Voronoi partition models of Ferreira, Denison and Holmes. Counts without covariates have conjugate levels;
//! everything else is a regression on the tiles.

mod latent;
mod regression;
mod space;
mod tiling;

use lagom_inference::chains::{sample, Draw, Sampler, Stream, Sweep};
use lagom_inference::Monitor;
use lagom_model::{Reader, Result, Value};

use super::rows::{Conjugate, Family, Rows};
use super::{pair, ranks, Setting};
use crate::metropolis::slice;
use crate::random::uniform;
use regression::Regression;
use space::Space;
use tiling::{Marginal, Tiling};

struct Counts {
    rows: Rows,
    space: Space,
    /// Each area's total count and size.
    totals: Vec<f64>,
    /// `g`, which is uniform on the log scale if it is free.
    shape: Setting,
    /// The parameters of the levels' prior when `g` is one.
    base: (f64, f64),
}

pub(super) fn run(spec: &Reader, monitor: &Monitor) -> Result<Value> {
    let rows = Rows::read(spec)?;
    let space = Space::read(spec, rows.areas, monitor)?;
    if rows.family == Family::Gaussian || rows.x.columns() > 0 {
        return sample(&Regression::new(rows, space, spec)?, spec, monitor);
    }
    let [y, size] = [&rows.y, &rows.size].map(|values| rows.by_area(values.iter().copied()));
    let totals = y.into_iter().zip(size).flat_map(<[f64; 2]>::from).collect();
    sample(
        &Counts { rows, space, totals, shape: Setting::read(spec, "shape")?, base: pair(spec, "base")? },
        spec,
        monitor,
    )
}

/// Reports the number of tiles, and each row's label.
fn record_tiles(rows: &Rows, tiles: &[usize], levels: &[f64], draw: &mut Draw) {
    let (ranks, _) = ranks(tiles.iter().copied(), levels);
    draw.store("label", rows.area.iter().map(|&area| ranks[tiles[area]]));
    draw.trace("count", [levels.len() as f64]);
}

impl Marginal for Conjugate {
    fn sizes(&self) -> (usize, usize) {
        (2, 1)
    }

    fn add(&self, statistics: &[f64], sign: f64, totals: &mut [f64]) {
        totals[0] += sign * Conjugate::log_marginal(self, statistics[0], statistics[1]);
    }

    fn log_marginal(&self, totals: &[f64]) -> f64 {
        totals[0]
    }
}

impl Counts {
    fn prior(&self, shape: f64) -> Conjugate {
        Conjugate::new(self.rows.family, (shape * self.base.0, shape * self.base.1))
    }
}

impl Sampler for Counts {
    /// With `g`.
    type State = (Tiling, f64);

    fn start(&self, rng: &mut Stream) -> Result<Self::State> {
        Ok((Tiling::start(&self.space, rng), self.shape.start(|low, high| low * (high / low).powf(uniform(rng)))))
    }

    fn sweep(&self, (tiling, shape): &mut Self::State, sweep: &mut Sweep) -> Result<()> {
        tiling.walk(&self.space, (&self.prior(*shape), &self.totals), 5, sweep);
        if let Setting::Free(low, high) = self.shape {
            let sums = tiling.gather(&self.totals, 2);
            let log_density = |log: f64| {
                if !(low..=high).contains(&log.exp()) {
                    return f64::NAN;
                }
                let prior = self.prior(log.exp());
                sums.chunks_exact(2).map(|tile| prior.log_marginal(tile[0], tile[1])).sum()
            };
            *shape = slice(sweep.rng, shape.ln(), 1.0, log_density).exp();
        }
        Ok(())
    }

    fn record(&self, (tiling, shape): &mut Self::State, rng: &mut Stream, draw: &mut Draw) {
        let (prior, tiles, sums) = (self.prior(*shape), tiling.tiles(), tiling.gather(&self.totals, 2));
        let levels: Vec<f64> = sums.chunks_exact(2).map(|tile| prior.draw(rng, tile[0], tile[1])).collect();
        self.rows.record(&self.rows.area.iter().map(|&area| levels[tiles[area]]).collect::<Vec<_>>(), draw);
        record_tiles(&self.rows, &tiles, &levels, draw);
        draw.trace("hyper", [*shape]);
    }
}
