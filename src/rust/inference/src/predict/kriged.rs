//! The marginals of new rows from draws of the fit's nodes at one point of the hyperparameters.
//!
//! A row's mean is the kriging predictor applied to the nodes' mean. Its variance is the kriging variance, plus that of
//! the predictor over the draws.

use lagom_model::{list, Model, Reader, Result, Value};

use super::extension::Extension;
use crate::posterior::reported_order;
use crate::Monitor;

/// `latent` has a column for each draw of all reported nodes.
pub(super) fn moments(spec: &Reader, monitor: &Monitor) -> Result<Value> {
    let model = Model::new(&spec.list("model")?)?;
    let (extension, order) = (Extension::new(&model, spec)?, reported_order(&model));
    let latent = spec.matrix("latent", model.size())?;
    let mut given = extension.given(spec.sized("theta", model.free.len())?.unwrap_or(&[]))?;
    let predict = |values: &[f64]| {
        let mut x = vec![0.0; model.size()];
        order.iter().zip(values).for_each(|(&node, &value)| x[node] = value);
        extension.predictors(&x, &given.mean(&x)).collect::<Vec<_>>()
    };
    let share = 1.0 / latent.columns() as f64;
    let mean = predict(&latent.apply(&vec![share; latent.columns()]));
    let (mut second, mut third) = (vec![0.0; mean.len()], vec![0.0; mean.len()]);
    for draw in 0..latent.columns() {
        monitor.check()?;
        for (row, value) in predict(latent.column(draw)).into_iter().enumerate() {
            second[row] += share * (value - mean[row]).powi(2);
            third[row] += share * (value - mean[row]).powi(3);
        }
    }
    let sd: Vec<f64> = given.variances().iter().zip(second).map(|(own, passed)| (own + passed).sqrt()).collect();
    Ok(list!(
        "mean" => mean.iter().zip(extension.offset()).map(|(eta, offset)| eta + offset).collect::<Vec<_>>(),
        "skewness" => third.iter().zip(&sd).map(|(third, sd)| third / sd.powi(3).max(1e-300)).collect::<Vec<_>>(),
        "sd" => sd,
    ))
}
