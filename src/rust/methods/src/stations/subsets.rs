//! Best linear prediction in the temporal-basis model, from a set of stations over a run of times.
//!
//! Such a subset is a smaller panel, so it needs only the factor of its own coefficient fields, which all its targets
//! share. The panel's values are deviations from their means, and so are the predictions.

use lagom_inference::Monitor;
use lagom_linalg::dense::dot;
use lagom_linalg::Matrix;
use lagom_model::{fail, list, Reader, Result, Value};
use rayon::prelude::*;

use super::basis::{shared_covariance, Field, Panel};
use super::{columns_at, positions};

/// Targets are taken this many at a time, which bounds their memory.
const BATCH: usize = 512;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Target {
    /// The number of a set of stations, and the first and last time.
    subset: (usize, usize, usize),
    time: usize,
    place: usize,
    row: usize,
}

struct Problem<'a> {
    panel: Panel,
    theta: &'a [f64],
    sets: Vec<Vec<usize>>,
    /// The distances from stations to places.
    across: Matrix,
}

/// A place's regression on one field at the stations, and the variance that remains.
struct Kriging {
    weights: Vec<f64>,
    variance: f64,
}

impl Problem<'_> {
    /// A coefficient's nugget belongs to its station. That of `e` is measurement error, so `own` is false for it.
    fn krige(&self, theta: &[f64], field: &Field, set: &[usize], place: usize, own: bool) -> Kriging {
        let nugget = theta[0] * f64::from(own);
        let covariance = |distance: f64| shared_covariance(theta, distance) + nugget * f64::from(distance == 0.0);
        let between: Vec<f64> = set.iter().map(|&i| covariance(self.across[(i, place)])).collect();
        let weights = field.precision.apply(&between);
        Kriging { variance: (covariance(0.0) - dot(&between, &weights)).max(0.0), weights }
    }

    fn subset(&self, set: &[usize], from: usize, to: usize) -> Panel {
        Panel {
            y: Matrix::from_fn(set.len(), to + 1 - from, |i, t| self.panel.y[(set[i], from + t)]),
            basis: columns_at(&self.panel.basis, from..=to),
            distances: Matrix::symmetric(set.len(), |i, j| self.panel.distances[(set[i], set[j])]),
        }
    }

    /// The mean and variance of targets that share a subset, in order of time.
    fn predict(&self, targets: &[Target], monitor: &Monitor) -> Result<Vec<(f64, f64)>> {
        let (set, from, to) = targets[0].subset;
        let set = &self.sets[set][..];
        let (panel, n) = (self.subset(set, from, to), set.len());
        let (noise, fields) = (Field::new(self.theta, &panel.distances)?, panel.fields(&self.theta[3..])?);
        let information = panel.information(&noise, monitor)?;
        let factor = information.posterior(&fields)?;
        let mut coefficients = information.pull.into_values();
        factor.solve(&mut coefficients);

        let mut places = std::collections::BTreeMap::new();
        let mut out = Vec::with_capacity(targets.len());
        for batch in targets.chunk_by(|a, b| a.time == b.time).flat_map(|alike| alike.chunks(BATCH)) {
            monitor.check()?;
            let time = batch[0].time;
            let (seen, y) = if (from..=to).contains(&time) {
                (noise.without(&panel.gaps(time - from))?, panel.filled([time - from]))
            } else {
                (noise.without(&(0..n).collect::<Vec<_>>())?, Matrix::zeros(n, 1))
            };
            // Each target is linear in the coefficient fields, with these slopes, plus independent remainders.
            let mut slopes = Matrix::zeros(coefficients.len(), batch.len());
            for (k, target) in batch.iter().enumerate() {
                let error = self.krige(self.theta, &seen, set, target.place, false);
                let own: &Vec<Kriging> = places.entry(target.place).or_insert_with(|| {
                    let each = |(field, theta)| self.krige(theta, field, set, target.place, true);
                    fields.iter().zip(self.theta[3..].chunks(3)).map(each).collect()
                });
                let mut variance = error.variance;
                for (j, (field, f)) in own.iter().zip(self.panel.basis.column(time)).enumerate() {
                    (0..n).for_each(|i| slopes[(j * n + i, k)] = f * (field.weights[i] - error.weights[i]));
                    variance += f * f * field.variance;
                }
                out.push((dot(&error.weights, y.values()) + dot(slopes.column(k), &coefficients), variance));
            }
            let (white, start) = (factor.forward_rows(slopes.transposed()).transposed(), out.len() - batch.len());
            (0..batch.len()).for_each(|k| out[start + k].1 += dot(white.column(k), white.column(k)));
        }
        Ok(out)
    }
}

/// The basis may run past the panel's last time, for forecasts.
pub(super) fn predict(spec: &Reader, monitor: &Monitor) -> Result<Value> {
    let panel = Panel::read(spec)?;
    let (n, times) = (panel.y.rows(), panel.y.columns());
    let Some(theta) = spec.sized("points", 3 * (panel.basis.rows() + 1))? else {
        fail!(Internal, "`points` is missing.")
    };
    let sets = spec.lists("sets")?.iter().map(|set| positions(set, "stations", n)).collect::<Result<Vec<_>>>()?;
    let across = spec.matrix("across", n)?;
    let (set, from, to) =
        (positions(spec, "set", sets.len())?, positions(spec, "from", times)?, positions(spec, "to", times)?);
    let (time, place) = (positions(spec, "time", panel.basis.columns())?, positions(spec, "place", across.columns())?);
    let target =
        |row: usize| Target { subset: (set[row], from[row], to[row]), time: time[row], place: place[row], row };
    let mut targets: Vec<_> = (0..place.len()).map(target).collect();
    targets.sort();

    let problem = Problem { panel, theta, sets, across };
    let groups: Vec<_> = targets.chunk_by(|a, b| a.subset == b.subset).collect();
    let results: Vec<_> = groups.into_par_iter().map(|group| problem.predict(group, monitor)).collect::<Result<_>>()?;
    let (mut means, mut variances) = (vec![0.0; targets.len()], vec![0.0; targets.len()]);
    for (target, moments) in targets.iter().zip(results.into_iter().flatten()) {
        (means[target.row], variances[target.row]) = moments;
    }
    Ok(list!("mean" => means, "variance" => variances))
}
