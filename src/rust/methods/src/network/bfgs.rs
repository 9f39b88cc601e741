//! BFGS with a weak Wolfe line search. It keeps its curvature between calls, for a run of similar objectives.

use lagom_inference::Monitor;
use lagom_linalg::dense::{axpy, dot};
use lagom_linalg::Matrix;
use lagom_model::Result;

const MOST_STEPS: usize = 5000;
/// How many steps in a row must gain next to nothing.
const PATIENCE: usize = 4;

struct Point {
    x: Vec<f64>,
    value: f64,
    gradient: Vec<f64>,
}

#[derive(Default)]
pub(super) struct Bfgs {
    /// The inverse Hessian, once a step has given it a scale.
    inverse: Option<Matrix>,
}

impl Bfgs {
    /// Moves `x` to a minimum of `objective`, which gives a value and a gradient. Returns whether it got there.
    pub fn minimise(
        &mut self,
        x: &mut Vec<f64>,
        objective: impl Fn(&[f64]) -> (f64, Vec<f64>),
        tolerance: f64,
        monitor: &Monitor,
    ) -> Result<bool> {
        let at = |x: Vec<f64>| {
            let (value, gradient) = objective(&x);
            Point { x, value, gradient }
        };
        let (mut here, mut idle) = (at(std::mem::take(x)), 0);
        for _ in 0..MOST_STEPS {
            monitor.check()?;
            let ascent = self.inverse.as_ref().map_or_else(|| here.gradient.clone(), |h| h.apply(&here.gradient));
            if let Some(next) = descend(&here, &ascent, &at) {
                idle = if here.value - next.value < tolerance * (next.value + 1e-6) { idle + 1 } else { 0 };
                self.learn(&here, &next);
                here = next;
            } else if self.inverse.take().is_none() {
                idle = PATIENCE;
            }
            if idle >= PATIENCE {
                break;
            }
        }
        *x = here.x;
        Ok(idle >= PATIENCE && here.value.is_finite())
    }

    fn learn(&mut self, from: &Point, to: &Point) {
        let change = |a: &[f64], b: &[f64]| -> Vec<f64> { b.iter().zip(a).map(|(b, a)| b - a).collect() };
        let (s, y) = (change(&from.x, &to.x), change(&from.gradient, &to.gradient));
        let (sy, yy) = (dot(&s, &y), dot(&y, &y));
        if sy <= 1e-12 * (yy * dot(&s, &s)).sqrt() {
            return;
        }
        let first = || Matrix::from_fn(s.len(), s.len(), |i, j| if i == j { sy / yy } else { 0.0 });
        let inverse = self.inverse.get_or_insert_with(first);
        let hy = inverse.apply(&y);
        let stretch = 1.0 + dot(&y, &hy) / sy;
        for (j, (own, mapped)) in s.iter().zip(&hy).enumerate() {
            axpy(inverse.column_mut(j), (stretch * own - mapped) / sy, &s);
            axpy(inverse.column_mut(j), -own / sy, &hy);
        }
    }
}

/// A lower point against the direction `ascent`, if there is one.
fn descend(here: &Point, ascent: &[f64], at: &dyn Fn(Vec<f64>) -> Point) -> Option<Point> {
    let slope = dot(ascent, &here.gradient);
    if slope.is_nan() || slope <= 0.0 {
        return None;
    }
    // A long step could leap onto a plateau.
    let longest = 0.5 / ascent.iter().fold(0.0, |most: f64, a| most.max(a.abs()));
    let (mut low, mut high, mut step, mut best) = (0.0, f64::INFINITY, longest.min(1.0), None);
    for _ in 0..30 {
        let trial = at(here.x.iter().zip(ascent).map(|(x, a)| x - step * a).collect());
        if trial.value < here.value - 1e-4 * step * slope {
            if step >= longest || dot(ascent, &trial.gradient) <= 0.9 * slope {
                return Some(trial);
            }
            (low, best) = (step, Some(trial));
        } else {
            high = step;
        }
        step = if high.is_finite() { 0.5 * (low + high) } else { longest.min(4.0 * step) };
    }
    best
}
