//! Matern fields and their relatives as finite elements (Lindgren, Rue and Lindstrom 2011): `spde2` and `matern`.
//!
//! The precision is `D0 (D1 M0 D1 + D2 D1 M1 + M1' D1 D2 + M2) D0`. The `M` are fixed and sparse, and each `D` is a
//! diagonal matrix of functions of `B (1, theta)`.

mod determinant;
mod operator;

use lagom_linalg::{Constraints, Pattern};

use super::{sum_to_zero, Field, Input, Latent, Part};
use crate::dual::Dual;
use crate::hyper::{self, Declaration};
use crate::{fail, Hyper, Reader, Result, Transform};
use determinant::Determinant;
use operator::Operator;

pub(super) const RANGE: Declaration = Declaration {
    keys: &["range", "log range"],
    labels: ("Range for {}", "log(Range) for {}"),
    transform: Transform::Exp,
    prior: ("pc.range", &[]),
    ..Declaration::SHAPE
};
pub(super) const SIGMA: Declaration = Declaration {
    keys: &["sigma", "log sigma", "stdev"],
    labels: ("Stdev for {}", "log(Stdev) for {}"),
    prior: ("loggamma", &[]),
    ..RANGE
};
const THETA: Declaration =
    Declaration { keys: &[], transform: Transform::Identity, prior: ("none", &[]), ..Declaration::SHAPE };

/// The hyperparameters of `matern`, whose priors are completed from the data.
pub(super) const MATERN: [Declaration; 2] = [RANGE, SIGMA];

struct Spde {
    operator: Operator,
    determinant: Determinant,
    initial: Vec<f64>,
}

pub(super) fn build(input: &Input) -> Result<Field> {
    let spec = input.options.list("spde")?;
    if spec.get("M0").is_none() {
        fail!(Argument, "give the result of inla.spde2.matern() or a relative as `model`, not its name.");
    }
    if input.options.get("rankdef").is_some() {
        fail!(Unsupported, "a field on a mesh has its own determinant, so it takes no `rankdef`. Remove it.");
    }
    let hypers = hypers(input, &spec)?;
    let operator = Operator::read(&spec, input.size, hypers.len())?;
    let constraints = input.constraints(sum_to_zero(input.size), false)?;
    let ridge = input.options.number("diagonal")?.unwrap_or(0.0).max(0.0);
    let initial: Vec<f64> = hypers.iter().map(|hyper| hyper.initial).collect();
    let squared = spec.flag("squared")?.unwrap_or(false);
    let determinant = Determinant::new(&operator, &constraints, ridge, squared, &initial)?;
    input.field(Box::new(Spde { operator, determinant, initial }), hypers, constraints, &Constraints::none(input.size))
}

/// The log range and log standard deviation under penalised-complexity priors, or else numbered and jointly normal.
fn hypers(input: &Input, spec: &Reader) -> Result<Vec<Hyper>> {
    let initial = spec.numbers("initial")?.unwrap_or(&[]);
    let Some(range) = spec.sized("prior.range", 2)? else {
        let prior = |j: usize| if j == 0 { ("mvnorm", &[][..]) } else { THETA.prior };
        let declare = |(j, &initial)| Declaration { prior: prior(j), initial, ..THETA };
        let declared: Vec<_> = initial.iter().enumerate().map(declare).collect();
        let normal = spec.numbers("normal")?.unwrap_or(&[]);
        let mut hypers = hyper::resolve_with(&declared, &[normal], input.options, input.name, None)?;
        for (j, hyper) in hypers.iter_mut().enumerate() {
            hyper.label = format!("Theta{} for {}", j + 1, input.name);
            hyper.internal_label.clone_from(&hyper.label);
        }
        return Ok(hypers);
    };
    let (Some(sigma), &[log_range, log_sigma]) = (spec.sized("prior.sigma", 2)?, initial) else {
        fail!(Argument, "a range needs a standard deviation beside it, and both need initial values.");
    };
    let prior = if spec.count("dimension")? == Some(1) { ("pc.range1d", &[][..]) } else { RANGE.prior };
    let declared = [
        Declaration { prior, initial: log_range, fixed: range[1].is_nan(), ..RANGE },
        Declaration { initial: log_sigma, fixed: sigma[1].is_nan(), ..SIGMA },
    ];
    // A probability that is missing fixes its parameter, which is the median of the prior if it is then released.
    let tail = |p: f64| if p.is_nan() { 0.5 } else { p };
    let params = [&[range[0], tail(range[1])][..], &[1.0, -tail(sigma[1]).ln() / sigma[0]]];
    hyper::resolve_with(&declared, &params, input.options, input.name, None)
}

impl Latent for Spde {
    fn pattern(&self) -> &Pattern {
        &self.operator.pattern
    }

    fn precision(&self, theta: &[Dual], part: Part, out: &mut [f64]) {
        self.operator.precision(theta, part, out);
    }

    /// A range has the units of the coordinates, so no one value suits every mesh.
    fn probe(&self, theta: &mut [f64]) {
        theta.copy_from_slice(&self.initial);
    }

    fn log_determinant(&self, theta: &[Dual], _: f64) -> Dual {
        self.determinant.at(&self.operator, theta)
    }
}
