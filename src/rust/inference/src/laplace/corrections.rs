//! Corrections of the Gaussian marginals for their mean and their skewness.

use lagom_linalg::dense::{axpy, dot};
use lagom_linalg::SparseRows;

use super::gaussian::Gaussian;

/// A predictor this uncertain is far from Gaussian, and the correction would chase its tail.
pub(super) const WIDEST_VARIANCE: f64 = 4.0;
/// The operations that may be spent on exact skewness for every node and row.
const SKEWNESS_BUDGET: f64 = 4e6;

/// The covariance of the field with each of a set of linear combinations.
pub(crate) fn for_each_covariance(
    gaussian: &Gaussian,
    combinations: impl Iterator<Item = impl Iterator<Item = (u32, f64)>>,
    mut visit: impl FnMut(&[f64], &[f64]),
) {
    let n = gaussian.engine.model.size();
    let mut combinations = combinations.peekable();
    while combinations.peek().is_some() {
        let mut weights = Vec::new();
        for combination in combinations.by_ref().take(8) {
            let first = weights.len();
            weights.resize(first + n, 0.0);
            combination.for_each(|(node, weight)| weights[first + node as usize] += weight);
        }
        let mut covariances = weights.clone();
        gaussian.factor.solve(&mut covariances);
        weights
            .chunks_exact(n)
            .zip(covariances.chunks_exact(n))
            .for_each(|(weights, covariance)| visit(weights, covariance));
    }
}

impl Gaussian<'_> {
    /// The slope of a row's Gaussian stand-in at the predictor's corrected mean, `eta`.
    pub fn site_slope(&self, row: usize, eta: f64) -> f64 {
        match self.sites {
            Some(_) => self.state.first[row],
            None if self.engine.model.observations.likelihood(row).form().located => {
                self.likelihood.mean_slope(row, eta, self.variance[row])
            }
            None => self.likelihood.mean_slope(row, eta, self.variance[row].min(WIDEST_VARIANCE)),
        }
    }

    /// The variational mean of van Niekerk and Rue (2024), here of full rank: with the covariance held, the mean at
    /// which the expected gradient vanishes. The existing factor makes each iteration one solve.
    pub fn corrected_mean(&self) -> Vec<f64> {
        let model = &self.engine.model;
        let mut mean = self.state.x.clone();
        if model.observations.is_gaussian() || self.sites.is_some() {
            return mean;
        }
        let (mut eta, mut slopes) = (self.state.eta.clone(), vec![0.0; self.variance.len()]);
        let (mut residual, mut best, mut least) = (vec![0.0; mean.len()], mean.clone(), f64::INFINITY);
        let mut damping = 1.0;
        for _ in 0..20 {
            for row in model.observations.rows() {
                slopes[row] = self.site_slope(row, eta[row]);
            }
            self.add_coupled_slopes(&eta, &mut slopes);
            model.prior_gradient(&self.values, &self.pull, &mean, &mut residual);
            model.design.add_transposed(&slopes, &mut residual);
            let mut step = residual.clone();
            self.factor.solve(&mut step);
            let size = dot(&step, &residual);
            if size < least {
                (least, best) = (size, mean.clone());
                axpy(&mut mean, damping, &step);
                // The next step would be smaller again by about half a variance.
                let least_shrink = if model.observations.is_concave() { 0.02 } else { 0.5 };
                let shrink = self.variance.iter().fold(least_shrink, |most: f64, &v| most.max(v)).min(1.0);
                if size * shrink * shrink < 1e-3 {
                    return mean;
                }
            } else {
                damping *= 0.5;
                mean.iter_mut().zip(&best).for_each(|(mean, best)| *mean = 0.5 * (*mean + best));
            }
            model.predictor(&mean, &mut eta);
        }
        best
    }

    /// The simplified Laplace skewness of linear combinations: `sum_j l'''_j cov(z, eta_j)^3 / sd(z)^3`.
    pub fn skewness(&self, combinations: impl Iterator<Item = impl Iterator<Item = (u32, f64)>>) -> Vec<f64> {
        let (mut skewness, mut with_rows) = (Vec::new(), vec![0.0; self.variance.len()]);
        for_each_covariance(self, combinations, |weights, covariance| {
            self.engine.model.design.multiply(covariance, &mut with_rows);
            let cumulant = with_rows.iter().zip(&self.state.third).map(|(c, third)| third * c * c * c).sum();
            skewness.push(standardised(cumulant, dot(weights, covariance)));
        });
        skewness
    }

    /// The skewness of every node and every predictor; exactly if that is cheap or `insist` is set.
    pub fn all_skewness(&self, insist: bool) -> (Vec<f64>, Vec<f64>) {
        let (model, rows) = (&self.engine.model, self.variance.len());
        let each = 4 * self.engine.system.cost().storage
            + rows * (model.terms.len() + model.fixed.len() + 2)
            + 20 * model.size();
        let unit = |node: usize| std::iter::once((node as u32, 1.0));
        if insist || ((model.size() + rows) * each) as f64 <= SKEWNESS_BUDGET {
            return (
                self.skewness((0..model.size()).map(unit)),
                self.skewness((0..rows).map(|row| model.design.row(row))),
            );
        }
        let (nodes, predictors) = self.local_cumulants();
        let scaled = |cumulants: Vec<f64>, variances: &[f64]| {
            cumulants.iter().zip(variances).map(|(&k, &v)| standardised(k, v)).collect::<Vec<_>>()
        };
        let (mut nodes, predictors) = (scaled(nodes, self.node_variances()), scaled(predictors, &self.variance));
        let first = model.size() - model.design.dense_width();
        nodes[first..].copy_from_slice(&self.skewness((first..model.size()).map(unit)));
        (nodes, predictors)
    }

    /// The third cumulants of the nodes and the predictors. Cubed covariances die off fast, so a node keeps the rows
    /// that load on it, and a predictor keeps its own row and sees the others through its closest node.
    pub fn local_cumulants(&self) -> (Vec<f64>, Vec<f64>) {
        let (model, third, variances) = (&self.engine.model, &self.state.third, self.node_variances());
        let covariances = model.design.node_covariances(&self.covariance[model.design_start()..]);
        let mut nodes = vec![0.0; variances.len()];
        covariances.triplets().for_each(|(row, node, c)| nodes[node as usize] += third[row as usize] * c * c * c);
        let predictor = |(row, &v): (usize, &f64)| {
            let through = |(node, c): (u32, f64)| {
                (c / variances[node as usize]).powi(3) * (nodes[node as usize] - third[row] * c * c * c)
            };
            third[row] * v * v * v + self.closest_node(&covariances, row).map_or(0.0, through)
        };
        let predictors = self.variance.iter().enumerate().map(predictor).collect();
        (nodes, predictors)
    }

    /// The node that a row's predictor is most correlated with, and their covariance.
    pub fn closest_node(&self, covariances: &SparseRows, row: usize) -> Option<(u32, f64)> {
        let variances = self.node_variances();
        let explained = |&(node, c): &(u32, f64)| c * c / variances[node as usize];
        covariances.row(row).filter(|entry| explained(entry) > 0.0).max_by(|a, b| explained(a).total_cmp(&explained(b)))
    }
}

/// The expansion behind the correction fails beyond a skewness of about one.
fn standardised(cumulant: f64, variance: f64) -> f64 {
    if variance > 1e-200 {
        (cumulant / (variance * variance.sqrt())).clamp(-1.0, 1.0)
    } else {
        0.0
    }
}
