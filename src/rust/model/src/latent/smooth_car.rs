//! A proper CAR field that is Matern(3/2) in continuous time: `smoothcar`.
//!
//! Each time has a node for every area's value, and then one for every area's slope. Together those are Markov.

use lagom_linalg::{Constraints, Pattern};

use super::besag::Map;
use super::combination::{Combination, Determinant};
use super::{kronecker, Field, Input, Latent, Part};
use crate::covariance::sum;
use crate::dual::Dual;
use crate::hyper::Declaration;
use crate::{fail, Result, Transform};

pub(super) const HYPERS: [Declaration; 3] = [
    Declaration::PRECISION,
    Declaration {
        keys: &["alpha", "logit alpha"],
        labels: ("Alpha for {}", "Logit alpha for {}"),
        prior: ("logitbeta", &[1.8, 0.2]),
        initial: 1.5,
        ..Declaration::SHAPE
    },
    Declaration {
        keys: &["phi", "logit phi"],
        labels: ("Phi for {}", "Logit phi for {}"),
        prior: ("logitbeta", &[1.0, 1.0]),
        initial: -2.0,
        ..Declaration::SHAPE
    },
];

/// How the value and the slope over `phi` cross a gap of `decay / phi`: the matrix that carries them, and the lower
/// triangle of the covariance that is added, for a process of variance one.
pub fn transition(decay: Dual) -> ([[Dual; 2]; 2], [Dual; 3]) {
    let u = if decay.value > 700.0 { 700.0.into() } else { decay };
    let (fade, x) = ((-u).exp(), 2.0 * u);
    let faded = fade * fade;
    // The tail of the exponential series, summed directly where the difference would cancel.
    let value = if x.value < 0.5 {
        faded * x * x * x / 6.0 * (4..18).rev().fold(Dual::from(1.0), |tail, k| 1.0 + tail * x / f64::from(k))
    } else {
        1.0 - faded * (1.0 + x + 0.5 * x * x)
    };
    (
        [[fade * (1.0 + u), fade * u], [-fade * u, fade * (1.0 - u)]],
        [value, 0.5 * faded * x * x, value + 2.0 * faded * x],
    )
}

pub(super) fn build(input: &Input) -> Result<Field> {
    let times = input.options.required("times")?;
    let gaps: Vec<f64> = times.windows(2).map(|pair| pair[1] - pair[0]).collect();
    if gaps.is_empty() || gaps.iter().any(|gap| !gap.is_finite() || *gap <= 0.0) || input.size % (2 * times.len()) != 0
    {
        fail!(Argument, "\"smoothcar\" needs two or more increasing `times`, and two nodes for each area and time.");
    }
    let (lower, upper) = match input.options.required("phi.bounds")? {
        &[lower, upper] if 0.0 < lower && lower < upper && upper.is_finite() => (lower, upper),
        _ => fail!(Argument, "`phi.bounds` must be two increasing positive numbers."),
    };
    let areas = input.size / (2 * times.len());
    let edges = Map::read(input.options, areas)?.edges;
    let structure = |scaled: bool| {
        let coefficients = move |theta: &[Dual]| {
            let precision = if scaled { theta[0].exp() } else { 1.0.into() };
            vec![precision, -precision * theta[1].logistic()]
        };
        let degrees = edges.iter().flat_map(|&(i, j)| [((i, i), 1.0), ((j, j), 1.0)]);
        let degrees = super::Structure::new(degrees, Constraints::none(areas));
        Combination::new(areas, coefficients, |_, _| 0.0.into())
            .with(degrees.entries(0))
            .with(edges.iter().map(|&edge| (edge, 1.0)))
    };
    let space = Space { precision: structure(true), determinant: Determinant::new(structure(false))? };
    let nodes = 2 * times.len() as u32;
    let entries = (0..nodes).flat_map(|i| ((i / 2).saturating_sub(1) * 2..=i).map(move |j| (i, j))).collect();
    let time = Time { pattern: Pattern { size: nodes as usize, entries }, gaps, lower, upper };
    let mut hypers = input.hypers(&[
        HYPERS[0],
        HYPERS[1],
        Declaration { transform: Transform::Interval { lower, upper }, ..HYPERS[2] },
    ])?;
    let field = |latent: Box<dyn Latent>, hypers| {
        let size = latent.pattern().size;
        Field {
            latent,
            hypers,
            rank: size as f64,
            constraints: Constraints::none(size),
            log_structure: 0.0,
            blockings: Vec::new(),
        }
    };
    kronecker::product(field(Box::new(time), hypers.split_off(2)), field(Box::new(space), hypers))
}

/// `tau (D - alpha W)`.
struct Space {
    precision: Combination,
    determinant: Determinant,
}

impl Latent for Space {
    fn pattern(&self) -> &Pattern {
        self.precision.pattern()
    }

    fn precision(&self, theta: &[Dual], part: Part, out: &mut [f64]) {
        self.precision.precision(theta, part, out);
    }

    fn log_determinant(&self, theta: &[Dual], rank: f64) -> Dual {
        rank * theta[0] + self.determinant.ln(theta)
    }
}

/// The block tridiagonal precision of one series' values and slopes.
struct Time {
    pattern: Pattern,
    gaps: Vec<f64>,
    lower: f64,
    upper: f64,
}

impl Time {
    fn phi(&self, theta: &[Dual]) -> Dual {
        self.lower + (self.upper - self.lower) * theta[0].logistic()
    }
}

impl Latent for Time {
    fn pattern(&self) -> &Pattern {
        &self.pattern
    }

    fn precision(&self, theta: &[Dual], part: Part, out: &mut [f64]) {
        let (phi, zero, one) = (self.phi(theta), Dual::from(0.0), Dual::from(1.0));
        // Entry (i, i - k) is at band[i][k].
        let mut band = vec![[zero; 4]; self.pattern.size];
        (band[0][0], band[1][0]) = (one, one);
        for (t, &gap) in self.gaps.iter().enumerate() {
            let (carry, [a, b, c]) = transition(phi * gap);
            // The innovation's two components, as weights on the states before and after the gap.
            let weights = [[-carry[0][0], -carry[0][1], one, zero], [-carry[1][0], -carry[1][1], zero, one]];
            for (i, j) in (0..4).flat_map(|i| (0..=i).map(move |j| (i, j))) {
                let ([p, q], [r, s]) = (weights.map(|row| row[i]), weights.map(|row| row[j]));
                let cell = &mut band[2 * t + i][i - j];
                *cell = *cell + (c * p * r - b * (p * s + q * r) + a * q * s) / (a * c - b * b);
            }
        }
        let units = [one, phi, phi * phi];
        for (out, &(i, j)) in out.iter_mut().zip(&self.pattern.entries) {
            *out = part.of(band[i as usize][(i - j) as usize] / units[(i % 2 + j % 2) as usize]);
        }
    }

    fn log_determinant(&self, theta: &[Dual], rank: f64) -> Dual {
        let phi = self.phi(theta);
        let innovations = self.gaps.iter().map(|&gap| transition(phi * gap).1).map(|[a, b, c]| (a * c - b * b).ln());
        -rank * phi.ln() - sum(innovations)
    }
}
