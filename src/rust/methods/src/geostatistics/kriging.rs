//! Generalised least squares on a set of sites, which gives both the likelihood and the kriging predictor.

use lagom_inference::Monitor;
use lagom_linalg::dense::dot;
use lagom_linalg::{Cholesky, Matrix};
use lagom_model::{fail, list, Reader, Result, Value};
use rayon::prelude::*;

use super::covariance::{Covariance, Sites};
use super::nearest::Tree;

/// Targets go to the threads in runs of this many.
const RUN: usize = 256;

struct Data<'a> {
    covariance: Covariance,
    sites: Sites<'a>,
    /// A column for each site: its covariates, and then its value.
    table: Matrix,
}

/// Some sites, with their table whitened.
struct Whitened {
    factor: Cholesky,
    table: Matrix,
    /// What was added to every covariance of a model without a sill, to make it positive definite.
    level: f64,
}

impl<'a> Data<'a> {
    fn new(spec: &Reader<'a>) -> Result<Self> {
        let covariance = Covariance::new(&spec.list("model")?)?;
        let sites = Sites::new(&spec.list("sites")?, &covariance)?;
        Ok(Self { table: spec.matrix("table", sites.len())?.transposed(), covariance, sites })
    }

    fn whiten(&self, chosen: &[usize]) -> Option<Whitened> {
        let n = chosen.len();
        let lower = |i: usize, j: usize| self.covariance.between(&self.sites, chosen[i], &self.sites, chosen[j]);
        let fill = |level: f64| Matrix::from_fn(n, n, |i, j| if i < j { 0.0 } else { level + lower(i, j) });
        let (level, factor) = if self.covariance.has_sill() {
            (0.0, fill(0.0).cholesky().ok()?)
        } else {
            let span = (0..n).map(|i| lower(i, 0).abs()).fold(f64::MIN_POSITIVE, f64::max);
            [8.0, 1e3, 1e6].into_iter().find_map(|times| Some((times * span, fill(times * span).cholesky().ok()?)))?
        };
        // A pivot that is only rounding would give weights without meaning.
        let sound = (0..n).all(|i| factor.lower()[(i, i)].powi(2) > 1e-13 * (level + lower(i, i)));
        let table = Matrix::from_fn(self.table.rows(), n, |k, i| self.table[(k, chosen[i])]);
        sound.then(|| Whitened { table: factor.forward_rows(table), factor, level })
    }
}

/// The log determinant and the table's whitened cross products, each summed over the `groups` of sites. Nothing if a
/// covariance matrix is singular.
pub(super) fn likelihood(spec: &Reader, monitor: &Monitor) -> Result<Value> {
    let data = Data::new(spec)?;
    let members: Vec<usize> = spec.positions("members", data.sites.len())?.into_iter().map(|k| k as usize).collect();
    let ends = spec.required("ends")?;
    let group = |k: usize| {
        monitor.check()?;
        let own = data.whiten(&members[if k == 0 { 0 } else { ends[k - 1] as usize }..ends[k] as usize]);
        Ok(own.map(|own| (own.factor.log_determinant(), own.table.times_transposed(&own.table))))
    };
    let Some(parts) = (0..ends.len()).into_par_iter().map(group).collect::<Result<Option<Vec<_>>>>()? else {
        return Ok(Value::Null);
    };
    let mut products = Matrix::zeros(data.table.rows(), data.table.rows());
    parts.iter().for_each(|part| products.add_scaled(1.0, &part.1));
    Ok(list!("log.determinant" => parts.iter().map(|part| part.0).sum::<f64>(), "products" => products))
}

/// The kriging equations of one neighbourhood, solved as far as they do not depend on the target.
struct Equations {
    chosen: Vec<usize>,
    whitened: Whitened,
    /// Of the trend's coefficients.
    precision: Cholesky,
    coefficients: Vec<f64>,
}

struct Targets<'a> {
    sites: Sites<'a>,
    /// A row of covariates for each.
    x: Matrix,
    weights: bool,
}

impl Equations {
    fn new(data: &Data, chosen: Vec<usize>) -> Result<Self> {
        let Some(whitened) = data.whiten(&chosen) else {
            fail!(Numerical, "the sites' covariance matrix is singular. Add a nugget, or use a rougher `covariance`.");
        };
        let (products, p) = (whitened.table.times_transposed(&whitened.table), data.table.rows() - 1);
        let precision = Matrix::from_fn(p, p, |i, j| products[(i, j)]).cholesky().ok();
        let sound = |factor: &Cholesky| (0..p).all(|k| factor.lower()[(k, k)].powi(2) > 1e-13 * products[(k, k)]);
        let Some(precision) = precision.filter(sound) else {
            fail!(
                Data,
                "the sites near a target do not determine the trend. Raise `neighbours`, or simplify the trend."
            );
        };
        let mut coefficients = products.column(p)[..p].to_vec();
        precision.solve(&mut coefficients);
        Ok(Self { chosen, whitened, precision, coefficients })
    }

