//! The search for the mode of the hyperparameters.
//!
//! A trust-region quasi-Newton method. Each gradient brings the average information of the precisions for free, so
//! the model of the Hessian is rebuilt from that at every point and corrected by the latest steps. A general optimiser
//! would have to learn the same from many more factorisations.

use std::ops::Range;

use lagom_linalg::dense::dot;
use lagom_model::{fail, Error, Kind, Model, Result, Transform};

use super::curvature::Curvature;
use super::gaussian::{Gaussian, Start};
use super::gradient::Point;
use super::kinks::{self, Bracket};

const MOST_ITERATIONS: usize = 200;
/// The search ends when the next step would be shorter than this many posterior standard deviations.
const CLOSE: f64 = 0.06;
/// The least curvature that is believed; it stands for a standard deviation of ten on the internal scale.
pub(super) const FLATTEST: f64 = 0.01;

pub(crate) struct Mode {
    pub point: Point,
    pub curvature: Curvature,
    pub iterations: usize,
    /// The distance to the true mode, as the last Newton step sees it, in standard deviations.
    pub distance: f64,
    /// How far the next-order term would move each hyperparameter, in its standard deviations.
    pub bias: Vec<f64>,
    pub warning: Option<String>,
}

/// Whether a failure only says that these hyperparameters are out of reach.
pub(crate) fn survivable(error: &Error) -> bool {
    matches!(error.kind, Kind::Numerical | Kind::Improper)
}

/// R-INLA's starting values, except that with a location family the precisions start from the response's own scale.
pub(crate) fn starting_values(model: &Model) -> Vec<f64> {
    let observations = &model.observations;
    let start = |&j: &usize| {
        let (hyper, of_family) = (&model.hypers[j], j < observations.hyper_count());
        let copy = model.terms.iter().find(|term| !term.source.is_empty() && term.hypers.contains(&j));
        if let Some(copy) = copy.filter(|_| !hyper.initial_given && hyper.transform == Transform::Identity) {
            // From too large a coefficient, the copy's rows would flatten the source, which is a peak of its own.
            let ratio = effect_size(model, &copy.nodes) / effect_size(model, &copy.source);
            return if ratio > 0.0 { ratio.min(hyper.initial) } else { hyper.initial };
        }
        if hyper.initial_given || !hyper.label.to_lowercase().starts_with("precision") {
            return hyper.initial;
        }
        let rows: Vec<usize> =
            if of_family { observations.rows_of(j).collect() } else { observations.rows().collect() };
        let located = observations.is_located() || rows.iter().all(|&row| observations.likelihood(row).is_gaussian());
        let log_variance = spread(model, &rows).ln();
        match of_family {
            _ if !located || !log_variance.is_finite() => hyper.initial,
            true => 1.0 - log_variance,
            false => 2.0 - log_variance,
        }
    };
    model.free.iter().map(start).collect()
}

/// The variance of the predictors that these rows would choose by themselves.
fn spread(model: &Model, rows: &[usize]) -> f64 {
    let residuals: Vec<f64> =
        rows.iter().map(|&row| model.observations.likelihood(row).start(row) - model.offset[row]).collect();
    let mean = residuals.iter().sum::<f64>() / residuals.len() as f64;
    residuals.iter().map(|r| (r - mean).powi(2)).sum::<f64>() / residuals.len() as f64
}

/// The standard deviation that these nodes would have if they explained all the spread of their rows.
fn effect_size(model: &Model, nodes: &Range<usize>) -> f64 {
    let (mut rows, mut squares) = (Vec::new(), 0.0);
    for row in model.observations.rows() {
        let own = model.design.row(row).filter(|&(node, _)| nodes.contains(&(node as usize)));
        let square: f64 = own.map(|(_, weight)| weight * weight).sum();
        if square > 0.0 {
            rows.push(row);
            squares += square;
        }
    }
    (spread(model, &rows) * rows.len() as f64 / squares).sqrt()
}

