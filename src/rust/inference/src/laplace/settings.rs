//! The options of a Laplace fit.

use lagom_model::{fail, Model, Reader, Result};

use super::integration::Strategy;
use crate::posterior::{Combinations, Criteria};

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Skewness {
    None,
    /// Exact where that is cheap, and from neighbouring rows elsewhere.
    Affordable,
    Exact,
}

pub(crate) struct Settings {
    pub strategy: Strategy,
    /// Whether a grid's marginals of the hyperparameters are replaced by half normals. By default they are, for
    /// two or more, unless expectation propagation has already left R-INLA's answer behind.
    pub half_normal: Option<bool>,
    /// The hyperparameters to start from, and whether to search on from there.
    pub start: Vec<f64>,
    pub search: bool,
    /// Whether to use expectation propagation; by default, where it is needed.
    pub propagate: Option<bool>,
    pub correct_mean: bool,
    pub skewness: Skewness,
    pub criteria: Criteria,
    pub combinations: Combinations,
}

impl Settings {
    pub fn new(spec: &Reader, model: &Model) -> Result<Self> {
        let control = spec.list("control")?;
        let d = model.free.len();
        let (step, fall) = (control.number("dz")?, control.number("diff.logdens")?);
        if step.is_some_and(|step| step <= 0.0) || fall.is_some_and(|fall| fall <= 0.0) {
            fail!(Argument, "`dz` and `diff.logdens` must be positive.");
        }
        let grid = |default: f64| Strategy::Grid { step: step.unwrap_or(default), fall: fall.unwrap_or(6.0) };
        let strategy = match control.text("int.strategy")?.unwrap_or("auto") {
            "eb" => Strategy::Empirical,
            "grid" => grid(0.75),
            "auto" if d <= 1 => grid(0.75),
            // The lattice sum of a Gaussian is still exact to five digits at this step.
            "auto" if d == 2 => grid(1.25),
            "auto" | "ccd" => Strategy::Composite,
            other => {
                fail!(Unsupported, "`int.strategy = \"{other}\"` is not supported. Choose from: auto, eb, grid, ccd.")
            }
        };
        let skewness = match control.text("strategy")?.unwrap_or("auto") {
            "auto" | "adaptive" | "simplified.laplace" => Skewness::Affordable,
            "laplace" => Skewness::Exact,
            "gaussian" => Skewness::None,
            other => fail!(
                Unsupported,
                "`strategy = \"{other}\"` is not supported. Choose from: auto, gaussian, simplified.laplace, laplace."
            ),
        };
        let half_normal = match control.text("interpolator")?.unwrap_or("auto") {
            // R-INLA's default, which keeps a script's results for priors whose far tails are arbitrary.
            "auto" => (control.text("int.strategy")? == Some("grid")).then_some(false),
            "ccd" | "ccdintegrate" => Some(true),
            "gridsum" if d == 0 || matches!(strategy, Strategy::Grid { .. }) => Some(false),
            "gridsum" => fail!(Argument, "`interpolator = \"gridsum\"` needs `int.strategy = \"grid\"`."),
            other => {
                fail!(Unsupported, "`interpolator = \"{other}\"` is not supported. Choose from: auto, ccd, gridsum.")
            }
        };
        let (coupled, criteria) = (model.observations.is_coupled(), Criteria::new(&control)?);
        if coupled && (control.flag("correct")? == Some(true) || criteria.deviance || criteria.cpo) {
            fail!(
                Unsupported,
                "This family reads several predictors at once, which rules out `correct = TRUE` and criteria by row."
            );
        }
        Ok(Self {
            strategy,
            half_normal,
            start: control.sized("theta", d)?.map_or_else(|| super::search::starting_values(model), <[f64]>::to_vec),
            search: control.flag("restart")?.unwrap_or(true),
            propagate: if coupled { Some(false) } else { control.flag("correct")? },
            correct_mean: control.flag("correct.mean")?.unwrap_or(true),
            skewness: if model.observations.is_gaussian() || coupled { Skewness::None } else { skewness },
            criteria,
            combinations: Combinations::new(&spec.list("lincomb")?, model)?,
        })
    }
}
