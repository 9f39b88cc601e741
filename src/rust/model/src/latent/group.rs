//! Copies of a term: independent ones (`replicate`) and dependent ones (`group`).

use lagom_linalg::Constraints;

use super::besag::Map;
use super::combination::{band, Combination};
use super::{autoregressive, autoregressive_order, kronecker, walk, Field, Input, Structure};
use crate::dual::Dual;
use crate::error::look_up;
use crate::hyper::Declaration;
use crate::{fail, Result, Transform};

const RHO: Declaration = Declaration {
    keys: &["rho", "logit correlation"],
    labels: ("GroupRho for {}", "Group rho_intern for {}"),
    ..autoregressive::RHO
};
const PRECISION: Declaration = Declaration {
    labels: ("GroupPrec for {}", "Group prec_intern for {}"),
    initial: 0.0,
    fixed: true,
    scales: false,
    ..Declaration::PRECISION
};

type Row = (&'static [&'static str], fn(&Input) -> Result<Field>);

pub(super) const TABLE: &[Row] = &[
    (&["exchangeable"], |input| exchangeable(input, false)),
    (&["exchangeablepos"], |input| exchangeable(input, true)),
    (&["ar1"], ar1),
    (&["ar"], ar),
    (&["rw1"], |input| random_walk(input, 1)),
    (&["rw2"], |input| random_walk(input, 2)),
    (&["besag", "car"], besag),
    (&["iid"], |input| multiple(input, Structure::identity(input.size))),
];

/// `input` describes the groups, with `control.group` as its options.
pub(crate) fn grouped(inner: Field, input: &Input) -> Result<Field> {
    let probe = Dual::seed(&vec![0.5; inner.hypers.len()], None);
    if inner.latent.pull(&probe).iter().any(|pull| pull.value != 0.0) {
        fail!(Unsupported, "a term whose mean is not zero cannot have a `group`. Use `replicate`.");
    }
    let model = input.options.text("model")?.unwrap_or("exchangeable");
    let outer = (look_up("group model", model, TABLE, |row| row.0)?.1)(input)?;
    input.options.finish(&format!("the group model \"{model}\""))?;
    kronecker::product(outer, inner)
}

pub(crate) fn replicated(inner: Field, copies: usize) -> Result<Field> {
    let identity = Combination::new(copies, |_| vec![1.0.into()], |_, _| 0.0.into()).with(band(0, 0, copies));
    let outer = Field {
        latent: Box::new(identity),
        hypers: Vec::new(),
        rank: copies as f64,
        constraints: Constraints::none(copies),
        log_structure: 0.0,
        blockings: Vec::new(),
    };
    Ok(Field { blockings: Vec::new(), ..kronecker::product(outer, inner)? })
}

fn unconstrained(input: &Input, latent: Combination, declared: Declaration, null: &Constraints) -> Result<Field> {
    input.field(Box::new(latent), input.hypers(&[declared])?, Constraints::none(input.size), null)
}

/// The inverse of `(1 - rho) I + rho 1 1'`.
fn exchangeable(input: &Input, positive: bool) -> Result<Field> {
    if input.size > 2000 {
        fail!(Limit, "an exchangeable model is dense, and {} groups are too many. Use `replicate`.", input.size);
    }
    let n = input.size as f64;
    let (lower, shift) = if positive { (0.0, 0.0) } else { (-1.0 / (n - 1.0), (n - 1.0).ln()) };
    // The two distinct eigenvalues of the correlation matrix.
    let eigenvalues = move |theta: &[Dual]| {
        let complement = (1.0 - lower) * (shift - theta[0]).logistic();
        (complement, 1.0 + (n - 1.0) * (1.0 - complement))
    };
    let coefficients = move |theta: &[Dual]| {
        let (rest, common) = eigenvalues(theta);
        vec![1.0 / rest, (1.0 / common - 1.0 / rest) / n]
    };
    let log_determinant = move |theta: &[Dual], _| {
        let (rest, common) = eigenvalues(theta);
        -(n - 1.0) * rest.ln() - common.ln()
    };
    let ones = (0..input.size).flat_map(|k| band(k, 0, input.size - k));
    let latent = Combination::new(input.size, coefficients, log_determinant).with(band(0, 0, input.size)).with(ones);
    let prior: (_, &[f64]) = if positive { ("pc.cor0", &[0.5, 0.5]) } else { ("normal", &[0.0, 0.2]) };
    let declared = Declaration { transform: Transform::Logistic { lower, shift }, prior, initial: 1.0, ..RHO };
    unconstrained(input, latent, declared, &Constraints::none(input.size))
}

fn ar1(input: &Input) -> Result<Field> {
    let cyclic = input.options.flag("cyclic")?.unwrap_or(false);
    let latent = autoregressive::precision(input.size, cyclic, |theta| (0.0.into(), theta[0]))?;
    unconstrained(input, latent, RHO, &Constraints::none(input.size))
}

fn ar(input: &Input) -> Result<Field> {
    let (latent, hypers) = autoregressive_order::between_groups(input)?;
    input.field(latent, hypers, Constraints::none(input.size), &Constraints::none(input.size))
}

fn random_walk(input: &Input, order: usize) -> Result<Field> {
    let cyclic = input.options.flag("cyclic")?.unwrap_or(false);
    multiple(input, walk::structure(input.size, None, order, cyclic, input.scaled()?)?)
}

fn besag(input: &Input) -> Result<Field> {
    let by_piece = input.options.flag("adjust.for.con.comp")?.unwrap_or(true);
    let map = Map::read(input.options, input.size)?;
    multiple(input, if input.scaled()? { map.scaled(by_piece)? } else { map.laplacian(false) })
}

fn multiple(input: &Input, structure: Structure) -> Result<Field> {
    let log_structure = if input.normalise { structure.on_constraints(&structure.null)?.0 } else { 0.0 };
    let latent = Combination::multiple(structure.pattern, structure.values);
    Ok(Field { log_structure, ..unconstrained(input, latent, PRECISION, &structure.null)? })
}
