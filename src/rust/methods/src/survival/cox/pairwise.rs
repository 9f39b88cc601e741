//! The pairwise likelihood by Gauss-Hermite quadrature, and its parametric bootstrap. Here every row is a site.

use lagom_inference::chains::stream;
use lagom_inference::Monitor;
use lagom_linalg::dense::{axpy, dot};
use lagom_linalg::Matrix;
use lagom_model::quadrature::gauss_hermite;
use lagom_model::{list, Reader, Result, Value};
use rayon::prelude::*;

use super::full::{Full, Slopes};
use super::{correlation, read_theta, Cluster};
use crate::random::{exponential, normal};
use crate::survival::{cumulative, product, totals};

/// A value for each member of a pair.
type Two = [f64; 2];

struct Pairs {
    power: i32,
    theta: [f64; 2],
    rule: &'static [(f64, f64)],
    /// Pairs further apart are left out.
    cutoff: f64,
    /// Whether a pair's weight is one over the number of its cluster's other rows.
    balanced: bool,
}

/// A cluster's sum over its pairs: the value, its derivatives, and the weight that each site has in it.
struct Sum {
    value: f64,
    slopes: Slopes,
    weights: Vec<f64>,
}

impl Pairs {
    fn read(spec: &Reader, power: i32) -> Result<Self> {
        Ok(Self {
            power,
            theta: read_theta(spec)?,
            rule: gauss_hermite(spec.count("nodes")?.unwrap_or(7).clamp(1, 64)),
            cutoff: spec.number("cutoff")?.unwrap_or(f64::INFINITY),
            balanced: spec.flag("balanced")? == Some(true),
        })
    }

    /// Calls `visit` with each node's weight in a pair's integral, its position, its log frailties and its frailties.
    #[inline]
    fn visit_nodes(&self, events: Two, hazards: Two, rho: f64, mut visit: impl FnMut(f64, Two, Two, Two)) {
        let (sd, rest, mut own) = (self.theta[0].exp(), (1.0 - rho * rho).sqrt(), [0.0; 64]);
        self.rule.iter().zip(&mut own).for_each(|(&(q, _), factor)| *factor = (sd * rest * q).exp());
        for &(p, outer) in self.rule {
            let (z1, b1, shared) = (sd * p, (sd * p).exp(), (sd * rho * p).exp());
            let first = events[0] * z1 - hazards[0] * b1;
            for (&(q, inner), factor) in self.rule.iter().zip(&own) {
                let (z2, b2) = (sd * (rho * p + rest * q), shared * factor);
                visit(outer * inner * (first + events[1] * z2 - hazards[1] * b2).exp(), [p, q], [z1, z2], [b1, b2]);
            }
        }
    }

    fn weight(&self, cluster: &Cluster) -> f64 {
        if self.balanced {
            1.0 / (cluster.sites.len() as f64 - 1.0)
        } else {
            1.0
        }
    }

    /// The later sites that make a pair with a cluster's site `a`.
    fn partners<'c>(&'c self, cluster: &'c Cluster, a: usize) -> impl Iterator<Item = usize> + 'c {
        (a + 1..cluster.sites.len()).filter(move |&b| cluster.distances[(b, a)] <= self.cutoff)
    }

    /// For each site, its weight and its weighted mean frailty. For each pair, its distance, its weight, and the means
    /// of the sum of squares and of the product of its log frailties.
    fn moments(&self, cluster: &Cluster, events: &[f64], hazards: &[f64], monitor: &Monitor) -> Result<[Vec<f64>; 2]> {
        let (size, first, weight) = (cluster.sites.len(), cluster.sites.start, self.weight(cluster));
        let (mut sites, mut pairs) = (vec![0.0; 2 * size], Vec::new());
        for a in 0..size {
            monitor.check()?;
            for b in self.partners(cluster, a) {
                let both = |values: &[f64]| [values[first + a], values[first + b]];
                let (distance, mut sums) = (cluster.distances[(b, a)], [0.0; 5]);
                let rho = correlation(self.power, distance * (-self.theta[1]).exp())[0];
                self.visit_nodes(both(events), both(hazards), rho, |node, _, [z1, z2], [b1, b2]| {
                    sums.iter_mut()
                        .zip([1.0, b1, b2, z1 * z1 + z2 * z2, z1 * z2])
                        .for_each(|(sum, x)| *sum += node * x);
                });
                let means = sums.map(|sum| sum / sums[0]);
                axpy(&mut sites[2 * a..2 * a + 2], weight, &[1.0, means[1]]);
                axpy(&mut sites[2 * b..2 * b + 2], weight, &[1.0, means[2]]);
                pairs.extend([distance, weight, means[3], means[4]]);
            }
        }
        Ok([sites, pairs])
    }

