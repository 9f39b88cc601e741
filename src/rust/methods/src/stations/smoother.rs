//! The backward pass: exact moments and joint draws of trend plus field, at any places and steps.
//!
//! A new place's field is its projection on the knots plus, in the full-rank models, a remainder that no observation
//! informs. The coefficients are normal about the point's `centre`, with the covariance `root root'`.

use lagom_inference::chains::{stream, Stream};
use lagom_inference::Monitor;
use lagom_linalg::dense::dot;
use lagom_linalg::Matrix;
use lagom_model::correlation::distances;
use lagom_model::{fail, list, Reader, Result, Value};

use super::filter::{Point, Step, Table, JITTER};
use super::{columns_at, positions, scaled};
use crate::random::normal;

struct Targets<'a> {
    table: Table<'a>,
    point: Point<'a>,
    steps: Vec<Step>,
    places: Matrix,
    loadings: Matrix,
    /// The place of each row, and the rows of each step.
    place: Vec<usize>,
    rows: Vec<Vec<usize>>,
    design: Matrix,
    root: Matrix,
    remainder: bool,
}

impl<'a> Targets<'a> {
    fn read(spec: &Reader<'a>, monitor: &Monitor) -> Result<Self> {
        let table = Table::read(spec)?;
        let Some(values) = spec.sized("points", table.point_size())? else { fail!(Internal, "`points` is missing.") };
        let point = table.point(values);
        let mut steps = Vec::new();
        table.filter(&point, monitor, |step| steps.push(step))?;
        let places = spec.matrix("places", spec.required("places")?.len() / table.knots.columns().max(1))?;
        let place = positions(spec, "place", places.rows())?;
        let mut rows = vec![Vec::new(); steps.len()];
        positions(spec, "step", steps.len())?.into_iter().enumerate().for_each(|(row, t)| rows[t].push(row));
        Ok(Self {
            loadings: table.loadings(&point, &distances(&places, &table.knots, table.longlat))?,
            design: spec.matrix("design", place.len())?,
            root: spec.matrix("root", table.covariates())?,
            remainder: spec.flag("remainder")? == Some(true),
            table,
            point,
            steps,
            places,
            place,
            rows,
        })
    }

    /// The steps from the last back to the first that has a target.
    fn backwards(&self) -> impl Iterator<Item = (&Step, &Vec<usize>)> {
        let first = self.rows.iter().position(|rows| !rows.is_empty()).unwrap_or(0);
        self.steps.iter().zip(&self.rows).skip(first).rev()
    }

    fn loadings_of(&self, rows: &[usize]) -> Matrix {
        columns_at(&self.loadings, rows.iter().map(|&row| self.place[row]))
    }

    /// The share of a place's variance that the knots leave unexplained.
    fn unexplained(&self, place: usize) -> f64 {
        let own = self.loadings.column(place);
        f64::from(self.remainder) * (1.0 - dot(own, own)).max(0.0)
    }

    /// For each step, the field's prior variance, and its regression on the step before.
    fn prior(&self) -> Vec<(f64, f64)> {
        let (rho, sill) = (self.point.rho, self.point.sill);
        let segment = |(&length, &first): (&usize, &f64)| {
            std::iter::successors(Some((first, 0.0)), move |&(last, _)| Some((rho * rho * last + sill, rho)))
                .take(length)
        };
        self.table.lengths.iter().zip(self.point.first).flat_map(segment).collect()
    }

    /// Adds draws of the remainder, which are independent between places unless `joint`.
    fn add_remainder(&self, out: &mut Matrix, joint: bool, rng: &mut Stream, monitor: &Monitor) -> Result<()> {
        let factor = joint.then(|| {
            let apart = distances(&self.places, &self.places, self.table.longlat);
            let mut left = self.point.correlation.symmetric(&apart, self.point.range);
            left.add_scaled(-1.0, &self.loadings.transposed_times(&self.loadings));
            (0..left.rows()).for_each(|i| left[(i, i)] += 10.0 * JITTER);
            left.cholesky()
        });
        let factor = factor.transpose()?;
        let spread: Vec<f64> = (0..self.places.rows()).map(|i| self.unexplained(i).sqrt()).collect();
        // Steps without targets are jumped over: `kept` is the regression on the last step that was drawn.
        let (mut state, mut kept, mut last) = (Matrix::zeros(spread.len(), out.columns()), 0.0, 0.0);
        for ((variance, rho), rows) in self.prior().into_iter().zip(&self.rows) {
            kept *= rho;
            if rows.is_empty() {
                continue;
            }
            monitor.check()?;
            let noise = normals(rng, state.rows(), state.columns());
            let fresh = match &factor {
                Some(factor) => factor.lower().times(&noise),
                None => Matrix::from_fn(noise.rows(), noise.columns(), |i, k| spread[i] * noise[(i, k)]),
            };
            state = scaled(state, kept);
            state.add_scaled((variance - kept * kept * last).max(0.0).sqrt(), &fresh);
            (kept, last) = (1.0, variance);
            for k in 0..out.columns() {
                rows.iter().for_each(|&row| out[(row, k)] += state[(self.place[row], k)]);
            }
        }
        Ok(())
    }
}

