//! Integrals over normal log frailties, by adaptive Gauss-Hermite quadrature at each level.

use lagom_model::quadrature::gauss_hermite;
use lagom_model::special::{ln_normal_cdf, logistic_pair, softplus, LN_2PI};

use super::{peak, Integral, Row};

/// The distribution of a row, given its predictor.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Response {
    Poisson,
    Logit,
    Cloglog,
    /// The predictor is the error of a log time, and `y` is 1 for an event, 0 if censored, and -1 for a late entry.
    Normal {
        sd: f64,
    },
}

impl Response {
    /// The log likelihood, its slope, minus its second derivative, and its derivative by the log of `sd`.
    #[inline]
    pub fn terms(self, y: f64, u: f64) -> [f64; 4] {
        match self {
            Self::Logit => {
                let (p, q) = logistic_pair(u);
                [y * u - softplus(u), y - p, p * q, 0.0]
            }
            Self::Cloglog if y > 0.0 => {
                let rate = u.clamp(-600.0, 6.0).exp();
                let chance = -(-rate).exp_m1();
                let slope = rate * (-rate).exp() / chance;
                [chance.ln(), slope, slope * (rate / chance - 1.0), 0.0]
            }
            Self::Poisson | Self::Cloglog => {
                let mean = u.min(300.0).exp();
                [y * u - mean, y - mean, mean, 0.0]
            }
            Self::Normal { sd } => {
                let z = u / sd;
                let log_density = -0.5 * (z * z + LN_2PI);
                if y > 0.0 {
                    return [log_density - sd.ln(), -z / sd, 1.0 / (sd * sd), z * z - 1.0];
                }
                let log_tail = ln_normal_cdf(-z);
                let hazard = (log_density - log_tail).exp();
                [log_tail, -hazard / sd, hazard * (hazard - z) / (sd * sd), hazard * z].map(|x| {
                    if y < 0.0 {
                        -x
                    } else {
                        x
                    }
                })
            }
        }
    }
}

pub(super) struct Quadrature<'a> {
    pub response: Response,
    pub nodes: usize,
    /// The standard deviations, inner first. Their signs do not matter.
    pub spread: &'a [f64],
}

impl Quadrature<'_> {
    /// The nodes and log weights for a standard normal variable with this posterior mode and curvature.
    fn rule(&self, (mode, curvature): (f64, f64)) -> impl Iterator<Item = (f64, f64)> {
        let scale = curvature.sqrt().recip();
        gauss_hermite(self.nodes).iter().map(move |&(node, weight)| {
            let x = mode + scale * node;
            (x, (weight * scale).ln() + 0.5 * (node * node - x * x))
        })
    }

    /// A family's mode, given its community's log frailty, and the slope and curvature of its rows there.
    fn family_peak(&self, rows: &[Row], shift: f64) -> ((f64, f64), [f64; 2]) {
        let sd = self.spread[0];
        let mode = peak(|e| {
            let terms = rows.iter().map(|row| self.response.terms(row.y, row.predictor + shift + sd * e));
            terms.fold((-e, 1.0), |(slope, curvature), own| (slope + sd * own[1], curvature + sd * sd * own[2]))
        });
        let terms = rows.iter().map(|row| self.response.terms(row.y, row.predictor + shift + sd * mode.0));
        (mode, terms.fold([0.0; 2], |sums, own| [sums[0] + own[1], sums[1] + own[2]]))
    }

    /// Adds a family to `all`, given its community's log frailty.
    fn add_family(&self, rows: &[Row], shift: f64, all: &mut Integral) {
        let (sd, first) = (self.spread[0], all.rows.len());
        let mode = self.family_peak(rows, shift).0;
        let at = |e: f64| rows.iter().map(move |row| self.response.terms(row.y, row.predictor + shift + sd * e));
        let top = at(mode.0).map(|own| own[0]).sum::<f64>() - 0.5 * mode.0 * mode.0;
        all.rows.resize(first + rows.len(), [0.0; 2]);
        let (mut sums, mut terms) = ([0.0; 5], Vec::with_capacity(rows.len()));
        for (e, log_weight) in self.rule(mode) {
            terms.clear();
            terms.extend(at(e));
            let weight = (log_weight + terms.iter().map(|own| own[0]).sum::<f64>() - top).exp();
            for (row, own) in all.rows[first..].iter_mut().zip(&terms) {
                *row = [row[0] + weight * own[1], row[1] + weight * own[2]];
                sums[3] += weight * e * own[1];
                sums[4] += weight * own[3];
            }
            sums[..3].iter_mut().zip([1.0, sd * e, (sd * e).powi(2)]).for_each(|(sum, x)| *sum += weight * x);
        }
        all.rows[first..].as_flattened_mut().iter_mut().for_each(|x| *x /= sums[0]);
        all.value += top + sums[0].ln();
        all.families.push([sums[1] / sums[0], sums[2] / sums[0]]);
        all.score[0] += sums[3] / sums[0];
        all.score[2] += sums[4] / sums[0];
    }

    pub fn integrate(&self, families: &[Vec<Row>]) -> Integral {
        let given = |shift: f64| {
            let mut part = Integral::default();
            families.iter().for_each(|rows| self.add_family(rows, shift, &mut part));
            part
        };
        let Some(&sd) = self.spread.get(1) else { return given(0.0) };
        // The joint mode of all the frailties places the community's nodes.
        let mode = peak(|a| {
            families.iter().fold((-a, 1.0), |(slope, curvature), rows| {
                let ((_, own), sums) = self.family_peak(rows, sd * a);
                (slope + sd * sums[0], curvature + sd * sd * sums[1] / own)
            })
        });
        let node = |(a, log_weight): (f64, f64)| {
            let mut part = given(sd * a);
            part.value += log_weight;
            part.score[1] = a * part.rows.iter().map(|row| row[0]).sum::<f64>();
            part.community = [sd * a, (sd * a).powi(2)];
            part
        };
        Integral::mix(&self.rule(mode).map(node).collect::<Vec<_>>())
    }
}
