//! The mode of the surface's hyperparameters, and a grid around it.

use std::collections::BTreeSet;

use lagom_inference::Monitor;
use lagom_linalg::SparseRows;
use lagom_model::{fail, list, Result, Value};
use rayon::prelude::*;

use super::gaussian::{Gaussian, Linearised};
use super::{Surface, Theta};

/// In standard deviations.
const GRID_STEP: f64 = 1.3;
/// The fall of the log density at which the grid stops growing.
const GRID_DEPTH: f64 = 4.5;
const MOST_POINTS: usize = 400;
/// The longest axis, on the internal scale, so that a flat top does not make the grid coarse.
const LONGEST: f64 = 0.9;

pub(super) struct Grid {
    pub mode: Gaussian,
    /// One standard deviation along each principal axis of the free hyperparameters.
    axes: Vec<Theta>,
    /// Steps along the axes, and the approximation there.
    points: Vec<([i32; 2], Gaussian)>,
    pub converged: bool,
}

fn along(origin: Theta, axes: &[Theta], steps: [f64; 2]) -> Theta {
    [0, 1].map(|j| origin[j] + axes.iter().zip(steps).map(|(axis, step)| step * axis[j]).sum::<f64>())
}

pub(super) fn fit<'a>(surface: &'a Surface, monitor: &Monitor) -> Result<(Linearised<'a>, Grid)> {
    let counts = &surface.counts;
    let curvature = counts.observed.iter().map(|count| count + 0.5).collect();
    let mut mode = Gaussian { theta: surface.start, mean: vec![0.0; counts.nodes()], curvature, ..Gaussian::default() };
    if surface.intercept {
        let total = |values: &[f64]| values.iter().sum::<f64>();
        mode.mean[counts.first_effect()] = ((total(&counts.observed) + 0.5) / total(&counts.expected)).ln();
    }
    let axes =
        [[0.15, 0.0], [0.0, 0.4]].into_iter().zip(surface.free).filter(|axis| axis.1).map(|axis| axis.0).collect();
    let mut grid = Grid { mode, axes, points: Vec::new(), converged: false };
    for round in 1.. {
        let model = Linearised::new(surface, &mut grid.mode.mean)?;
        grid.mode = model.approximate(grid.mode.theta, &grid.mode);
        if !grid.mode.height.is_finite() {
            break;
        }
        grid.search(&model, monitor)?;
        if round == 4 || distance(&model.shares, &counts.risks(&grid.mode.mean).shares) < 0.06 {
            grid.spread(&model, monitor)?;
            return Ok((model, grid));
        }
    }
    fail!(Numerical, "The surface could not be approximated. Check `E`, and keep an intercept unless risks are near 1.")
}

/// The mean over areas of the absolute changes in their shares.
fn distance(old: &SparseRows, new: &SparseRows) -> f64 {
    old.triplets().zip(new.triplets()).map(|(old, new)| (old.2 - new.2).abs()).sum::<f64>() / old.height() as f64
}

impl Grid {
    /// Newton's method, with differences over one standard deviation.
    fn search(&mut self, model: &Linearised, monitor: &Monitor) -> Result<()> {
        const STENCIL: [[f64; 2]; 5] = [[1.0, 0.0], [-1.0, 0.0], [0.0, 1.0], [0.0, -1.0], [1.0, 1.0]];
        self.converged = self.axes.is_empty();
        for iteration in 1..=30 {
            if self.converged {
                break;
            }
            monitor.report(format!("searching for the mode: step {iteration}"));
            let at = |steps: &[f64; 2]| {
                monitor.check().map(|()| model.approximate(along(self.mode.theta, &self.axes, *steps), &self.mode))
            };
            let mut tried = STENCIL[..3 * self.axes.len() - 1].par_iter().map(at).collect::<Result<Vec<_>>>()?;
            let rises: Vec<f64> = tried.iter().map(|point| point.height - self.mode.height).collect();
            if rises.iter().any(|rise| !rise.is_finite()) {
                self.axes.iter_mut().for_each(|axis| *axis = axis.map(|part| 0.5 * part));
                continue;
            }
            let (steps, rescaled) = self.turn_axes(&rises);
            self.converged = !rescaled && steps[0].hypot(steps[1]) < 0.5;
            for share in [1.0, 0.4] {
                let theta = along(self.mode.theta, &self.axes, steps.map(|step| share * step));
                tried.push(model.approximate(theta, &self.mode));
                if self.converged || tried.last().is_some_and(|point| point.height > self.mode.height) {
                    break;
                }
            }
            let best = tried.into_iter().max_by(|a, b| a.height.total_cmp(&b.height));
            match best.filter(|best| best.height > self.mode.height) {
                Some(best) => self.mode = best,
                None => self.converged = !rescaled || iteration > 8,
            }
        }
        Ok(())
    }

