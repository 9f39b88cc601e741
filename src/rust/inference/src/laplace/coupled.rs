//! What a [`lagom_model::likelihood::Coupling`] adds to the Gaussian approximation. Without one, nothing here acts.

use lagom_model::Observations;

use super::corrections::WIDEST_VARIANCE;
use super::gaussian::{Gaussian, State};

/// Makes the coupled rows of a first guess a least-squares fit to their starting predictors.
pub(super) fn start_rows(observations: &Observations, state: &mut State) {
    if !observations.is_coupled() {
        return;
    }
    let (mut starts, rows) =
        (state.eta.clone(), observations.rows().filter(|&row| observations.likelihood(row).coupling().is_some()));
    rows.clone().for_each(|row| starts[row] = observations.likelihood(row).start(row));
    observations.couplings().for_each(|coupling| coupling.positive_curvature(&starts, &mut state.curvature));
    rows.for_each(|row| state.first[row] = state.curvature[row] * (starts[row] - state.eta[row]));
}

impl Gaussian<'_> {
    /// Factors with the couplings' positive curvature, for a point far enough from the mode that their own is
    /// indefinite. Returns whether that succeeded.
    pub(super) fn factor_coupled(&mut self) -> bool {
        let model = &self.engine.model;
        if !model.observations.is_coupled() {
            return false;
        }
        model
            .observations
            .couplings()
            .for_each(|coupling| coupling.positive_curvature(&self.state.eta, &mut self.factored));
        self.factorisations += 1;
        model.design.weighted_gram(&self.factored, &mut self.values[model.design_start()..]);
        self.factor.update(&self.values).is_ok()
    }

    /// Adds the couplings' mean gradient, to second order, when the predictors have the mean `eta`.
    pub(super) fn add_coupled_slopes(&self, eta: &[f64], slopes: &mut [f64]) {
        for coupling in self.engine.model.observations.couplings() {
            coupling.add_slopes(eta, slopes, None);
            coupling.add_pull(eta, &self.variance, WIDEST_VARIANCE, slopes);
        }
    }
}