    /// For each target in turn: the prediction, its variance, the multipliers times its covariates, and perhaps the
    /// weights of all sites.
    fn predict(&self, data: &Data, targets: &Targets, which: std::ops::Range<usize>, out: &mut Vec<f64>) {
        let (own, p) = (&self.whitened, self.coefficients.len());
        let cross =
            |k: usize, i: usize| data.covariance.between(&targets.sites, which.start + k, &data.sites, self.chosen[i]);
        let white =
            own.factor.forward_rows(Matrix::from_fn(which.len(), self.chosen.len(), |k, i| own.level + cross(k, i)));
        let (explained, white) = (own.table.times_transposed(&white), white.transposed());
        for (k, target) in which.clone().enumerate() {
            let x: Vec<f64> = (0..p).map(|j| targets.x[(target, j)]).collect();
            let gap: Vec<f64> = x.iter().zip(explained.column(k)).map(|(x, explained)| x - explained).collect();
            let mut multipliers = gap.clone();
            self.precision.solve(&mut multipliers);
            let total = own.level + data.covariance.between(&targets.sites, target, &targets.sites, target);
            let variance = total - dot(white.column(k), white.column(k)) + dot(&gap, &multipliers);
            out.extend([explained[(p, k)] + dot(&gap, &self.coefficients), variance.max(0.0), dot(&multipliers, &x)]);
            if targets.weights {
                let weight = |i: usize| white[(i, k)] + dot(&multipliers, own.table.column(i));
                let (mut weights, first): (Vec<f64>, _) = ((0..self.chosen.len()).map(weight).collect(), out.len());
                own.factor.backward(&mut weights);
                out.resize(first + data.sites.len(), 0.0);
                self.chosen.iter().zip(weights).for_each(|(&site, weight)| out[first + site] = weight);
            }
        }
    }
}

/// Places for the search of neighbours, in which a period counts as the distance `speed`.
fn search_places(sites: &Sites, speed: f64) -> Matrix {
    let d = sites.places.rows();
    let cell = |k: usize, i: usize| {
        if k < d {
            sites.places[(k, i)]
        } else {
            sites.times.map_or(0.0, |times| speed * times[i])
        }
    };
    Matrix::from_fn(d + usize::from(sites.times.is_some()), sites.len(), cell)
}

/// A column for each target, as [`Equations::predict`] lays it out.
pub(super) fn krige(spec: &Reader, monitor: &Monitor) -> Result<Value> {
    let data = Data::new(spec)?;
    let sites = Sites::new(&spec.list("targets")?, &data.covariance)?;
    let (n, m) = (data.sites.len(), sites.len());
    let targets = Targets { x: spec.matrix("x", m)?, sites, weights: spec.flag("weights")?.unwrap_or(false) };
    let (count, speed) = (spec.count("neighbours")?.unwrap_or(n), spec.number("speed")?.unwrap_or(0.0));
    let global = if count >= n { Some(Equations::new(&data, (0..n).collect())?) } else { None };
    let (tree, points) = (Tree::new(search_places(&data.sites, speed)), search_places(&targets.sites, speed));
    let run = |first: usize| {
        monitor.check()?;
        let (which, mut out, mut last) = (first..m.min(first + RUN), Vec::new(), None::<Equations>);
        if let Some(equations) = &global {
            equations.predict(&data, &targets, which, &mut out);
            return Ok(out);
        }
        for target in which {
            monitor.check()?;
            let chosen = tree.nearest(points.column(target), count);
            // The next cell of a grid often has the same neighbours.
            let equations = match last.take() {
                Some(equations) if equations.chosen == chosen => equations,
                _ => Equations::new(&data, chosen)?,
            };
            last.insert(equations).predict(&data, &targets, target..target + 1, &mut out);
        }
        Ok(out)
    };
    let runs: Vec<Vec<f64>> = (0..m).into_par_iter().step_by(RUN).map(run).collect::<Result<_>>()?;
    Ok(Value::Matrix(3 + if targets.weights { n } else { 0 }, runs.concat()))
}