/// On return the first worker holds the approximation at the mode. Without `search`, `start` is taken as the mode.
pub(crate) fn find(workers: &mut Vec<Gaussian>, start: &[f64], guess: &Start, search: bool) -> Result<Mode> {
    let mut point = workers[0].point(start, guess, if search && !start.is_empty() { 0.05 } else { 1e-5 })?;
    let (mut iterations, mut known, kinked) = (0, None, kinks::places(&workers[0].engine.model));
    loop {
        let mut scales = Curvature { matrix: point.information.clone() };
        if search && !start.is_empty() {
            (point, scales) = climb(&mut workers[0], point, known, &mut iterations)?;
        }
        let (mut curvature, remainder_slope) = differentiate(workers, &point, &scales)?;
        let higher = bracket_kinks(workers, &point, &mut curvature, &kinked)?;
        let smooth = kinks::held(curvature.clone(), &kinked);
        let distance = dot(&smooth.step(&point.gradient, f64::INFINITY), &point.gradient).sqrt();
        if search && (distance > 2.5 * CLOSE || higher.is_some()) && iterations < MOST_ITERATIONS {
            (known, iterations) = (Some(smooth), iterations + 10);
            if let Some(higher) = higher {
                (point, known) = (workers[0].point(&higher.theta, &higher.mode, 1e-3)?, None);
            }
            continue;
        }
        let warning = if search { verdict(&workers[0].engine.model, &point, &curvature, distance)? } else { None };
        let axes = curvature.axes(FLATTEST);
        let in_sds = |j: usize| {
            let shift: f64 = axes.iter().map(|axis| axis[j] * dot(axis, &remainder_slope)).sum();
            shift / axes.iter().map(|axis| axis[j] * axis[j]).sum::<f64>().sqrt()
        };
        return Ok(Mode {
            bias: (0..start.len()).map(in_sds).collect(),
            point,
            curvature,
            iterations,
            distance,
            warning,
        });
    }
}

/// Returns the last point, at which `gaussian` is left, and the last model of the Hessian.
fn climb(
    gaussian: &mut Gaussian,
    mut point: Point,
    known: Option<Curvature>,
    iterations: &mut usize,
) -> Result<(Point, Curvature)> {
    let engine = gaussian.engine;
    let (d, scales): (_, Vec<bool>) =
        (point.theta.len(), engine.model.free_hypers().map(|hyper| hyper.scales).collect());
    let height = |point: &Point| point.value + engine.model.rounding(&point.theta);
    let mut secants: Vec<(Vec<f64>, Vec<f64>)> = Vec::new();
    let mut shapes: Vec<f64> = point.gradient.iter().map(|slope| slope.abs().max(1.0)).collect();
    let (mut radius, mut slack, mut at_point) = (2.0, 0.05, true);
    loop {
        let mut curvature = known.clone().unwrap_or_else(|| free_curvature(&point, &scales, &shapes));
        secants.iter().for_each(|(step, fall)| curvature.update(step, fall));
        let step = curvature.step(&point.gradient, radius);
        let gain = dot(&step, &point.gradient);
        let runaway = point.theta.iter().any(|theta| theta.abs() > 80.0);
        if gain < CLOSE * CLOSE || radius < 1e-4 || runaway || *iterations >= MOST_ITERATIONS {
            if at_point && slack <= 1e-3 {
                return Ok((point, curvature));
            }
            (slack, at_point) = (1e-4, true);
            point = gaussian.point(&point.theta, &point.mode, slack)?;
            continue;
        }
        *iterations += 1;
        engine.monitor.report(format!("searching for the mode: step {iterations}, log posterior {:.2}", point.value));
        let theta: Vec<f64> = point.theta.iter().zip(&step).map(|(theta, step)| theta + step).collect();
        let (length, wanted) =
            (step.iter().fold(0.0, |most: f64, s| most.max(s.abs())), if gain < 0.5 { 1e-3 } else { 0.03 });
        at_point = false;
        let next = match gaussian.point(&theta, &point.predict(&theta), wanted) {
            Ok(next) => next,
            Err(error) if survivable(&error) => {
                radius = 0.3 * length;
                continue;
            }
            Err(error) => return Err(error),
        };
        let fall: Vec<f64> = point.gradient.iter().zip(&next.gradient).map(|(before, after)| before - after).collect();
        let mut learnt = curvature;
        learnt.update(&step, &fall);
        (0..d).for_each(|j| shapes[j] = learnt.matrix[j][j]);
        // Long steps say little about the curvature where they end.
        secants.retain(|_| length < 1.0);
        secants.drain(..secants.len().saturating_sub(d));
        // Over a short step the slopes are more accurate than the difference of two large values.
        let rise = if gain < 0.05 { gain - 0.5 * dot(&step, &fall) } else { height(&next) - height(&point) };
        if length < 1.0 || rise < 0.0 {
            secants.push((step, fall));
        }
        if rise > 0.0 {
            radius = if rise > 0.3 * gain { f64::max(radius, 2.0 * length).min(4.0) } else { length };
            (point, slack, at_point) = (next, wanted, true);
        } else {
            radius = 0.4 * length;
        }
    }
}

