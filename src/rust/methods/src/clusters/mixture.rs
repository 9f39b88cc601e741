//! The nonparametric maximum likelihood estimate of a mixture of levels, after Schlattmann, Gallinat and Bohning:
//! vertex exchange on a grid, then EM. The areas are the units, and a bootstrap of them chooses the number of levels.

use lagom_inference::chains::stream;
use lagom_inference::Monitor;
use lagom_linalg::dense::{axpy, dot};
use lagom_linalg::Matrix;
use lagom_model::special::bisect;
use lagom_model::{list, Reader, Result, Value};
use rand::Rng;
use rayon::prelude::*;

use super::rows::{Family, Rows};

/// Half of the grid is evenly spaced, and half at quantiles of the areas' own estimates.
const GRID: usize = 60;
/// Levels coincide if merging them costs less log likelihood than this.
const NEGLIGIBLE: f64 = 2e-3;

#[derive(Clone)]
struct Fit<'a> {
    rows: &'a Rows,
    monitor: &'a Monitor,
    /// How often each area is in the sample.
    counts: Vec<f64>,
    beta: Vec<f64>,
    /// Each area's sufficient statistics given `beta`; their ratio is its own estimate.
    y: Vec<f64>,
    size: Vec<f64>,
    /// The part of the log likelihood that depends on `beta` alone.
    constant: f64,
    /// Levels with their weights.
    support: Vec<(f64, f64)>,
}

pub(super) fn run(spec: &Reader, monitor: &Monitor) -> Result<Value> {
    let (rows, seed) = (&Rows::read(spec)?, spec.required("seed")?);
    let counts: Vec<f64> =
        rows.by_area(rows.size.iter().copied()).into_iter().map(|size| f64::from(size > 0.0)).collect();
    let units: Vec<usize> = (0..rows.areas).filter(|&area| counts[area] > 0.0).collect();
    let (beta, support) = (vec![0.0; rows.x.columns()], vec![(1.0, 1.0)]);
    let mut fit = Fit { rows, monitor, counts, beta, y: Vec::new(), size: Vec::new(), constant: 0.0, support };
    fit.set_statistics();
    fit.climb()?;
    let gradient = fit.maximise()?;
    let resample = |number: usize| {
        let (mut rng, mut again) = (stream(seed, number), Fit { counts: vec![0.0; rows.areas], ..fit.clone() });
        units.iter().for_each(|_| again.counts[units[rng.random_range(0..units.len())]] += 1.0);
        again.set_statistics();
        again.maximise()?;
        Ok([&[again.support.len() as f64], &again.beta[..]].concat())
    };
    let resamples: Vec<Vec<f64>> =
        (0..spec.count("bootstrap")?.unwrap_or(0)).into_par_iter().map(resample).collect::<Result<_>>()?;
    let votes = |count: &usize| resamples.iter().filter(|own| own[0] == *count as f64).count();
    let (most, chosen) = (fit.support.len(), spec.count("components")?);
    let winner = resamples.iter().map(|own| own[0] as usize).max_by_key(|count| (votes(count), usize::MAX - count));
    let mut converged = true;
    while fit.support.len() > chosen.or(winner).unwrap_or(most).max(1) {
        fit.support = fit.cheapest_merge().1;
        converged = fit.climb()?;
    }
    fit.support.sort_by(|a, b| a.0.total_cmp(&b.0));
    let (levels, weights): (Vec<f64>, Vec<f64>) = fit.support.iter().copied().unzip();
    let (log_likelihood, chances) = fit.expect(&fit.support);
    Ok(list!(
        "levels" => levels, "weights" => weights, "chances" => chances, "beta" => fit.beta, "most" => most,
        "log.likelihood" => log_likelihood + rows.constant.iter().filter(|x| !x.is_nan()).sum::<f64>(),
        "gradient" => gradient, "converged" => converged, "resamples" => resamples.concat(),
    ))
}

