//! Successes in `Ntrials` trials, under the logit, probit or complementary log-log link.

use rand::Rng;
use rand_chacha::ChaCha8Rng;

use super::zero_inflated::Count;
use super::{Input, Likelihood, Link, Parameters};
use crate::special::{beta_cdf, ln_gamma, ln_normal_cdf, logistic_pair, softplus, LN_2PI};
use crate::Result;

pub(super) struct Binomial {
    pub y: Vec<f64>,
    pub trials: Vec<f64>,
    pub constants: Vec<f64>,
    pub link: Link,
}

pub(super) fn build(input: &Input) -> Result<Box<dyn Likelihood>> {
    Ok(Box::new(Binomial::read(input)?))
}

impl Count for Binomial {
    const HYPERS: usize = 0;

    fn read(input: &Input) -> Result<Self> {
        let (y, trials) =
            (input.counts("the response", input.y)?, input.counts("`Ntrials`", &input.column("Ntrials")?)?);
        input.check("the response", &y, "be at most `Ntrials` (1 unless given)", |row, y| y <= trials[row])?;
        let choose = |(&y, &n): (&f64, &f64)| ln_gamma(n + 1.0) - ln_gamma(y + 1.0) - ln_gamma(n - y + 1.0);
        Ok(Self { constants: y.iter().zip(&trials).map(choose).collect(), y, trials, link: input.link })
    }

    fn zeros(&self) -> Self {
        let zeros = vec![0.0; self.y.len()];
        Self { y: zeros.clone(), trials: self.trials.clone(), constants: zeros, link: self.link }
    }

    fn ratios(&self, row: usize, _: &Parameters, eta: f64) -> impl Fn(f64) -> f64 {
        let (n, (p, q)) = (self.trials[row], self.link.probabilities(eta));
        move |k| (n - k).max(0.0) * p / ((k + 1.0) * q)
    }
}

/// The log of the normal distribution function at `sign * eta`, with its derivatives in `eta`.
fn probit_slopes(eta: f64, sign: f64) -> [f64; 5] {
    let z = sign * eta;
    let log_cdf = ln_normal_cdf(z);
    let first = (-0.5 * (z * z + LN_2PI) - log_cdf).exp();
    let second = -first * (z + first);
    let third = -second * (z + first) - first * (1.0 + second);
    let fourth = -third * (z + 2.0 * first) - 2.0 * second * (1.0 + second);
    [log_cdf, sign * first, second, sign * third, fourth]
}

/// `ln(1 - exp(-exp(eta)))`, with its derivatives.
fn cloglog_slopes(eta: f64) -> [f64; 5] {
    let t = eta.clamp(-600.0, 6.0).exp();
    let first = t / t.exp_m1();
    let u = 1.0 - t - first;
    let second = first * u;
    let third = second * u - first * (t + second);
    let fourth = third * u - 2.0 * second * (t + second) - first * (t + third);
    [(-(-t).exp_m1()).ln() + (eta + 600.0).min(0.0), first, second, third, fourth]
}

impl Likelihood for Binomial {
    fn constant(&self, row: usize, _: &Parameters) -> f64 {
        self.constants[row]
    }

    fn kernel(&self, row: usize, parameters: &Parameters, eta: f64) -> f64 {
        match self.link {
            Link::Logit => self.y[row] * eta - self.trials[row] * softplus(eta),
            _ => self.slopes(row, parameters, eta)[0],
        }
    }

    fn slopes(&self, row: usize, _: &Parameters, eta: f64) -> [f64; 5] {
        let (y, n) = (self.y[row], self.trials[row]);
        if self.link == Link::Logit {
            let (p, q) = logistic_pair(eta);
            let (kernel, second) = (y * eta - n * (eta.max(0.0) - (-p.min(q)).ln_1p()), -n * p * q);
            return [kernel, y * q - (n - y) * p, second, second * (q - p), second * (1.0 - 6.0 * p * q)];
        }
        let mut total = [0.0; 5];
        for (count, sign) in [(y, 1.0), (n - y, -1.0)].into_iter().filter(|&(count, _)| count > 0.0) {
            let slopes = match self.link {
                Link::Probit => probit_slopes(eta, sign),
                _ if sign > 0.0 => cloglog_slopes(eta),
                _ => [-eta.exp(); 5],
            };
            total.iter_mut().zip(slopes).for_each(|(total, slope)| *total += count * slope);
        }
        total
    }

    /// Single trials under the logit share one logarithm among many rows.
    fn sweep(&self, rows: &[(u32, f64)], parameters: &Parameters, eta: &[f64], first: &mut [f64]) -> f64 {
        if self.link != Link::Logit {
            return super::sweep_rows(self, rows, parameters, eta, first);
        }
        let mut total = 0.0;
        // Each factor is at most two, so a run's product cannot overflow.
        for run in rows.chunks(512) {
            let mut product = 1.0;
            for &(row, weight) in run {
                let row = row as usize;
                let (y, n, eta) = (weight * self.y[row], weight * self.trials[row], eta[row]);
                let sum = 1.0 + (-eta.abs()).exp();
                first[row] = y - n * (0.5 + (1.0 / sum - 0.5).copysign(eta));
                total += y * eta - n * eta.max(0.0);
                if n == 1.0 {
                    product *= sum;
                } else {
                    total -= n * sum.ln();
                }
            }
            total -= f64::ln(product);
        }
        total
    }

    fn cdf(&self, row: usize, _: &Parameters, eta: f64) -> f64 {
        let (y, n) = (self.y[row], self.trials[row]);
        if y == n {
            return 1.0;
        }
        beta_cdf(1.0 - self.link.inverse(eta), n - y, y + 1.0)
    }

    fn draw(&self, row: usize, _: &Parameters, eta: f64, rng: &mut ChaCha8Rng) -> f64 {
        let binomial = rand_distr::Binomial::new(self.trials[row] as u64, self.link.inverse(eta)).ok();
        binomial.filter(|_| self.trials[row] >= 0.0).map_or(f64::NAN, |binomial| rng.sample(binomial) as f64)
    }

    fn moments(&self, row: usize, _: &Parameters, eta: f64) -> (f64, f64) {
        let p = self.link.inverse(eta);
        (self.trials[row] * p, self.trials[row] * p * (1.0 - p))
    }

    fn saturating(&self, row: usize) -> f64 {
        self.link.apply(self.y[row] / self.trials[row])
    }

    fn start(&self, row: usize) -> f64 {
        self.link.apply((self.y[row] + 0.5) / (self.trials[row] + 1.0))
    }

    fn is_atom(&self, _: usize) -> bool {
        true
    }

    fn informs(&self, row: usize) -> bool {
        self.trials[row] > 0.0
    }
}
