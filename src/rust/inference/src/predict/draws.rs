//! Joint draws of new rows' predictors, from joint draws of a fit by either method.

use lagom_model::{fail, Model, Reader, Result, Value};
use rayon::prelude::*;

use super::extension::Extension;
use crate::chains::stream;
use crate::posterior::reported_order;
use crate::Monitor;

/// The reported nodes, counted from one, whose draws [`draws`] must be given.
pub(super) fn needed(spec: &Reader) -> Result<Value> {
    let model = Model::new(&spec.list("model")?)?;
    let needs = Extension::new(&model, spec)?.needs();
    let places = (1u32..).zip(reported_order(&model)).filter(|&(_, node)| needs[node]);
    Ok(places.map(|(place, _)| f64::from(place)).collect::<Vec<_>>().into())
}

/// `latent` holds `count` draws of the reported `nodes`, and `theta` the free hyperparameters that go with them.
pub(super) fn draws(spec: &Reader, monitor: &Monitor) -> Result<Value> {
    let model = Model::new(&spec.list("model")?)?;
    let (extension, order) = (Extension::new(&model, spec)?, reported_order(&model));
    let (nodes, count) = (spec.positions("nodes", model.size())?, spec.count("count")?.unwrap_or(0));
    let (d, rows, seed) = (model.free.len(), extension.offset().len(), spec.required("seed")?);
    let (Some(thetas), Some(latent)) = (spec.sized("theta", d * count)?, spec.sized("latent", nodes.len() * count)?)
    else {
        fail!(Internal, "The fit's draws are missing.");
    };
    let theta = |draw: usize| &thetas[draw * d..][..d];
    let mut out = vec![0.0; rows * count];
    // Draws that share their hyperparameters share a factor.
    let mut jobs: Vec<(usize, &mut [f64])> = out.chunks_mut(rows.max(1)).enumerate().collect();
    jobs.sort_by_cached_key(|&(draw, _)| theta(draw).iter().map(|value| value.to_bits()).collect::<Vec<_>>());
    let alike: Vec<_> = jobs.chunk_by_mut(|a, b| theta(a.0) == theta(b.0)).collect();
    alike.into_par_iter().try_for_each(|jobs| -> Result<()> {
        let (given, mut x) = (extension.given(theta(jobs[0].0))?, vec![0.0; model.size()]);
        for (draw, out) in jobs {
            monitor.check()?;
            let values = &latent[*draw * nodes.len()..];
            nodes.iter().zip(values).for_each(|(&place, &value)| x[order[place as usize]] = value);
            let added = given.draw(&x, &mut stream(seed, *draw));
            let predictors = extension.predictors(&x, &added).zip(extension.offset());
            out.iter_mut().zip(predictors).for_each(|(out, (eta, offset))| *out = eta + offset);
        }
        Ok(())
    })?;
    Ok(Value::Matrix(rows, out))
}