impl Fit<'_> {
    fn gaussian(&self) -> bool {
        self.rows.family == Family::Gaussian
    }

    fn set_statistics(&mut self) {
        let (rows, linear) = (self.rows, self.rows.x.apply(&self.beta));
        let each = |of: &dyn Fn(f64, f64, f64) -> f64| {
            rows.by_area((0..rows.count()).map(|row| of(rows.y[row], rows.size[row], linear[row])))
        };
        let constants;
        (self.y, self.size, constants) = if self.gaussian() {
            (each(&|y, w, x| w * (y - x)), each(&|_, w, _| w), each(&|y, w, x| -0.5 * w * (y - x).powi(2)))
        } else {
            (each(&|y, _, _| y), each(&|_, size, x| size * x.exp()), each(&|y, _, x| y * x))
        };
        self.constant = dot(&constants, &self.counts);
    }

    /// The log likelihood, and each area's probability of each level: a column for each area.
    fn expect(&self, support: &[(f64, f64)]) -> (f64, Matrix) {
        let natural = |&(level, weight): &(f64, f64)| match self.gaussian() {
            true => [level, 0.5 * level * level, weight.ln()],
            false => [level.max(1e-300).ln(), level, weight.ln()],
        };
        let natural: Vec<[f64; 3]> = support.iter().map(natural).collect();
        let (mut total, mut chances) = (self.constant, Matrix::zeros(support.len(), self.rows.areas));
        for (area, own) in chances.values_mut().chunks_exact_mut(support.len()).enumerate() {
            own.iter_mut().zip(&natural).for_each(|(log, [a, b, c])| *log = self.y[area] * a - self.size[area] * b + c);
            let top = own.iter().copied().fold(f64::NEG_INFINITY, f64::max);
            own.iter_mut().for_each(|log| *log = (*log - top).max(-300.0).exp());
            let sum: f64 = own.iter().sum();
            own.iter_mut().for_each(|chance| *chance /= sum);
            total += self.counts[area] * (top + sum.ln());
        }
        (total, chances)
    }

    /// EM, with a Newton step for the coefficients. Returns whether it converged.
    fn climb(&mut self) -> Result<bool> {
        let mut last = f64::NEG_INFINITY;
        for _ in 0..5000 {
            self.monitor.check()?;
            let (value, chances) = self.expect(&self.support);
            if (value - last).abs() < 1e-6 + 1e-14 * value.abs() {
                return Ok(true);
            }
            last = value;
            let mut sums = vec![[1e-300; 3]; self.support.len()];
            for (area, count) in self.counts.iter().enumerate() {
                for (sum, chance) in sums.iter_mut().zip(chances.column(area)) {
                    axpy(sum, count * chance, &[1.0, self.y[area], self.size[area]]);
                }
            }
            let total: f64 = self.counts.iter().sum();
            self.support = sums.iter().map(|[count, y, size]| (y / size, count / total)).collect();
            if !self.beta.is_empty() {
                self.step_coefficients(&chances)?;
            }
        }
        Ok(false)
    }

    fn step_coefficients(&mut self, chances: &Matrix) -> Result<()> {
        let (rows, x) = (self.rows, &self.rows.x);
        let levels = chances.apply_transposed(&self.support.iter().map(|point| point.0).collect::<Vec<_>>());
        let of_row = |(row, linear): (usize, f64)| {
            let (level, count, size) = (levels[rows.area[row]], self.counts[rows.area[row]], rows.size[row]);
            let weight = count * if self.gaussian() { size } else { size * level * linear.exp() };
            (
                if self.gaussian() { weight * (rows.y[row] - linear - level) } else { count * rows.y[row] - weight },
                weight,
            )
        };
        let (residuals, weights): (Vec<f64>, Vec<f64>) =
            x.apply(&self.beta).into_iter().enumerate().map(of_row).unzip();
        let mut information =
            x.transposed_times(&Matrix::from_fn(x.rows(), x.columns(), |i, k| weights[i] * x[(i, k)]));
        // A resample may leave out every row of a factor's level.
        (0..x.columns()).for_each(|k| information[(k, k)] += 1e-8 * (1.0 + information[(k, k)]));
        let mut step = x.apply_transposed(&residuals);
        information.cholesky()?.solve(&mut step);
        let longest = if self.gaussian() { 1.0 } else { x.apply(&step).iter().fold(1.0, |most, x| x.abs().max(most)) };
        axpy(&mut self.beta, 1.0 / longest, &step);
        self.set_statistics();
        Ok(())
    }

    /// Exchanges weight between the support and a grid. Returns the greatest gradient `D` before it does.
    fn exchange(&mut self) -> f64 {
        let sampled = (0..self.rows.areas).filter(|&area| self.counts[area] > 0.0);
        let mut own: Vec<f64> = sampled.map(|area| self.y[area] / self.size[area]).collect();
        own.sort_by(f64::total_cmp);
        let (last, total) = (own.len().saturating_sub(1), self.counts.iter().sum::<f64>());
        for share in (0..GRID / 2).filter(|_| !own.is_empty()).map(|k| k as f64 / (GRID / 2 - 1) as f64) {
            self.support
                .extend([(own[0] + share * (own[last] - own[0]), 0.0), (own[(share * last as f64) as usize], 0.0)]);
        }
        let densities =
            self.expect(&self.support.iter().map(|point| (point.0, 1.0)).collect::<Vec<_>>()).1.transposed();
        let (mut weights, mut first): (Vec<f64>, _) = (self.support.iter().map(|point| point.1).collect(), None);
        for _ in 0..100 {
            let mixed = densities.apply(&weights);
            let gradient =
                densities.apply_transposed(&self.counts.iter().zip(&mixed).map(|(n, f)| n / f).collect::<Vec<_>>());
            let order = |a: &usize, b: &usize| gradient[*a].total_cmp(&gradient[*b]);
            let best = (0..weights.len()).max_by(order).unwrap_or(0);
            let worst = (0..weights.len()).filter(|&k| weights[k] > 0.0).min_by(order).unwrap_or(0);
            first.get_or_insert(gradient[best] / total);
            if gradient[best] - total < NEGLIGIBLE {
                break;
            }
            let gaps: Vec<f64> =
                densities.column(best).iter().zip(densities.column(worst)).map(|(a, b)| a - b).collect();
            let fall = |moved: f64| {
                -gaps
                    .iter()
                    .zip(&mixed)
                    .zip(&self.counts)
                    .map(|((gap, f), n)| n * gap / (f + moved * gap).max(1e-200))
                    .sum::<f64>()
            };
            let moved = if fall(weights[worst]) <= 0.0 { weights[worst] } else { bisect(0.0, weights[worst], fall) };
            weights[best] += moved;
            weights[worst] -= moved;
        }
        self.support =
            self.support.iter().zip(weights).filter(|point| point.1 > 0.0).map(|(at, weight)| (at.0, weight)).collect();
        first.unwrap_or(1.0)
    }

    /// The best log likelihood after merging two adjacent levels, and that support.
    fn cheapest_merge(&mut self) -> (f64, Vec<(f64, f64)>) {
        self.support.sort_by(|a, b| a.0.total_cmp(&b.0));
        let merged = |k: usize| {
            let mut support = self.support.clone();
            let ((a, p), (b, q)) = (support.remove(k), support[k - 1]);
            support[k - 1] = ((a * p + b * q) / (p + q), p + q);
            (self.expect(&support).0, support)
        };
        (1..self.support.len())
            .map(merged)
            .max_by(|a, b| a.0.total_cmp(&b.0))
            .unwrap_or((f64::NEG_INFINITY, Vec::new()))
    }

    /// Returns the log likelihood.
    fn merge_coincident(&mut self) -> f64 {
        loop {
            let (value, (merged, support)) = (self.expect(&self.support).0, self.cheapest_merge());
            if support.is_empty() || value - merged > NEGLIGIBLE {
                return value;
            }
            self.support = support;
        }
    }

    /// Returns the greatest gradient at the estimate. At the global maximum, it is one.
    fn maximise(&mut self) -> Result<f64> {
        let mut last = f64::NEG_INFINITY;
        for _ in 0..20 {
            self.exchange();
            self.merge_coincident();
            self.climb()?;
            let value = self.merge_coincident();
            if value - std::mem::replace(&mut last, value) < NEGLIGIBLE {
                break;
            }
        }
        Ok(self.clone().exchange())
    }
}
