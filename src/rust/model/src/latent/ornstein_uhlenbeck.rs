//! The first-order autoregression in continuous time, with correlation `exp(-phi * distance)`: `ou`.

use lagom_linalg::Pattern;

use super::{Field, Input, Latent, Part};
use crate::covariance::sum;
use crate::dual::Dual;
use crate::hyper::Declaration;
use crate::{fail, Result, Transform};

const PHI: Declaration = Declaration {
    keys: &["phi", "log phi"],
    labels: ("Phi for {}", "Phi_intern for {}"),
    transform: Transform::Exp,
    prior: ("normal", &[0.0, 0.2]),
    initial: -1.0,
    ..Declaration::SHAPE
};

pub(super) fn build(input: &Input) -> Result<Field> {
    if input.size < 2 {
        fail!(Data, "an Ornstein-Uhlenbeck process needs at least 2 distinct values.");
    }
    let gaps: Vec<f64> = match input.locations {
        Some(locations) => locations.windows(2).map(|pair| pair[1] - pair[0]).collect(),
        None => vec![1.0; input.size - 1],
    };
    if gaps.len() + 1 != input.size || gaps.iter().any(|gap| !gap.is_finite() || *gap <= 0.0) {
        fail!(Argument, "the `values` of \"ou\" must be finite and increase. Sort them and drop repeats.");
    }
    let (smallest, range) = (gaps.iter().copied().fold(f64::INFINITY, f64::min), gaps.iter().sum::<f64>());
    if smallest < 1e-11 * range {
        fail!(Data, "two values lie only {smallest:.3e} apart in a range of {range:.3e}. Bin them with inla.group().");
    }
    let mut pattern = Pattern::diagonal(input.size);
    pattern.entries.extend((1..input.size as u32).map(|t| (t, t - 1)));
    input.proper(Process { pattern, gaps }, &[Declaration::PRECISION, PHI], false)
}

struct Process {
    pattern: Pattern,
    gaps: Vec<f64>,
}

impl Process {
    /// For each gap, the correlation across it and one minus its square.
    fn steps(&self, log_phi: Dual) -> impl Iterator<Item = (Dual, Dual)> + '_ {
        let phi = log_phi.exp();
        self.gaps.iter().map(move |&gap| {
            let decay = phi * gap;
            let rho = (-decay).exp();
            (rho, decay.chain(-(-2.0 * decay.value).exp_m1(), 2.0 * rho.value * rho.value))
        })
    }
}

impl Latent for Process {
    fn pattern(&self) -> &Pattern {
        &self.pattern
    }

    fn precision(&self, theta: &[Dual], part: Part, out: &mut [f64]) {
        let ((diagonal, lagged), tau) = (out.split_at_mut(self.pattern.size), theta[0].exp());
        diagonal[0] = part.of(tau);
        for (t, (rho, complement)) in self.steps(theta[1]).enumerate() {
            let innovation = tau / complement;
            diagonal[t] += part.of(innovation * rho * rho);
            (diagonal[t + 1], lagged[t]) = (part.of(innovation), part.of(-innovation * rho));
        }
    }

    fn log_determinant(&self, theta: &[Dual], rank: f64) -> Dual {
        rank * theta[0] - sum(self.steps(theta[1]).map(|(_, complement)| complement.ln()))
    }
}
