//! Gaussian stand-ins for the likelihood that follow the hyperparameters, without a search for the mode at each.

use lagom_model::{list, Model, Reader, Result, Value};

use crate::engine::Engine;
use crate::laplace::{survivable, Approximation, Gaussian, Sites};

/// Sites follow a hyperparameter for about this many of its standard deviations, and then level off.
const REACH: f64 = 4.0;

/// Each site is a pseudo-observation with a precision. Its value and the log of its precision are linear in the
/// hyperparameters, through the approximations one standard deviation to either side of their mode. Where the
/// curvature can pass through zero there is no such value, and the site's slope at the anchor takes its place.
pub(super) struct Reference {
    pub theta: Vec<f64>,
    sds: Vec<f64>,
    /// A field in the constraint set, near the posterior mean.
    pub anchor: Vec<f64>,
    /// One column at the mode, then the change per standard deviation of each hyperparameter.
    log_precision: Vec<f64>,
    value: Vec<f64>,
}

/// The predictors at the anchor, if sites are kept as slopes there.
fn pivots(model: &Model, anchor: &[f64]) -> Option<Vec<f64>> {
    (!model.observations.is_concave()).then(|| {
        let mut eta = vec![0.0; model.offset.len()];
        model.predictor(anchor, &mut eta);
        eta
    })
}

impl Reference {
    pub fn new(engine: &Engine, approximation: &Approximation) -> Result<Self> {
        let (point, covariance) = (&approximation.mode.point, approximation.theta_covariance());
        let (d, rows) = (point.theta.len(), engine.model.offset.len());
        let sds: Vec<f64> = (0..d).map(|j| covariance[j * d + j].sqrt().min(1.0)).collect();
        let pivots = pivots(&engine.model, &point.mode.x);
        let at = |gaussian: &mut Gaussian, k: usize| {
            let mut theta = point.theta.clone();
            if k > 0 {
                theta[(k - 1) / 2] += sds[(k - 1) / 2] * [1.0, -1.0][k % 2];
            }
            gaussian.evaluate(&theta, &point.predict(&theta), 0.005)?;
            let Sites { precision, shift } = gaussian.sites_around(&gaussian.corrected_mean());
            let precision = precision.iter().map(|precision| precision.max(1e-12));
            let site = |(row, (precision, shift)): (usize, (f64, f64))| {
                (precision.ln(), pivots.as_ref().map_or(shift / precision, |eta| shift - precision * eta[row]))
            };
            Ok(precision.zip(shift).enumerate().map(site).collect::<Vec<_>>())
        };
        let count = if engine.model.observations.is_gaussian() { 0 } else { 2 * d + 1 };
        let found: Vec<Result<_>> = engine.map(&mut Vec::new(), || Gaussian::new(engine), count, at);
        let mut columns = found.first().cloned().transpose()?.unwrap_or_default();
        for pair in found.get(1..).unwrap_or(&[]).chunks_exact(2) {
            match pair {
                [Err(error), _] | [_, Err(error)] if !survivable(error) => return Err(error.clone()),
                [Ok(low), Ok(high)] => {
                    // A site of nearly no precision has a wild value, which only its own precision makes harmless.
                    let slope = |row: usize| {
                        let (low, high): ((f64, f64), (f64, f64)) = (low[row], high[row]);
                        let steady =
                            (high.0 - low.0).abs() < 2.0 && (high.0 + low.0 - 2.0 * columns[row].0).abs() < 4.0;
                        let change =
                            |low: f64, high: f64, trusted: bool| if trusted { 0.5 * (high - low) } else { 0.0 };
                        (change(low.0, high.0, steady), change(low.1, high.1, steady || pivots.is_some()))
                    };
                    let slopes: Vec<_> = (0..rows).map(slope).collect();
                    columns.extend(slopes);
                }
                _ => columns.resize(columns.len() + rows, (0.0, 0.0)),
            }
        }
        let (log_precision, value) = columns.into_iter().unzip();
        Ok(Self { theta: point.theta.clone(), sds, anchor: point.mode.x.clone(), log_precision, value })
    }

    /// Writes the sites for the hyperparameters that `gaussian` is conditioned on. A Gaussian likelihood is its own.
    pub fn sites(&self, gaussian: &Gaussian, theta: &[f64], sites: &mut Sites) {
        let (model, rows) = (&gaussian.engine.model, sites.shift.len());
        let moved = theta.iter().zip(&self.theta).zip(&self.sds);
        let moved: Vec<f64> = moved.map(|((theta, mode), sd)| REACH * ((theta - mode) / (REACH * sd)).tanh()).collect();
        let pivots = pivots(model, &self.anchor);
        for row in model.observations.rows() {
            let follow = |of: &[f64]| {
                of[row] + moved.iter().enumerate().map(|(j, by)| by * of[(j + 1) * rows + row]).sum::<f64>()
            };
            (sites.precision[row], sites.shift[row]) = if self.value.is_empty() {
                let [_, first, second, ..] = gaussian.likelihood.slopes(row, 0.0);
                (-second, first)
            } else {
                let precision = follow(&self.log_precision).exp();
                let value = follow(&self.value);
                (precision, pivots.as_ref().map_or(precision * value, |eta| value + precision * eta[row]))
            };
        }
    }

    pub fn save(self) -> Value {
        list!("theta" => self.theta, "sds" => self.sds, "anchor" => self.anchor, "log_precision" => self.log_precision, "value" => self.value)
    }

    pub fn load(state: &Reader) -> Result<Self> {
        let read = |name: &str| state.required(name).map(<[f64]>::to_vec);
        Ok(Self {
            theta: read("theta")?,
            sds: read("sds")?,
            anchor: read("anchor")?,
            log_precision: read("log_precision")?,
            value: read("value")?,
        })
    }
}