    /// Aligns the axes with the quadratic through the stencil. Returns Newton's step along them, and whether their
    /// lengths changed much.
    fn turn_axes(&mut self, rises: &[f64]) -> ([f64; 2], bool) {
        let rise = |k: usize| rises.get(k).copied().unwrap_or(0.0);
        let (slopes, bends) = ([0, 2].map(|k| 0.5 * (rise(k) - rise(k + 1))), [0, 2].map(|k| -rise(k) - rise(k + 1)));
        let twist = if rises.len() > 2 { rise(0) + rise(2) - rise(4) } else { 0.0 };
        let (sin, cos) = if rises.len() > 2 { 0.5 * (2.0 * twist).atan2(bends[0] - bends[1]) } else { 0.0 }.sin_cos();
        let (old, mut steps, mut rescaled) = (self.axes.clone(), [0.0; 2], false);
        for (k, [a, b]) in [[cos, sin], [-sin, cos]].into_iter().enumerate().take(old.len()) {
            let (axis, bend) =
                (along([0.0; 2], &old, [a, b]), a * a * bends[0] + 2.0 * a * b * twist + b * b * bends[1]);
            let scale = bend.max(0.2).sqrt().recip().min(LONGEST / axis[0].hypot(axis[1]));
            self.axes[k] = axis.map(|part| scale * part);
            let reach = (0.8 / (scale * axis[0].hypot(axis[1]))).max(2.0);
            steps[k] = ((a * slopes[0] + b * slopes[1]) * scale).clamp(-reach, reach);
            rescaled |= !(0.6..1.7).contains(&scale);
        }
        (steps, rescaled)
    }

    /// Adds the neighbours of every point that is high enough, ring by ring.
    fn spread(&mut self, model: &Linearised, monitor: &Monitor) -> Result<()> {
        self.points = vec![([0, 0], self.mode.clone())];
        let (mut seen, mut done) = (BTreeSet::from([[0, 0]]), 0);
        while done < self.points.len() && self.points.len() < MOST_POINTS {
            monitor.report(format!("integrating: {} points", self.points.len()));
            let high = self.points[done..].iter().filter(|point| point.1.height > self.mode.height - GRID_DEPTH);
            let moves = &[[1, 0], [-1, 0], [0, 1], [0, -1]][..2 * self.axes.len()];
            let ring = high.flat_map(|(at, near)| moves.iter().map(move |by| ([at[0] + by[0], at[1] + by[1]], near)));
            let ring: Vec<_> = ring.filter(|(place, _)| seen.insert(*place)).collect();
            let visit = |(place, near): ([i32; 2], &Gaussian)| {
                let theta = along(self.mode.theta, &self.axes, place.map(|step| GRID_STEP * f64::from(step)));
                monitor.check().map(|()| (place, model.approximate(theta, near)))
            };
            let added = ring.into_par_iter().map(visit).collect::<Result<Vec<_>>>()?;
            self.points[done..].iter_mut().for_each(|point| point.1.mean = Vec::new());
            done = self.points.len();
            self.points.extend(added.into_iter().filter(|point| point.1.height.is_finite()));
        }
        self.converged &= done == self.points.len();
        Ok(())
    }

    /// The posterior mean of the hyperparameters, and the lower Cholesky factor of their covariance as `[a, b, c]`.
    pub fn moments(&self) -> (Theta, [f64; 3]) {
        let mean = |of: &dyn Fn(Theta) -> f64| {
            let weighted = self.points.iter().map(|(_, point)| ((point.height - self.mode.height).exp(), point.theta));
            weighted.clone().map(|(weight, theta)| weight * of(theta)).sum::<f64>() / weighted.map(|w| w.0).sum::<f64>()
        };
        let centre = [0, 1].map(|j| mean(&|theta| theta[j]));
        let covariance = |i: usize, j: usize| mean(&|theta| (theta[i] - centre[i]) * (theta[j] - centre[j]));
        let first = covariance(0, 0).max(1e-12).sqrt();
        let cross = covariance(0, 1) / first;
        (centre, [first, cross, (covariance(1, 1) - cross * cross).max(1e-12).sqrt()])
    }

    pub fn describe(&self, model: &Linearised) -> Value {
        let table = |height: usize, of: &dyn Fn(&Gaussian) -> &[f64]| {
            Value::columns(height, self.points.iter().map(|(_, point)| of(point)))
        };
        let (counts, size) = (&model.surface.counts, self.mode.moments[0].len());
        let mut factor = lagom_linalg::Factor::new(&model.system);
        let covariance = factor.update(&model.precision(self.mode.theta, &self.mode.curvature)).ok().map(|()| {
            let column = |node: usize| {
                let mut unit: Vec<f64> = (0..counts.nodes()).map(|other| f64::from(other == node)).collect();
                factor.solve(&mut unit);
                unit.split_off(counts.first_effect())
            };
            (counts.first_effect()..counts.nodes()).flat_map(column).collect::<Vec<_>>()
        });
        list!(
            "theta" => table(2, &|point| &point.theta),
            "height" => self.points.iter().map(|(_, point)| point.height).collect::<Vec<_>>(),
            "steps" => self.points.iter().flat_map(|(place, _)| place.map(|k| GRID_STEP * f64::from(k))).collect::<Vec<_>>(),
            "step" => GRID_STEP,
            "axes" => self.axes.concat(),
            "mean" => table(size, &|point| &point.moments[0]),
            "variance" => table(size, &|point| &point.moments[1]),
            "covariance" => covariance,
        )
    }
}
