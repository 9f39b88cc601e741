//! The priors of a model's hyperparameters, for drawing beside their posteriors.

use lagom_model::{fail, list, Model, Reader, Result, Value};

/// The log prior density of each free hyperparameter along its column of `theta`, on the internal scale, and whether
/// that prior is known to integrate to one.
pub(crate) fn log_densities(spec: &Reader) -> Result<Value> {
    let (model, theta) = (Model::new(&spec.list("model")?)?, spec.required("theta")?);
    let height = theta.len() / model.free.len().max(1);
    if height == 0 || height * model.free.len() != theta.len() {
        fail!(Argument, "`theta` must have a column for each of the {} hyperparameters.", model.free.len());
    }
    let columns = model.free_hypers().zip(theta.chunks(height));
    let values = columns.flat_map(|(hyper, column)| column.iter().map(|&theta| hyper.log_density(theta))).collect();
    let proper: Vec<f64> = model.free_hypers().map(|hyper| hyper.has_proper_prior().into()).collect();
    Ok(list!("log.density" => Value::Matrix(height, values), "proper" => proper))
}