/// The information of the precisions, and running estimates for the other hyperparameters.
fn free_curvature(point: &Point, scales: &[bool], shapes: &[f64]) -> Curvature {
    let mut matrix = point.information.clone();
    // In a log precision the slope is a - b exp(t), not linear; this stretch makes Newton's step land on its root.
    let stretch = |j: usize| {
        let ratio = (point.gradient[j] / point.information[j][j].max(FLATTEST)).clamp(-0.9, 50.0);
        if scales[j] && ratio > 1e-6 {
            (ratio / ratio.ln_1p()).sqrt()
        } else {
            1.0
        }
    };
    for (j, row) in matrix.iter_mut().enumerate() {
        row.iter_mut().enumerate().for_each(|(k, value)| *value *= stretch(j) * stretch(k));
        row[j] = if scales[j] { row[j].max(FLATTEST) } else { shapes[j].max(FLATTEST) };
    }
    Curvature { matrix }
}

/// Forward differences of the exact gradient and of the remainder. The first worker is left at the mode.
fn differentiate(workers: &mut Vec<Gaussian>, point: &Point, guess: &Curvature) -> Result<(Curvature, Vec<f64>)> {
    let (engine, d) = (workers[0].engine, point.theta.len());
    let row = |gaussian: &mut Gaussian, j: usize| {
        let (mut theta, step) = (point.theta.clone(), (0.1 / guess.matrix[j][j].sqrt()).min(0.02));
        theta[j] += step;
        let moved = gaussian.point(&theta, &point.predict(&theta), 1e-3)?;
        let falls = point.gradient.iter().zip(moved.gradient).map(|(before, after)| before - after);
        Ok(falls.chain([moved.remainder - point.remainder]).map(|change| change / step).collect())
    };
    let mut others = workers.split_off(1);
    let rows: Result<Vec<Vec<f64>>> = engine.map(&mut others, || Gaussian::new(engine), d, row).into_iter().collect();
    workers.append(&mut others);
    let rows = rows?;
    let matrix = (0..d).map(|j| (0..d).map(|k| 0.5 * (rows[j][k] + rows[k][j])).collect()).collect();
    Ok((Curvature { matrix }, rows.iter().map(|row| row[d]).collect()))
}

/// Revises the curvature in the `kinked` hyperparameters, and returns any higher point that is met on the way.
fn bracket_kinks(
    workers: &mut Vec<Gaussian>,
    point: &Point,
    curvature: &mut Curvature,
    kinked: &[usize],
) -> Result<Option<Point>> {
    let (engine, mut others, mut higher) = (workers[0].engine, workers.split_off(1), None);
    let job = |gaussian: &mut Gaussian, k: usize| Bracket::new(gaussian, point, kinked[k]);
    let brackets = engine.map(&mut others, || Gaussian::new(engine), kinked.len(), job);
    workers.append(&mut others);
    for (bracket, &j) in brackets.into_iter().zip(kinked) {
        let bracket = bracket?;
        bracket.revise(curvature, j);
        higher = bracket.higher(higher.as_ref().unwrap_or(point)).cloned().or(higher);
    }
    kinks::separate(curvature, kinked);
    Ok(higher)
}

fn verdict(model: &Model, point: &Point, curvature: &Curvature, distance: f64) -> Result<Option<String>> {
    let Some((flattest, along)) = curvature.flattest() else { return Ok(None) };
    let runaway = point.theta.iter().position(|theta| theta.abs() > 80.0);
    let hyper = &model.hypers[model.free[runaway.unwrap_or(along)]];
    let label = &hyper.label;
    if (flattest < FLATTEST || runaway.is_some() || distance > 0.5) && !hyper.has_proper_prior() {
        fail!(
            Improper,
            "The posterior is improper: it has no peak in \"{label}\", whose prior is flat or improper. Give that \
             hyperparameter a proper prior, such as \"pc.prec\", or fix it."
        );
    }
    Ok(if distance > 0.5 || runaway.is_some() {
        Some(format!(
            "The search for the hyperparameters' mode did not converge, so the results are unreliable. Try other \
             `initial` values, `scale.model = TRUE`, or a tighter prior for \"{label}\"."
        ))
    } else {
        (flattest < FLATTEST).then(|| {
            format!("The posterior of \"{label}\" has no clear peak, so its summary is unreliable. Try a tighter prior, or fix it.")
        })
    })
}
