//! The hyperparameters of dense fields, whose priors and starting values R has picked from the data.

use crate::hyper::{self, Declaration};
use crate::{fail, Hyper, Reader, Result, Transform};

pub(super) use crate::latent::spde::{RANGE, SIGMA};

pub(super) const NUGGET: Declaration =
    Declaration { keys: &["nugget"], labels: ("Nugget stdev for {}", "log(Nugget stdev) for {}"), ..SIGMA };

/// The hyperparameters that a model has by default, for the catalogue.
pub(in crate::latent) fn listed(model: &str) -> &'static [Declaration] {
    match model {
        "gneiting" => &super::space_time::LISTED[..5],
        "advective" => &super::space_time::LISTED,
        "lmc" => &[],
        _ => &[RANGE, SIGMA],
    }
}

/// Collects a term's declarations. Each method returns the place of the one that it adds.
pub(super) struct Parameters<'a> {
    pub spec: &'a Reader<'a>,
    name: &'a str,
    declared: Vec<Declaration>,
    params: Vec<Vec<f64>>,
    /// What stands for `{}` in each label.
    subjects: Vec<String>,
    pub ranges: Vec<usize>,
    deviations: Vec<usize>,
}

impl<'a> Parameters<'a> {
    pub fn new(spec: &'a Reader<'a>, name: &'a str) -> Self {
        let (declared, params, subjects) = Default::default();
        Self { spec, name, declared, params, subjects, ranges: Vec::new(), deviations: Vec::new() }
    }

    pub fn add(&mut self, declared: Declaration) -> usize {
        self.add_with(declared, declared.prior.1.to_vec())
    }

    pub fn add_with(&mut self, declared: Declaration, param: Vec<f64>) -> usize {
        self.declared.push(declared);
        self.params.push(param);
        self.subjects.push(self.name.into());
        self.declared.len() - 1
    }

    /// Says which part of the term the latest one is for.
    pub fn qualify(&mut self, part: &str) {
        self.subjects.last_mut().into_iter().for_each(|subject| *subject = format!("{}: {part}", self.name));
    }

    /// The `k`th triple of `field`: a bound, the prior probability beyond it, and a starting value. Without a
    /// probability the parameter is fixed at the bound, which is its prior median if `hyper` releases it.
    fn statement(&self, declared: Declaration, field: &str, k: usize) -> Result<(Declaration, f64, f64)> {
        let Some(&[bound, tail, start]) = self.spec.required(field)?.get(3 * k..3 * k + 3) else {
            fail!(Internal, "The prior of `{field}` is incomplete.");
        };
        let (fixed, initial, tail) = if tail.is_nan() { (true, bound, 0.5) } else { (false, start, tail) };
        Ok((Declaration { initial: initial.ln(), fixed, ..declared }, bound, tail))
    }

    /// A log range along this many dimensions, with its penalised-complexity prior.
    pub fn range(&mut self, declared: Declaration, field: &str, dimension: usize) -> Result<usize> {
        let (declared, bound, tail) = self.statement(declared, field, 0)?;
        let prior = if dimension == 1 { ("pc.range1d", &[][..]) } else { RANGE.prior };
        self.ranges.push(self.declared.len());
        Ok(self.add_with(Declaration { prior, ..declared }, vec![bound, tail]))
    }

    /// The log standard deviation of variable `k`, with an exponential prior.
    pub fn deviation(&mut self, declared: Declaration, field: &str, k: usize) -> Result<usize> {
        let (declared, bound, tail) = self.statement(declared, field, k)?;
        self.deviations.push(self.declared.len());
        Ok(self.add_with(declared, vec![1.0, -tail.ln() / bound]))
    }

    /// The nugget of variable `k`, if the term has one.
    pub fn nugget(&mut self, declared: Declaration, k: usize) -> Result<Option<usize>> {
        self.spec.get("nugget").map(|_| self.deviation(declared, "nugget", k)).transpose()
    }

    pub fn only_scale(&self) -> Option<usize> {
        self.deviations.first().copied().filter(|_| self.deviations.len() == 1)
    }

    pub fn resolve(&self, options: &Reader) -> Result<Vec<Hyper>> {
        let params: Vec<&[f64]> = self.params.iter().map(Vec::as_slice).collect();
        let mut hypers = hyper::resolve_with(&self.declared, &params, options, "{}", None)?;
        for (hyper, subject) in hypers.iter_mut().zip(&self.subjects) {
            hyper.label = hyper.label.replace("{}", subject);
            hyper.internal_label = hyper.internal_label.replace("{}", subject);
        }
        Ok(hypers)
    }
}

/// A number between zero and one with a beta prior.
pub(super) const fn share(
    keys: &'static [&'static str],
    labels: (&'static str, &'static str),
    shapes: &'static [f64],
) -> Declaration {
    Declaration { keys, labels, transform: Transform::PROBABILITY, prior: ("logitbeta", shapes), ..Declaration::SHAPE }
}
