//! Hyperparameters in which the log posterior has kinks, so that its slope and curvature at a point mislead.
//!
//! They are judged by differences over about a standard deviation on either side.

use lagom_model::{Model, Result};

use super::curvature::Curvature;
use super::gaussian::Gaussian;
use super::gradient::Point;

/// A curvature that keeps a hyperparameter where it is.
const RIGID: f64 = 1e10;

/// Their places among the free hyperparameters.
pub(super) fn places(model: &Model) -> Vec<usize> {
    model.free_hypers().enumerate().filter(|(_, hyper)| hyper.is_kinked()).map(|(j, _)| j).collect()
}

/// The points on either side of `point` in hyperparameter `j`, where the log posterior is about one lower.
pub(super) struct Bracket {
    sides: [Point; 2],
    step: f64,
    fall: f64,
}

impl Bracket {
    pub fn new(gaussian: &mut Gaussian, point: &Point, j: usize) -> Result<Self> {
        let (mut step, mut rounds) = (0.06, 0);
        loop {
            let mut side = |shift: f64| {
                let mut theta = point.theta.clone();
                theta[j] += shift;
                gaussian.point(&theta, &point.predict(&theta), 1e-3)
            };
            let sides = [side(-step)?, side(step)?];
            let found = Self { fall: point.value - 0.5 * (sides[0].value + sides[1].value), sides, step };
            rounds += 1;
            if rounds == 4 || (0.6..2.5).contains(&found.fall) || found.higher(point).is_some() {
                return Ok(found);
            }
            step = (step * (1.2 / found.fall.max(0.08)).sqrt()).min(1.5);
        }
    }

    /// A side that is clearly above `point`.
    pub fn higher(&self, point: &Point) -> Option<&Point> {
        self.sides.iter().max_by(|a, b| a.value.total_cmp(&b.value)).filter(|side| side.value > point.value + 0.05)
    }

    /// Replaces row and column `j` of the curvature.
    pub fn revise(&self, curvature: &mut Curvature, j: usize) {
        for (k, (below, above)) in self.sides[0].gradient.iter().zip(&self.sides[1].gradient).enumerate() {
            let bend = (below - above) / (2.0 * self.step);
            (curvature.matrix[j][k], curvature.matrix[k][j]) = (bend, bend);
        }
        curvature.matrix[j][j] = 2.0 * self.fall.max(0.05) / (self.step * self.step);
    }
}

/// The slopes of two such hyperparameters say nothing about their correlation.
pub(super) fn separate(curvature: &mut Curvature, places: &[usize]) {
    for (&j, &k) in places.iter().flat_map(|j| places.iter().map(move |k| (j, k))).filter(|(j, k)| j != k) {
        curvature.matrix[j][k] = 0.0;
    }
}

/// The curvature under which a step moves only the other hyperparameters.
pub(super) fn held(mut curvature: Curvature, places: &[usize]) -> Curvature {
    places.iter().for_each(|&j| curvature.matrix[j][j] = RIGID);
    curvature
}