    /// One pair's log integral, with its gradient and, if `second`, the lower triangle of its Hessian.
    fn pair(&self, events: Two, hazards: Two, distance: f64, second: bool) -> (f64, [f64; 4], [[f64; 4]; 4]) {
        let (sd, rho) = (self.theta[0].exp(), correlation(self.power, distance * (-self.theta[1]).exp()));
        let mut rest = [(1.0 - rho[0] * rho[0]).sqrt(), 0.0, 0.0];
        if rest[0] > 1e-7 {
            rest[1] = -rho[0] * rho[1] / rest[0];
            rest[2] = -(rho[1] * rho[1] + rho[0] * rho[2] + rest[1] * rest[1]) / rest[0];
        }
        let (mut total, mut gradient, mut hessian) = (0.0, [0.0; 4], [[0.0; 4]; 4]);
        self.visit_nodes(events, hazards, rho[0], |weight, [p, q], [z1, z2], [b1, b2]| {
            let [slope, bend] = [1, 2].map(|k| sd * (rho[k] * p + rest[k] * q));
            let (m1, m2) = (hazards[0] * b1, hazards[1] * b2);
            let g2 = events[1] - m2;
            let score = [-b1, -b2, (events[0] - m1) * z1 + g2 * z2, g2 * slope];
            total += weight;
            (0..4).for_each(|i| gradient[i] += weight * score[i]);
            if second {
                let complete = [
                    [0.0; 4],
                    [0.0; 4],
                    [-b1 * z1, -b2 * z2, score[2] - m1 * z1 * z1 - m2 * z2 * z2, 0.0],
                    [0.0, -b2 * slope, score[3] - m2 * z2 * slope, g2 * bend - m2 * slope * slope],
                ];
                (0..4).for_each(|i| {
                    (0..=i).for_each(|j| hessian[i][j] += weight * (complete[i][j] + score[i] * score[j]))
                });
            }
        });
        let gradient = gradient.map(|sum| sum / total);
        (0..4).for_each(|i| (0..=i).for_each(|j| hessian[i][j] = hessian[i][j] / total - gradient[i] * gradient[j]));
        (total.ln(), gradient, hessian)
    }

    /// `events` and `hazards` are those of all sites.
    fn sum(&self, cluster: &Cluster, events: &[f64], hazards: &[f64], second: bool, monitor: &Monitor) -> Result<Sum> {
        let (size, first, weight) = (cluster.sites.len(), cluster.sites.start, self.weight(cluster));
        let (mut value, mut gradient, mut weights) = (0.0, vec![0.0; size + 2], vec![0.0; size]);
        let mut hessian = if second { Matrix::zeros(size + 2, size + 2) } else { Matrix::default() };
        for a in 0..size {
            monitor.check()?;
            for b in self.partners(cluster, a) {
                let both = |values: &[f64]| [values[first + a], values[first + b]];
                let (log, slopes, bends) = self.pair(both(events), both(hazards), cluster.distances[(b, a)], second);
                let at = [a, b, size, size + 1];
                value += weight * log;
                (weights[a], weights[b]) = (weights[a] + weight, weights[b] + weight);
                (0..4).for_each(|i| gradient[at[i]] += weight * slopes[i]);
                if second {
                    (0..4).for_each(|i| (0..=i).for_each(|j| hessian[(at[i], at[j])] += weight * bends[i][j]));
                }
            }
        }
        let hessian = Matrix::symmetric(hessian.rows(), |i, j| hessian[(i.max(j), i.min(j))]);
        Ok(Sum { value, slopes: Slopes { gradient, hessian }, weights })
    }

    /// The value, each cluster's derivatives, and each row's weight, from the rows' events and cumulative hazards.
    fn total(
        &self,
        full: &Full,
        rows: [&[f64]; 2],
        second: bool,
        monitor: &Monitor,
    ) -> Result<(f64, Vec<Slopes>, Vec<f64>)> {
        let [events, hazards] = rows.map(|values| full.cox.site_sums(values));
        let sum = |cluster: &Cluster| self.sum(cluster, &events, &hazards, second, monitor);
        let sums: Vec<Sum> = full.cox.clusters.par_iter().map(sum).collect::<Result<_>>()?;
        let weights = full.cox.on_rows(&sums.iter().flat_map(|sum| sum.weights.iter().copied()).collect::<Vec<_>>());
        Ok((sums.iter().map(|sum| sum.value).sum(), sums.into_iter().map(|sum| sum.slopes).collect(), weights))
    }
}

