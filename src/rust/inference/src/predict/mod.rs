//! Predictions from a finished fit.
//!
//! R describes the new rows as a second model, whose terms may have more levels than the fit's. [`extension`] ties
//! that model's nodes to the fit's. Its rows then get marginals from [`moments`] or joint [`draws`], and [`responses`]
//! turns either into statements on observations.

mod draws;
mod extension;
mod kriged;
mod moments;
mod responses;

use lagom_model::{fail, list, Model, Reader, Result, Value};

use crate::posterior::{Mixture, Moments};
use crate::{engine, Monitor};

pub(crate) fn run(spec: &Reader, monitor: &Monitor) -> Result<Value> {
    match spec.text("step")?.unwrap_or("") {
        "moments" => engine::with(spec, monitor, |engine| moments::moments(engine, spec)),
        "kriged" => kriged::moments(spec, monitor),
        "needed" => draws::needed(spec),
        "draws" => draws::draws(spec, monitor),
        "summary" => summary(spec),
        "predictive" => responses::predictive(spec, monitor),
        "simulate" => responses::simulate(spec, monitor),
        "checks" => responses::checks(spec, monitor),
        "plug-in" => responses::plug_in(spec),
        "hypers" => hypers(spec),
        step => fail!(Internal, "There is no step \"{step}\"."),
    }
}

/// Each row's predictor as a mixture. Draws are parts without `sd`.
struct Predictors<'a> {
    weights: &'a [f64],
    means: &'a [f64],
    sds: Option<&'a [f64]>,
    skewness: &'a [f64],
}

impl<'a> Predictors<'a> {
    fn read(spec: &Reader<'a>, rows: usize) -> Result<Self> {
        let weights = spec.required("weights")?;
        let size = rows * weights.len();
        let (Some(means), Some(skewness)) = (spec.sized("mean", size)?, spec.sized("skewness", rows)?) else {
            fail!(Internal, "The predictors are missing.");
        };
        Ok(Self { weights, means, sds: spec.sized("sd", size)?, skewness })
    }

    /// The mean and standard deviation of one part.
    fn part(&self, row: usize, k: usize) -> (f64, f64) {
        let at = k * self.skewness.len() + row;
        (self.means[at], self.sds.map_or(0.0, |sds| sds[at]))
    }
}

/// The summary table of the predictors, or of their inverse links.
fn summary(spec: &Reader) -> Result<Value> {
    let rows = spec.required("skewness")?.len();
    let predictors = Predictors::read(spec, rows)?;
    let part = |k: usize| {
        let (mean, sd) = (0..rows).map(|row| predictors.part(row, k)).unzip();
        Moments { mean, sd }
    };
    let parts: Vec<Moments> = (0..predictors.weights.len()).map(part).collect();
    let mixture = Mixture { weights: predictors.weights, parts: parts.iter().collect(), skewness: predictors.skewness };
    let links = spec.texts("link")?.iter().cycle().take(rows).map(|name| crate::posterior::link_named(name));
    Ok(mixture.transformed(&links.collect::<Result<Vec<_>>>()?, spec.required("quantiles")?))
}

/// For every hyperparameter: its term (0 for a family), whether it is a log precision, and whether it is free.
fn hypers(spec: &Reader) -> Result<Value> {
    let model = Model::new(&spec.list("model")?)?;
    let owner = |j: usize| model.terms.iter().position(|term| term.hypers.contains(&j)).map_or(0.0, |k| k as f64 + 1.0);
    Ok(list!(
        "term" => (0..model.hypers.len()).map(owner).collect::<Vec<_>>(),
        "precision" => model.hypers.iter().map(|hyper| f64::from(hyper.label.starts_with("Precision"))).collect::<Vec<_>>(),
        "initial" => model.hypers.iter().map(|hyper| hyper.initial).collect::<Vec<_>>(),
        "free" => model.hypers.iter().map(|hyper| f64::from(!hyper.fixed)).collect::<Vec<_>>(),
    ))
}