fn normals(rng: &mut Stream, rows: usize, columns: usize) -> Matrix {
    Matrix::from_fn(rows, columns, |_, _| normal(rng))
}

/// The inverse of a step's block, if the step depends on the next.
fn tie(step: &Step) -> Option<&Matrix> {
    step.block.inverse.as_ref().filter(|_| step.link != 0.0)
}

pub(super) fn moments(spec: &Reader, monitor: &Monitor) -> Result<Value> {
    let targets = Targets::read(spec, monitor)?;
    let (p, prior) = (targets.table.covariates(), targets.prior());
    let (mut means, mut variances) = (targets.design.apply(targets.point.centre), vec![0.0; targets.place.len()]);
    // What is left of each row's covariates once the field has absorbed its share of them.
    let mut exposed = targets.design.clone();
    let (mut mean, mut covariance) = (Matrix::default(), Matrix::default());
    for ((step, rows), &(variance, _)) in targets.backwards().zip(prior.iter().rev()) {
        monitor.check()?;
        if rows.is_empty() && targets.point.rho == 0.0 {
            continue;
        }
        let mut own = (step.mean.clone(), step.block.inverse.clone().unwrap_or_else(|| step.block.factor.inverse()));
        if let Some(inverse) = tie(step) {
            own.0.add_scaled(step.link, &inverse.times(&mean));
            own.1.add_scaled(step.link * step.link, &inverse.times(&covariance).times(inverse));
        }
        (mean, covariance) = own;
        let loadings = targets.loadings_of(rows);
        let (field, spread) = (mean.transposed_times(&loadings), covariance.times(&loadings));
        for (k, &row) in rows.iter().enumerate() {
            means[row] += field[(p, k)];
            variances[row] =
                dot(loadings.column(k), spread.column(k)) + variance * targets.unexplained(targets.place[row]);
            (0..p).for_each(|j| exposed[(row, j)] -= field[(j, k)]);
        }
    }
    for j in 0..p {
        variances.iter_mut().zip(exposed.apply(targets.root.column(j))).for_each(|(sum, part)| *sum += part * part);
    }
    Ok(list!("mean" => means, "variance" => variances))
}

pub(super) fn draws(spec: &Reader, monitor: &Monitor) -> Result<Value> {
    let targets = Targets::read(spec, monitor)?;
    let (p, count) = (targets.table.covariates(), spec.count("draws")?.unwrap_or(1));
    let rng = &mut stream(spec.required("seed")?, 0);
    let shifts = targets.root.times(&normals(rng, p, count));
    let weights = Matrix::from_fn(p + 1, count, |j, k| if j < p { -shifts[(j, k)] } else { 1.0 });
    let mut out = targets.design.times(&Matrix::from_fn(p, count, |j, k| targets.point.centre[j] + shifts[(j, k)]));
    let mut state = Matrix::default();
    for (step, rows) in targets.backwards() {
        monitor.check()?;
        if rows.is_empty() && targets.point.rho == 0.0 {
            continue;
        }
        let mut own = normals(rng, step.mean.rows(), count);
        (0..count).for_each(|k| step.block.factor.backward(own.column_mut(k)));
        own.add_scaled(1.0, &step.mean.times(&weights));
        if let Some(inverse) = tie(step) {
            own.add_scaled(step.link, &inverse.times(&state));
        }
        state = own;
        let field = targets.loadings_of(rows).transposed_times(&state);
        for k in 0..count {
            rows.iter().zip(field.column(k)).for_each(|(&row, value)| out[(row, k)] += value);
        }
    }
    if targets.remainder {
        targets.add_remainder(&mut out, spec.flag("joint")? == Some(true), rng, monitor)?;
    }
    Ok(out.into())
}