pub(in crate::survival) fn pairwise(spec: &Reader, monitor: &Monitor) -> Result<Value> {
    let full = Full::read(spec)?;
    let (cox, pairs) = (&full.cox, Pairs::read(spec, full.cox.power)?);
    let (value, clusters, weights) = pairs.total(&full, [cox.event, &full.hazards], true, monitor)?;
    let (events, (slopes, last)) = (product(cox.event, &weights), full.gather(&clusters, |own| &own.gradient));
    let logs = |values: &[f64]| values.iter().map(|x| x.ln()).collect::<Vec<_>>();
    Ok(list!(
        "value" => value + dot(&cox.exit_sums(&events), &logs(&full.jumps)) + dot(&events, &logs(&full.ratios)),
        "score" => full.score(&events, &slopes, last), "information" => full.information(&clusters, monitor)?,
    ))
}

/// The E-step: the `sites` and `pairs` of [`Pairs::moments`], with a column for each.
pub(in crate::survival) fn pair_moments(spec: &Reader, monitor: &Monitor) -> Result<Value> {
    let full = Full::read(spec)?;
    let (cox, pairs) = (&full.cox, Pairs::read(spec, full.cox.power)?);
    let (events, hazards) = (cox.site_sums(cox.event), cox.site_sums(&full.hazards));
    let moments = |cluster: &Cluster| pairs.moments(cluster, &events, &hazards, monitor);
    let parts: Vec<[Vec<f64>; 2]> = cox.clusters.par_iter().map(moments).collect::<Result<_>>()?;
    let joined = |k: usize| parts.iter().flat_map(|part| &part[k]).copied().collect();
    Ok(list!("sites" => Value::Matrix(2, joined(0)), "pairs" => Value::Matrix(4, joined(1))))
}

/// The score of data simulated from the fit, once for each column of `censoring`, which holds each row's `last`.
///
/// Each jump is spread over a short time. Otherwise the simulated times would be discrete, and their score biased.
pub(in crate::survival) fn bootstrap(spec: &Reader, monitor: &Monitor) -> Result<Value> {
    let (full, seed) = (Full::read(spec)?, spec.required("seed")?);
    let (cox, pairs) = (&full.cox, Pairs::read(spec, full.cox.power)?);
    let (censoring, before) = (spec.matrix("censoring", cox.event.len())?, cumulative(full.jumps.iter().copied()));
    let factor = |cluster: &Cluster| Ok(cluster.covariance(cox.power, pairs.theta, 0).cholesky()?);
    let factors: Vec<_> = cox.clusters.iter().map(factor).collect::<Result<_>>()?;
    let replicate = |number: usize| {
        let (rng, mut z) = (&mut stream(seed, number), vec![0.0; cox.sites]);
        for (cluster, factor) in cox.clusters.iter().zip(&factors) {
            for (j, site) in cluster.sites.clone().enumerate() {
                axpy(&mut z[site..cluster.sites.end], normal(rng), &factor.lower().column(j)[j..]);
            }
        }
        let (mut events, mut reached, mut passed) = (Vec::new(), Vec::new(), Vec::new());
        for (k, &last) in censoring.column(number).iter().enumerate() {
            let limit = before[(last as usize).clamp(1, cox.times + 1) - 1];
            let own = exponential(rng) / (full.ratios[k] * z[cox.site[k]].exp());
            events.push(f64::from(own < limit));
            reached.push(own.min(limit));
            passed.push(before.partition_point(|&sum| sum <= own.min(limit)).max(1) - 1);
        }
        let hazards = product(&full.ratios, &reached);
        let (_, clusters, weights) = pairs.total(&full, [&events, &hazards], false, monitor)?;
        let (events, (slopes, last)) = (product(&events, &weights), full.gather(&clusters, |own| &own.gradient));
        let scaled = product(&full.ratios, &slopes);
        let within = (0..events.len()).map(|k| events[k] + scaled[k] * (reached[k] - before[passed[k]]));
        let (mut score, ending) =
            (totals(&passed, cox.times + 1, within), totals(&passed, cox.times + 1, scaled.iter().copied()));
        score.pop();
        let mut later = 0.0;
        for k in (0..cox.times).rev() {
            later += ending[k + 1];
            score[k] += later * full.jumps[k];
        }
        let mut residuals = product(&hazards, &slopes);
        axpy(&mut residuals, 1.0, &events);
        Ok([score, cox.x.apply_transposed(&residuals), last.to_vec()].concat())
    };
    let scores: Vec<Vec<f64>> = (0..censoring.columns()).into_par_iter().map(replicate).collect::<Result<_>>()?;
    Ok(Value::Matrix(cox.times + cox.x.columns() + 2, scores.concat()))
}
