//! The penalised-complexity prior of a Weibull shape (van Niekerk, Bakka and Rue 2021), whose base is the exponential.

use std::f64::consts::PI;

use super::{Input, Prior};
use crate::special::{digamma, ln_gamma};
use crate::{fail, Result, Transform};

const EULER: f64 = 0.577_215_664_901_532_9;

/// The distance from the exponential distribution at the log shape `u`, and the log of its slope's size.
fn distance(u: f64) -> (f64, f64) {
    // Near the base both the divergence and its slope vanish, so a line through either side stands in for their ratio.
    const NEAR: f64 = 1e-3;
    if u.abs() < NEAR {
        let at_base = ((1.0 - EULER).powi(2) + PI * PI / 6.0).sqrt();
        let ((edge, ln_slope), share) = (distance(NEAR.copysign(u)), u.abs() / NEAR);
        return (edge * share, at_base.ln() + share * (ln_slope - at_base.ln()));
    }
    let s = (-u).exp();
    let gamma = ln_gamma(1.0 + s).exp();
    let distance = (2.0 * (gamma + u + EULER * (s - 1.0) - 1.0)).sqrt();
    (distance, ((1.0 - s * (gamma * digamma(1.0 + s) + EULER)).abs() / distance).ln())
}

pub(super) fn shape(input: &Input) -> Result<Prior> {
    let rate = input.param[0];
    if rate <= 0.0 {
        fail!(Argument, "the rate of a PC prior must be positive, but `param` is {rate}.");
    }
    let Transform::ScaledExp { rate: scale } = input.transform else {
        fail!(Argument, "the prior \"pc.alphaw\" is for the shape of a Weibull family. Use \"loggamma\" here.");
    };
    let prior = Prior::proper(move |theta| match distance(scale * theta) {
        (distance, ln_slope) if ln_slope.is_finite() => (0.5 * rate * scale).ln() + ln_slope - rate * distance,
        _ => f64::NEG_INFINITY,
    })?;
    Ok(Prior { cusp: rate * scale * distance(0.0).1.exp(), ..prior })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn half_of_the_mass_lies_on_each_side_of_the_exponential() {
        let prior = Prior::new("pc.alphaw", Some(&[5.0]), Transform::ScaledExp { rate: 0.1 }, None).unwrap();
        for side in [-1.0, 1.0] {
            let density = |k: i32| (prior.log_density)(side * 0.004 * (f64::from(k) + 0.5)).exp();
            assert!((0.004 * (0..40_000).map(density).sum::<f64>() - 0.5).abs() < 1e-5);
        }
    }
}
