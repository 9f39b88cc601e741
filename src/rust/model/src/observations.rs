//! The rows of the data: which family each follows, and with what weight.

use std::ops::Range;

use rand_chacha::ChaCha8Rng;

use crate::likelihood::{self, Coupling, Family, Parameters};
use crate::{fail, hyper, Hyper, Likelihood, Link, Reader, Result};

/// The per-row arguments that every family is offered, and at least one must use.
const SHARED: [&str; 3] = ["E", "Ntrials", "scale"];

pub struct Observations {
    families: Vec<(Family, Range<usize>)>,
    /// The family of each row; the first for a row without a response, unless the specification says otherwise.
    family: Vec<u8>,
    /// The power of each row's likelihood; zero where there is no response.
    weights: Vec<f64>,
    /// The rows of positive weight.
    pub observed: Vec<u32>,
    /// Those of each family, with their weights.
    by_family: Vec<Vec<(u32, f64)>>,
}

/// The observations at fixed hyperparameters. Log densities and their derivatives include the rows' weights.
pub struct Conditional<'a> {
    observations: &'a Observations,
    families: Vec<(&'a dyn Likelihood, Parameters)>,
}

impl Observations {
    /// Appends the families' hyperparameters to `hypers`.
    pub(crate) fn parse(spec: &Reader, rows: usize, hypers: &mut Vec<Hyper>) -> Result<Self> {
        let given = spec.sized("weights", rows)?;
        let (mut families, mut family, mut weights) = (Vec::new(), vec![0; rows], vec![0.0; rows]);
        let parts = spec.lists("families")?;
        let (several, mut unused) = (parts.len() > 1, SHARED.to_vec());
        for (k, part) in (0..u8::MAX).zip(parts) {
            let (name, options) = (part.text("name")?.unwrap_or("gaussian"), part.list("options")?);
            let Some(y) = part.sized("y", rows)? else { fail!(Argument, "The response is missing.") };
            let mut build = || {
                let built = likelihood::build(name, y, &options)?;
                let (suffix, first) = (if k == 0 { String::new() } else { format!("[{}]", k + 1) }, hypers.len());
                hypers.extend(hyper::resolve(built.hypers, &options, &suffix, None)?);
                if several {
                    unused.retain(|name| !options.was_read(name) && options.get(name).is_some());
                    for name in SHARED {
                        options.get(name);
                    }
                }
                options.finish("this family")?;
                Ok((built, first..hypers.len()))
            };
            let built = build().map_err(|error: crate::Error| error.within(&format!("family \"{name}\"")))?;
            let own = part.sized("own", rows)?.unwrap_or(&[]);
            family.iter_mut().zip(own).filter(|(_, &own)| own == 1.0).for_each(|(family, _)| *family = k);
            for row in (0..rows).filter(|&row| !y[row].is_nan() && built.0.likelihood.informs(row)) {
                (family[row], weights[row]) = (k, given.map_or(1.0, |given| given[row]));
                if !(weights[row] >= 0.0 && weights[row].is_finite()) {
                    fail!(
                        Data,
                        "`weights` must be finite and not negative, but it is {} in row {}.",
                        weights[row],
                        row + 1
                    );
                }
            }
            if given.is_some() && built.0.likelihood.coupling().is_some() {
                fail!(Unsupported, "The family \"{name}\" takes no `weights`. Remove them.");
            }
            families.push(built);
        }
        if let Some(name) = unused.first().filter(|_| several) {
            fail!(Unsupported, "`{name}` is not an option of any of the families. Remove it.");
        }
        if families.is_empty() {
            fail!(Argument, "`family` is missing.");
        }
        let observed = (0..rows as u32).filter(|&row| weights[row as usize] > 0.0).collect();
        let mut by_family = vec![Vec::new(); families.len()];
        for row in (0..rows).filter(|&row| weights[row] > 0.0) {
            by_family[usize::from(family[row])].push((row as u32, weights[row]));
        }
        Ok(Self { by_family, families, family, weights, observed })
    }

