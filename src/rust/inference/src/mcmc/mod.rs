//! Markov chain Monte Carlo for any model that the Laplace engine fits.
//!
//! The Laplace fit supplies a Gaussian [`reference`] for the field at every value of the hyperparameters, and a
//! [`proposal`] for those. A chain's state is the standard normal noise behind both, so the field follows the
//! hyperparameters when they move and satisfies its constraints in every draw. [`kernel`] makes one transition, with
//! [`nuts`] for the Hamiltonian part; [`warmup`] tunes it; [`run`] advances the chains; [`record`] keeps their output.

mod kernel;
mod nuts;
mod proposal;
mod record;
mod reference;
mod run;
mod summary;
mod warmup;
mod whitened;

use lagom_model::{list, Reader, Result, Value};

use crate::engine::Engine;
use crate::laplace::{Approximation, Settings};
use run::{Plan, Run};

/// Starts a run, or continues the one in the spec's `state`. The result always holds the new state, and holds the
/// summaries too if the run is complete or `finish` is set.
pub(crate) fn fit(engine: &Engine, spec: &Reader) -> Result<Value> {
    let (control, mut settings) = (spec.list("mcmc")?, Settings::new(spec, &engine.model)?);
    let plan = Plan::new(engine, &control)?;
    let (mut run, approximation) = match spec.get("state") {
        Some(state) => (Run::load(engine, &plan, &settings.criteria, &Reader::new(state, "state")?)?, None),
        None => {
            settings.half_normal = Some(false);
            let criteria = std::mem::take(&mut settings.criteria);
            let approximation = Approximation::new(engine, &settings)?;
            settings.criteria = criteria;
            (
                Run::start(engine, &plan, &settings.criteria, &approximation)?,
                Some(approximation.report(engine, &settings)),
            )
        }
    };
    engine.monitor.keep_work();
    let finish = control.flag("finish")?.unwrap_or(false);
    let interrupted = !finish && run.advance(engine, &plan, control.number("seconds")?)?;
    let mut summary = None;
    if finish || (!interrupted && run.is_complete(&plan) && control.flag("summarise")?.unwrap_or(true)) {
        summary = match summary::summarise(engine, &run, &settings, &spec.list("control")?) {
            Err(error) if error.kind == lagom_model::Kind::Interrupted && !finish => None,
            outcome => Some(outcome?),
        };
    }
    let interrupted = summary.is_none() && engine.monitor.check().is_err();
    Ok(
        list!("approximation" => approximation, "summary" => summary, "interrupted" => interrupted, "state" => run.save()),
    )
}
