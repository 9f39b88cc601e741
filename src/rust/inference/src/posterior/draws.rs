//! Functions of draws that R already holds. Each column of a matrix is one draw.

use lagom_model::{Model, Reader, Result, Value};

use super::reported_order;

/// The chosen `rows` of the predictors followed by the nodes, from draws of the `nodes`.
pub(crate) fn expand(spec: &Reader) -> Result<Value> {
    let model = Model::new(&spec.list("model")?)?;
    let (order, rows) = (reported_order(&model), model.offset.len());
    let chosen = spec.positions("rows", rows + model.size())?;
    let (mut x, mut eta, mut out) = (vec![0.0; model.size()], vec![0.0; rows], Vec::new());
    for draw in spec.required("nodes")?.chunks_exact(model.size()) {
        order.iter().zip(draw).for_each(|(&node, &value)| x[node] = value);
        model.predictor(&x, &mut eta);
        out.extend(chosen.iter().map(|&k| k as usize).map(|k| if k < rows { eta[k] } else { draw[k - rows] }));
    }
    Ok(Value::Matrix(chosen.len(), out))
}

/// The log likelihood of each row that has data, from draws of `theta` and of every predictor, `eta`.
pub(crate) fn log_likelihood(spec: &Reader) -> Result<Value> {
    let model = Model::new(&spec.list("model")?)?;
    let (d, draws) = (model.free.len(), spec.required("eta")?.chunks_exact(model.offset.len()));
    let (thetas, mut out) = (spec.sized("theta", d * draws.len())?.unwrap_or(&[]), Vec::new());
    for (k, eta) in draws.enumerate() {
        let likelihood = model.observations.given(&model.expand(&thetas[k * d..][..d]));
        out.extend(model.observations.rows().map(|row| likelihood.constant(row) + likelihood.kernel(row, eta[row])));
    }
    Ok(Value::Matrix(model.observations.observed.len(), out))
}