    /// `theta` holds all hyperparameters, fixed or free.
    pub fn given(&self, theta: &[f64]) -> Conditional<'_> {
        let families = self.families.iter().map(|(family, hypers)| (&*family.likelihood, hypers.clone()));
        let families = families.map(|(likelihood, hypers)| (likelihood, likelihood.parameters(&theta[hypers])));
        Conditional { observations: self, families: families.collect() }
    }

    /// Each family's name and link.
    pub fn families(&self) -> impl Iterator<Item = (&'static str, Link)> + '_ {
        self.families.iter().map(|(family, _)| (family.name, family.link))
    }

    /// The families' hyperparameters are the first this many of a model's.
    pub fn hyper_count(&self) -> usize {
        self.families.last().map_or(0, |(_, hypers)| hypers.end)
    }

    /// The observed rows of the family that hyperparameter `j` belongs to.
    pub fn rows_of(&self, j: usize) -> impl Iterator<Item = usize> + '_ {
        self.rows().filter(move |&row| self.families[usize::from(self.family[row])].1.contains(&j))
    }

    pub fn is_gaussian(&self) -> bool {
        self.families.iter().all(|(family, _)| family.likelihood.is_gaussian())
    }

    /// The parts of the likelihood that read several rows' predictors.
    pub fn couplings(&self) -> impl Iterator<Item = &dyn Coupling> {
        self.families.iter().filter_map(|(family, _)| family.likelihood.coupling())
    }

    pub fn is_coupled(&self) -> bool {
        self.couplings().next().is_some()
    }

    /// Whether no row's curvature can be negative.
    pub fn is_concave(&self) -> bool {
        self.families.iter().all(|(family, _)| family.likelihood.form().concave)
    }

    /// Whether every predictor is in the units of its response.
    pub fn is_located(&self) -> bool {
        self.families.iter().all(|(family, _)| family.likelihood.form().located)
    }

    pub fn weight(&self, row: usize) -> f64 {
        self.weights[row]
    }

    pub fn link(&self, row: usize) -> Link {
        self.families[usize::from(self.family[row])].0.link
    }

    pub fn likelihood(&self, row: usize) -> &dyn Likelihood {
        &*self.families[usize::from(self.family[row])].0.likelihood
    }

    /// The observed rows.
    #[inline]
    pub fn rows(&self) -> impl Iterator<Item = usize> + Clone + '_ {
        self.observed.iter().map(|&row| row as usize)
    }
}

impl Conditional<'_> {
    #[inline]
    fn row(&self, row: usize) -> (&dyn Likelihood, &Parameters, f64) {
        let (likelihood, parameters) = &self.families[usize::from(self.observations.family[row])];
        (*likelihood, parameters, self.observations.weights[row])
    }

    #[inline]
    pub fn constant(&self, row: usize) -> f64 {
        let (likelihood, parameters, weight) = self.row(row);
        weight * likelihood.constant(row, parameters)
    }

    #[inline]
    pub fn kernel(&self, row: usize, eta: f64) -> f64 {
        let (likelihood, parameters, weight) = self.row(row);
        weight * likelihood.kernel(row, parameters, eta)
    }

    #[inline]
    pub fn slopes(&self, row: usize, eta: f64) -> [f64; 5] {
        let (likelihood, parameters, weight) = self.row(row);
        likelihood.slopes(row, parameters, eta).map(|slope| weight * slope)
    }

    /// The sum of all kernels. Writes the first derivative of each row that has data.
    pub fn sweep(&self, eta: &[f64], first: &mut [f64]) -> f64 {
        let families = self.families.iter().zip(&self.observations.by_family);
        let separate: f64 =
            families.map(|((likelihood, parameters), rows)| likelihood.sweep(rows, parameters, eta, first)).sum();
        separate + self.observations.couplings().map(|coupling| coupling.add_slopes(eta, first, None)).sum::<f64>()
    }

    /// See [`Likelihood::hyper_slopes`]; here `j` counts among all of the model's hyperparameters.
    #[inline]
    pub fn hyper_slopes(&self, row: usize, j: usize, eta: f64) -> [f64; 3] {
        let (likelihood, parameters, weight) = self.row(row);
        let own = &self.observations.families[usize::from(self.observations.family[row])].1;
        if !own.contains(&j) {
            return [0.0; 3];
        }
        likelihood.hyper_slopes(row, parameters, j - own.start, eta).map(|slope| weight * slope)
    }

    #[inline]
    pub fn mean_slope(&self, row: usize, mean: f64, variance: f64) -> f64 {
        let (likelihood, parameters, weight) = self.row(row);
        weight * likelihood.mean_slope(row, parameters, mean, variance)
    }

    pub fn cdf(&self, row: usize, eta: f64) -> f64 {
        let (likelihood, parameters, _) = self.row(row);
        likelihood.cdf(row, parameters, eta)
    }

    pub fn draw(&self, row: usize, eta: f64, rng: &mut ChaCha8Rng) -> f64 {
        let (likelihood, parameters, _) = self.row(row);
        likelihood.draw(row, parameters, eta, rng)
    }

    /// The mean and variance of a response.
    pub fn moments(&self, row: usize, eta: f64) -> (f64, f64) {
        let (likelihood, parameters, _) = self.row(row);
        likelihood.moments(row, parameters, eta)
    }

    /// A finite predictor that suits the row.
    pub fn start(&self, row: usize) -> f64 {
        let (likelihood, parameters, _) = self.row(row);
        likelihood.start_given(row, parameters)
    }

    /// The largest value of the kernel.
    pub fn saturated_kernel(&self, row: usize) -> f64 {
        let (likelihood, parameters, _) = self.row(row);
        let eta = likelihood.peak(row, parameters);
        self.kernel(row, if eta.is_infinite() { 50.0 * eta.signum() } else { eta })
    }
}
