//! A spatial effect plus an independent one: `bym` and `bym2`. The nodes are the total effect, then its spatial part.

use lagom_linalg::Constraints;

use super::combination::{band, Combination};
use super::{besag, Field, Input, Structure};
use crate::dual::Dual;
use crate::hyper::{self, Declaration};
use crate::{fail, Hyper, Result};

const UNSTRUCTURED: Declaration = Declaration {
    keys: &["prec.unstruct", "log unstructured precision"],
    // R-INLA's spelling, which scripts match on.
    labels: ("Precision for {} (iid component)", "Log precision for {} (idd component)"),
    prior: ("loggamma", &[1.0, 5e-4]),
    ..Declaration::PRECISION
};
const SPATIAL: Declaration = Declaration {
    keys: &["prec.spatial", "log spatial precision"],
    labels: ("Precision for {} (spatial component)", "Log precision for {} (spatial component)"),
    ..UNSTRUCTURED
};
const TOTAL: Declaration =
    Declaration { prior: ("pc.prec", &[1.0, 0.01]), initial: 3.0, scales: false, ..Declaration::PRECISION };
const PHI: Declaration = Declaration {
    keys: &["phi", "logit phi"],
    labels: ("Phi for {}", "Logit phi for {}"),
    prior: ("pc", &[0.5, 0.5]),
    ..Declaration::SHAPE
};

pub(super) fn original(input: &Input) -> Result<Field> {
    let n = input.size as f64;
    let coefficients = |theta: &[Dual]| vec![theta[0].exp(), -theta[0].exp(), theta[0].exp(), theta[1].exp()];
    let sum = Combination::new(2 * input.size, coefficients, move |theta, rank| n * theta[0] + (rank - n) * theta[1]);
    let (structure, sums) = besag::from_options(input, input.scaled()?)?;
    complete(input, sum, input.hypers(&[UNSTRUCTURED, SPATIAL])?, &structure, &sums)
}

/// The total is `(sqrt(1 - phi) v + sqrt(phi) u) / sqrt(tau)`, with `v` standard normal and `u` a scaled CAR.
pub(super) fn scaled(input: &Input) -> Result<Field> {
    if [input.options.flag("scale.model")?, input.options.flag("adjust.for.con.comp")?].contains(&Some(false)) {
        fail!(Argument, "\"bym2\" is always scaled by component. Remove `scale.model` and `adjust.for.con.comp`.");
    }
    let n = input.size as f64;
    let coefficients = |theta: &[Dual]| {
        let log_conditional = theta[0] + theta[1].softplus();
        vec![log_conditional.exp(), -(0.5 * (log_conditional + theta[1])).exp(), theta[1].exp(), 1.0.into()]
    };
    let sum = Combination::new(2 * input.size, coefficients, move |theta, _| n * (theta[0] + theta[1].softplus()));
    let (structure, sums) = besag::from_options(input, true)?;
    let hypers = hyper::resolve(&[TOTAL, PHI], input.options, input.name, Some(&structure))?;
    complete(input, sum, hypers, &structure, &sums)
}

/// The four coefficients are for the total, the cross term, the spatial part's diagonal, and its structure.
fn complete(
    input: &Input,
    sum: Combination,
    hypers: Vec<Hyper>,
    structure: &Structure,
    sums: &Constraints,
) -> Result<Field> {
    let n = input.size;
    let latent = sum.with(band(0, 0, n)).with(band(n, 0, n)).with(band(n, n, n)).with(structure.entries(n));
    let on_spatial_part = |rows: &Constraints| {
        let mut moved = Constraints::none(2 * n);
        moved.append(rows, |node| node + n as u32);
        moved
    };
    let constraints = input.constraints(on_spatial_part(sums), true)?;
    let field = input.field(Box::new(latent), hypers, constraints, &on_spatial_part(&structure.null))?;
    let log_structure = if input.normalise { structure.on_constraints(&structure.null)?.0 } else { 0.0 };
    Ok(Field { log_structure, ..field })
}
