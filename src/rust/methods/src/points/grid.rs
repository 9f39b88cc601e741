//! Exact integrals of a kernel against a population that is constant in each cell of a regular grid.

use std::f64::consts::{FRAC_PI_4, PI};

use lagom_model::special::normal_cdf;
use lagom_model::{fail, Reader, Result};

use super::array;
use super::kernel::{Kernel, Place, CUTOFF};

/// Across, up and in time; the first runs fastest.
pub struct Grid {
    pub origin: Place,
    pub step: Place,
    pub size: [usize; 3],
}

/// The population's density in each cell, or the expected count of each row.
#[derive(Clone, Default)]
pub struct Exposure {
    pub joint: Vec<f64>,
    /// Integrated over time, and over space.
    space: Vec<f64>,
    time: Vec<f64>,
    pub total: f64,
}

impl Exposure {
    pub fn of_rows(joint: Vec<f64>) -> Self {
        Self { total: joint.iter().sum(), joint, ..Self::default() }
    }
}

impl Grid {
    pub fn read(spec: &Reader) -> Result<Self> {
        let grid = spec.list("grid")?;
        let (step, size) = (array(&grid, "step")?, array::<3>(&grid, "size")?);
        if step.iter().any(|&step| step <= 0.0) || size.iter().any(|&n| n < 1.0) || size.iter().product::<f64>() > 1e9 {
            fail!(Argument, "the grid has no cells, or too many.");
        }
        Ok(Self { origin: array(&grid, "origin")?, step, size: size.map(|n| n as usize) })
    }

    /// The number of cells at one time.
    pub fn layer(&self) -> usize {
        self.size[0] * self.size[1]
    }

    pub fn exposure(&self, joint: Vec<f64>) -> Exposure {
        let (mut space, mut time) = (vec![0.0; self.layer()], Vec::new());
        for layer in joint.chunks_exact(self.layer()) {
            space.iter_mut().zip(layer).for_each(|(sum, value)| *sum += value * self.step[2]);
            time.push(layer.iter().sum::<f64>() * self.step[0] * self.step[1]);
        }
        Exposure { total: time.iter().sum::<f64>() * self.step[2], joint, space, time }
    }

    /// The first cell on an axis that lies within `reach` of the centre, and the offsets of the edges of all that do.
    fn edges(&self, axis: usize, centre: &Place, reach: f64) -> (usize, impl Iterator<Item = f64>) {
        let (from, step, size) = (centre[axis] - self.origin[axis], self.step[axis], self.size[axis]);
        let first = (((from - reach) / step) as usize).min(size);
        let last = (((from + reach) / step).ceil() as usize).clamp(first, size);
        (first, (first..=last).map(move |k| k as f64 * step - from))
    }

    /// The first cell, and the Gaussian probabilities of those from it on.
    pub fn shares(&self, axis: usize, centre: &Place, sd: f64) -> (usize, Vec<f64>) {
        let (first, edges) = self.edges(axis, centre, CUTOFF * sd);
        let mut shares: Vec<f64> = edges.map(|edge| normal_cdf(edge / sd)).collect();
        (1..shares.len()).for_each(|k| shares[k - 1] = shares[k] - shares[k - 1]);
        shares.pop();
        (first, shares)
    }

    /// Visits each row of cells that the spatial factor reaches, with its first cell, and its probabilities as a number
    /// times a slice.
    pub fn spread(&self, disc: bool, scale: f64, centre: &Place, mut visit: impl FnMut(usize, f64, &[f64])) {
        if !disc {
            let ((left, across), (bottom, up)) = (self.shares(0, centre, scale), self.shares(1, centre, scale));
            return (bottom..).zip(up).for_each(|(row, share)| visit(row * self.size[0] + left, share, &across));
        }
        let cuts = |axis: usize| {
            let (first, edges) = self.edges(axis, centre, scale);
            (first, edges.map(|edge| Cut::new(edge / scale)).collect::<Vec<_>>())
        };
        let ((left, across), (bottom, up)) = (cuts(0), cuts(1));
        let mut areas = Vec::with_capacity(across.len());
        for (row, ends) in (bottom..).zip(up.windows(2)) {
            let strip = |cut: &Cut| cut.corner(&ends[1]) - cut.corner(&ends[0]);
            areas.clear();
            areas.extend(across.windows(2).map(|sides| (strip(&sides[1]) - strip(&sides[0])).max(0.0)));
            visit(row * self.size[0] + left, 1.0 / PI, &areas);
        }
    }

    pub fn integral(&self, kernel: &Kernel, centre: &Place, exposure: &Exposure) -> f64 {
        let periods = kernel.time.map(|sd| self.shares(2, centre, sd));
        let Some(scale) = kernel.space else {
            return periods.map_or(exposure.total, |(first, shares)| dot(&shares, &exposure.time[first..]));
        };
        let mut total = 0.0;
        self.spread(kernel.disc, scale, centre, |cell, factor, across| {
            let layer = |(period, share)| share * dot(across, &exposure.joint[period * self.layer() + cell..]);
            total += factor
                * match &periods {
                    None => dot(across, &exposure.space[cell..]),
                    Some((first, shares)) => (*first..).zip(shares).map(layer).sum(),
                };
        });
        total
    }
}

/// Over the length of `a`.
fn dot(a: &[f64], b: &[f64]) -> f64 {
    lagom_linalg::dense::dot(a, &b[..a.len()])
}

/// A line across the unit disc, and the area of a quadrant between it and the centre.
struct Cut {
    at: f64,
    area: f64,
}

impl Cut {
    fn new(at: f64) -> Self {
        let x = at.abs().min(1.0);
        Self { at, area: 0.5 * (x * (1.0 - x * x).sqrt() + x.asin()) }
    }

    /// The signed area of the disc within the rectangle from its centre to where two lines cross.
    fn corner(&self, other: &Self) -> f64 {
        let product = self.at * other.at;
        if self.at.powi(2) + other.at.powi(2) <= 1.0 {
            product
        } else {
            (self.area + other.area - FRAC_PI_4).copysign(product)
        }
    }
}
