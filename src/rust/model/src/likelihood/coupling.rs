//! The part of a log likelihood that reads several predictors at once.

/// A log likelihood that does not separate over rows. It adds to what the family's scalar methods give.
///
/// The engines keep one curvature for each row, so a dense block needs auxiliary rows: with a row `eta_c - eta_d` for
/// each pair, any symmetric block is a weighted sum of the rows' squares. Single weights may be negative. The variances
/// of the same rows give the block's whole covariance. Every slice has an element for each row of the model.
pub trait Coupling: Send + Sync {
    /// Returns the log density, and adds its gradient to `first` and minus its Hessian to `curvature`.
    fn add_slopes(&self, eta: &[f64], first: &mut [f64], curvature: Option<&mut [f64]>) -> f64;

    /// Overwrites its rows' curvature with a stand-in that is nowhere negative, such as the expected information.
    fn positive_curvature(&self, eta: &[f64], curvature: &mut [f64]);

    /// Adds half the third derivatives, contracted with the predictors' covariance. A block whose variances exceed
    /// `widest` is shrunk until they do not.
    fn add_pull(&self, eta: &[f64], variance: &[f64], widest: f64, pull: &mut [f64]);
}
