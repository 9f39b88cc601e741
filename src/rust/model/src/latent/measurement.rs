//! The effect `beta x` of a covariate that is seen only through `w`: `mec` (classical error) and `meb` (Berkson).

use lagom_linalg::{Constraints, Pattern};

use super::copy::{self, coefficient};
use super::{Field, Input, Latent, Part};
use crate::dual::Dual;
use crate::hyper::Declaration;
use crate::special::LN_2PI;
use crate::{fail, Result, Transform};

const BETA: Declaration = Declaration { prior: ("normal", &[1.0, 0.001]), fixed: false, ..copy::BETA };
const ERROR: Declaration = Declaration {
    keys: &["prec.u", "prec"],
    prior: ("loggamma", &[1.0, 1e-4]),
    scales: false,
    ..Declaration::PRECISION
};
const LN_1E4: f64 = 4.0 * std::f64::consts::LN_10;

const CLASSICAL: &[Declaration] = &[
    Declaration { labels: ("MEC beta for {}", "MEC beta for {}"), ..BETA },
    Declaration { labels: ("MEC prec_u for {}", "MEC prec_u_intern for {}"), initial: LN_1E4, fixed: true, ..ERROR },
    Declaration {
        keys: &["mean.x", "mu.x"],
        labels: ("MEC mean_x for {}", "MEC mean_x for {}"),
        prior: ("normal", &[0.0, 1e-4]),
        initial: 0.0,
        ..copy::BETA
    },
    Declaration {
        keys: &["prec.x"],
        labels: ("MEC prec_x for {}", "MEC prec_x_intern for {}"),
        prior: ("loggamma", &[1.0, 1e4]),
        initial: -LN_1E4,
        fixed: true,
        ..ERROR
    },
];
const BERKSON: &[Declaration] = &[
    Declaration { labels: ("MEB beta for {}", "MEB beta for {}"), ..BETA },
    Declaration { labels: ("MEB prec_u for {}", "MEB prec_u_intern for {}"), initial: 0.75 * LN_1E4, ..ERROR },
];

struct Measured {
    pattern: Pattern,
    classical: bool,
    transform: Transform,
    /// Each level's `w`, and the factor on its error's precision.
    levels: Vec<(f64, f64)>,
}

/// One node's prior, with the log density of its `w`.
struct Level {
    mean: Dual,
    precision: Dual,
    evidence: Dual,
}

pub(super) fn build(input: &Input, classical: bool) -> Result<Field> {
    let Some(seen) = input.locations else { fail!(Data, "the covariate must be numeric.") };
    let scale = match input.options.numbers("scale")? {
        None => vec![1.0; seen.len()],
        Some(&[scale]) => vec![scale; seen.len()],
        Some(scale) => scale.to_vec(),
    };
    if scale.len() != seen.len() || !scale.iter().all(|s| s.is_finite() && *s > 0.0) {
        fail!(Argument, "`scale` must be one positive number, or one for each of the {} values.", seen.len());
    }
    let mut declared = if classical { CLASSICAL } else { BERKSON }.to_vec();
    let transform = copy::range(input.options)?;
    declared[0].transform = transform;
    let hypers = input.hypers(&declared)?;
    if transform.apply(hypers[0].initial).0 == 0.0 {
        fail!(Argument, "the `initial` value of `beta` cannot be 0, where the effect has no variance.");
    }
    let (pattern, levels) = (Pattern::diagonal(input.size), seen.iter().copied().zip(scale).collect());
    Ok(Field {
        latent: Box::new(Measured { pattern, classical, transform, levels }),
        hypers,
        rank: input.size as f64,
        constraints: Constraints::none(input.size),
        log_structure: 0.0,
        blockings: Vec::new(),
    })
}

impl Measured {
    fn given(&self, theta: &[Dual]) -> impl Iterator<Item = Level> + '_ {
        let (beta, error) = (coefficient(self.transform, theta[0]), theta[1].exp());
        let exposure = self.classical.then(|| (theta[2], theta[3].exp()));
        self.levels.iter().map(move |&(w, scale)| {
            let error = error * scale;
            let Some((centre, spread)) = exposure else {
                return Level { mean: beta * w, precision: error / (beta * beta), evidence: 0.0.into() };
            };
            let (total, gap) = (error + spread, w - centre);
            let marginal = error * spread / total;
            Level {
                mean: beta * (error * w + spread * centre) / total,
                precision: total / (beta * beta),
                evidence: 0.5 * (marginal.ln() - LN_2PI - marginal * gap * gap),
            }
        })
    }
}

impl Latent for Measured {
    fn pattern(&self) -> &Pattern {
        &self.pattern
    }

    fn precision(&self, theta: &[Dual], part: Part, out: &mut [f64]) {
        for (out, Level { precision, .. }) in out.iter_mut().zip(self.given(theta)) {
            *out = if part == Part::Value { precision.value } else { precision.slope };
        }
    }

    fn log_determinant(&self, theta: &[Dual], _: f64) -> Dual {
        self.given(theta).fold(0.0.into(), |sum: Dual, Level { mean, precision, evidence }| {
            sum + precision.ln() - precision * mean * mean + 2.0 * evidence
        })
    }

    fn pull(&self, theta: &[Dual]) -> Vec<Dual> {
        self.given(theta).map(|level| level.precision * level.mean).collect()
    }
}
