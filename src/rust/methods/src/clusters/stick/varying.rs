//! The proper multivariate CAR prior of coefficients that vary by area, which all classes share.
//!
//! The `p` fields of deviations lead the latent vector, and each sums to zero. With `Sigma^-1 = U'U` and `U` lower
//! triangular, row `k` of `U` turns them into a field of precision `D - rho_k W`. The parameters are, for each row, the
//! log of its diagonal and the ratios of its other entries to that; then the logit of one `rho`, or of each.

use lagom_inference::chains::Stream;
use lagom_linalg::{Constraints, Factor, Hints, Matrix, Pattern, System};
use lagom_model::special::{logistic_pair, softplus};
use lagom_model::{Reader, Result};

use crate::clusters::neighbours;
use crate::metropolis::slice;

pub(super) struct Varying {
    pub fields: usize,
    pub areas: usize,
    correlations: usize,
    /// The diagonal, and then each pair of neighbours.
    pattern: Pattern,
    degrees: Vec<f64>,
    system: System,
}

/// `B'DB` and `B'WB`, summed over this many classes.
pub(super) struct Products([Matrix; 2], f64);

impl Varying {
    pub fn read(spec: &Reader) -> Result<Option<Self>> {
        let Some(fields) = spec.count("fields")? else { return Ok(None) };
        let neighbours = neighbours::read(&spec.list("graph")?)?;
        let (mut pattern, mut sum) = (Pattern::diagonal(neighbours.len()), Constraints::none(neighbours.len()));
        sum.push((0..pattern.size as u32).map(|area| (area, 1.0)), 0.0);
        for (area, own) in neighbours.iter().enumerate() {
            pattern.entries.extend(own.iter().filter(|&&other| other < area).map(|&other| (area as u32, other as u32)));
        }
        let degrees: Vec<f64> = neighbours.iter().map(|own| own.len().max(1) as f64).collect();
        let system = System::analyse(&pattern, &structure(&degrees, &pattern, 0.5), &sum, &Hints::default())?;
        let correlations = spec.count("correlations")?.unwrap_or(1);
        Ok(Some(Self { fields, areas: pattern.size, correlations, pattern, degrees, system }))
    }

    /// `U` is the identity, and `rho` a half.
    pub fn start(&self) -> Vec<f64> {
        vec![0.0; row_start(self.fields) + self.correlations]
    }

    pub fn logits<'a>(&self, parameters: &'a [f64]) -> &'a [f64] {
        &parameters[row_start(self.fields)..]
    }

    fn rho(&self, parameters: &[f64], k: usize) -> f64 {
        logistic_pair(self.logits(parameters)[k % self.correlations]).0
    }

    /// Follows the fields when they are multiplied by `exp(shift)`.
    pub fn rescale(&self, parameters: &mut [f64], shift: f64) {
        (0..self.fields).for_each(|k| parameters[row_start(k)] -= shift);
    }

    fn blocks(&self) -> impl Iterator<Item = (usize, usize)> + '_ {
        (0..self.fields).flat_map(|a| (0..self.fields).map(move |b| (a, b)))
    }

    pub fn entries(&self) -> impl Iterator<Item = (u32, u32)> + '_ {
        let node = |field: usize, area: u32| (field * self.areas) as u32 + area;
        self.blocks().flat_map(move |(a, b)| self.pattern.entries.iter().map(move |&(i, j)| (node(a, i), node(b, j))))
    }

    /// The precision at [`Varying::entries`].
    pub fn precision(&self, parameters: &[f64], out: &mut [f64]) {
        for ((a, b), block) in self.blocks().zip(out.chunks_exact_mut(self.pattern.entries.len())) {
            let products = (a.max(b)..self.fields).map(|k| (k, entry(parameters, k, a) * entry(parameters, k, b)));
            let (own, linked) =
                products.fold((0.0, 0.0), |sums, (k, u)| (sums.0 + u, sums.1 + u * self.rho(parameters, k)));
            // Two fields meet twice within an area, as (a, b) and as (b, a).
            let own = if a == b { own } else { 0.5 * own };
            block.iter_mut().zip(&self.degrees).for_each(|(value, degree)| *value = own * degree);
            block[self.areas..].fill(-linked);
        }
    }

    pub fn products<'a>(&self, classes: impl Iterator<Item = &'a [f64]>) -> Products {
        let mut out = Products(std::array::from_fn(|_| Matrix::zeros(self.fields, self.fields)), 0.0);
        for x in classes {
            out.1 += 1.0;
            for (a, b) in self.blocks() {
                let (first, second) = (&x[a * self.areas..], &x[b * self.areas..]);
                let linked = |&(i, j): &(u32, u32)| 2.0 * first[i as usize] * second[j as usize];
                out.0[0][(a, b)] +=
                    self.degrees.iter().zip(first).zip(second).map(|((d, x), y)| d * x * y).sum::<f64>();
                out.0[1][(a, b)] += self.pattern.entries[self.areas..].iter().map(linked).sum::<f64>();
            }
        }
        out
    }

    /// The log density of the fields and the parameters, without the terms in `rho` alone. `Sigma^-1` is Wishart with
    /// `p` degrees of freedom, in Bartlett's form.
    pub fn log_density(&self, parameters: &[f64], Products([own, linked], classes): &Products) -> f64 {
        let of_row = |k: usize| {
            let rho = self.rho(parameters, k);
            let square = |(a, b): (usize, usize)| {
                entry(parameters, k, a)
                    * entry(parameters, k, b)
                    * (own[(a, b)] - rho * linked[(a, b)] + f64::from(a == b))
            };
            let power = classes * (self.areas - 1) as f64 + (2 * k + 1) as f64;
            power * parameters[row_start(k)]
                - 0.5 * self.blocks().filter(|&(a, b)| a.max(b) <= k).map(square).sum::<f64>()
        };
        (0..self.fields).map(of_row).sum()
    }

    pub fn update(&self, parameters: &mut [f64], products: &Products, rng: &mut Stream) {
        let (mut factor, copies) = (Factor::new(&self.system), products.1 * (self.fields / self.correlations) as f64);
        let mut of_rho =
            |logit: f64| match factor.update(&structure(&self.degrees, &self.pattern, logistic_pair(logit).0)) {
                Ok(()) => 0.5 * copies * factor.log_determinant() - softplus(logit) - softplus(-logit),
                Err(_) => f64::NAN,
            };
        for at in 0..parameters.len() {
            parameters[at] = slice(rng, parameters[at], 1.0, |value| {
                parameters[at] = value;
                self.log_density(parameters, products) + if at < row_start(self.fields) { 0.0 } else { of_rho(value) }
            });
        }
    }
}

fn row_start(k: usize) -> usize {
    k * (k + 1) / 2
}

/// Of `U`, on or below its diagonal.
fn entry(parameters: &[f64], k: usize, column: usize) -> f64 {
    parameters[row_start(k)].exp() * if column == k { 1.0 } else { parameters[row_start(k) + 1 + column] }
}

/// `D - rho W`.
fn structure(degrees: &[f64], pattern: &Pattern, rho: f64) -> Vec<f64> {
    degrees.iter().copied().chain(std::iter::repeat(-rho)).take(pattern.entries.len()).collect()
}
