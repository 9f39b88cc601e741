//! The leading term that each approximation of `ln p(theta, y)` leaves out.
//!
//! A constant error does no harm. Its slope in the hyperparameters shifts their posterior, and that shift is a fit's
//! measure of its own error.

use lagom_linalg::dense::dot;
use lagom_linalg::SparseRows;

use super::gaussian::Gaussian;

/// A row is paired with at most this many others of its cluster, which stand for the rest.
const PARTNERS: usize = 4;

impl Gaussian<'_> {
    /// How much a row's curvature changes, relative to itself, over its predictor's spread: an average over the rows
    /// by their leverage. The marginals are poor once this nears one, even where no hyperparameter is biased.
    pub fn roughness(&self) -> f64 {
        let change =
            |row: usize| self.likelihood.slopes(row, self.state.eta[row])[4].abs() * self.variance[row].powi(2);
        self.engine.model.observations.rows().map(change).sum::<f64>() / dot(&self.factored, &self.variance).max(1.0)
    }

    /// For the Laplace approximation (Shun and McCullagh 1995). `pull` is `A' (l''' var) / 2`.
    pub fn laplace_remainder(&self, pull: &[f64], covariance_times_pull: &[f64]) -> f64 {
        let observations = &self.engine.model.observations;
        if observations.is_gaussian() || observations.is_coupled() {
            return 0.0;
        }
        let cumulants = self.local_cumulants().1;
        let local = |row: usize| {
            let fourth = self.likelihood.slopes(row, self.state.eta[row])[4];
            fourth * self.variance[row].powi(2) / 8.0 + self.state.third[row] * cumulants[row] / 12.0
        };
        observations.rows().map(local).sum::<f64>() + 0.5 * dot(pull, covariance_times_pull)
    }

    /// For expectation propagation (Opper, Paquet and Winther 2013): a sum over pairs of rows of their tilted
    /// cumulants times powers of their correlation. Only rows that share their closest node are correlated enough.
    pub fn propagation_remainder(&self) -> f64 {
        let model = &self.engine.model;
        let covariances = model.design.node_covariances(&self.covariance[model.design_start()..]);
        let closest = model
            .observations
            .rows()
            .filter_map(|row| self.closest_node(&covariances, row).map(|(node, c)| (node, row as u32, c)));
        let clusters = SparseRows::from_triplets(model.size(), self.variance.len(), closest);
        let mut total = 0.0;
        for node in 0..model.size() {
            let (rows, with_node) = (clusters.columns(node), clusters.values(node));
            let partners = (rows.len() / 2).min(PARTNERS);
            for (a, k) in (0..rows.len()).flat_map(|a| (0..partners).map(move |k| (a, k))) {
                let b = (a + 1 + k * (rows.len() / 2) / partners) % rows.len();
                let (i, j) = (rows[a] as usize, rows[b] as usize);
                let exact = self.factor.row_covariance(model.design.row(i), model.design.row(j));
                let covariance = exact.unwrap_or(with_node[a] * with_node[b] / self.node_variances()[node]);
                let (rho, x, y) =
                    (covariance / (self.variance[i] * self.variance[j]).sqrt(), self.tilted[i], self.tilted[j]);
                let term =
                    rho.powi(3) * (x.skewness * y.skewness / 6.0 + rho * x.excess_kurtosis * y.excess_kurtosis / 24.0);
                total += term * (rows.len() - 1) as f64 / (2 * partners) as f64;
            }
        }
        total
    }
}
