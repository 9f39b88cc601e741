//! Hyperparameters: their defaults, and the user's changes to them.

use crate::error::fold;
use crate::prior::joint::{self, JointDensity};
use crate::prior::{Prior, Subject};
use crate::special::logistic_pair;
use crate::{fail, Model, Reader, Result};

/// The increasing map from the internal, unbounded scale to the one that users read.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Transform {
    Identity,
    Exp,
    /// `exp(rate * theta)`.
    ScaledExp {
        rate: f64,
    },
    /// Onto `(lower, 1)`, with zero mapped to `lower + (1 - lower) / (1 + exp(shift))`.
    Logistic {
        lower: f64,
        shift: f64,
    },
    /// Onto `(lower, upper)`: by the logistic function, or by the exponential if `upper` is infinite.
    Interval {
        lower: f64,
        upper: f64,
    },
}

impl Transform {
    pub const PROBABILITY: Self = Self::Logistic { lower: 0.0, shift: 0.0 };
    pub const CORRELATION: Self = Self::Logistic { lower: -1.0, shift: 0.0 };

    /// The value and the derivative.
    pub fn apply(self, theta: f64) -> (f64, f64) {
        match self {
            Self::Identity => (theta, 1.0),
            Self::Exp => (theta.exp(), theta.exp()),
            Self::ScaledExp { rate } => ((rate * theta).exp(), rate * (rate * theta).exp()),
            Self::Interval { lower, upper } if upper.is_infinite() => (lower + theta.exp(), theta.exp()),
            Self::Interval { lower, upper } => {
                let (p, q) = logistic_pair(theta);
                (lower + (upper - lower) * p, (upper - lower) * p * q)
            }
            Self::Logistic { lower, shift } => {
                let (p, q) = logistic_pair(theta - shift);
                (lower + (1.0 - lower) * p, (1.0 - lower) * p * q)
            }
        }
    }
}

/// What a family or term says of one of its hyperparameters.
#[derive(Clone, Copy)]
pub struct Declaration {
    /// The names that `hyper` takes for it, besides `theta1`, `theta2` and so on.
    pub keys: &'static [&'static str],
    /// Its labels on the user's and the internal scale. `{}` stands for the term's name.
    pub labels: (&'static str, &'static str),
    pub transform: Transform,
    pub prior: (&'static str, &'static [f64]),
    pub initial: f64,
    pub fixed: bool,
    /// Whether it is the log of a factor on a positive semi-definite part of the precision.
    pub scales: bool,
    /// Whether the precision's derivative in it has jumps.
    pub kinked: bool,
}

impl Declaration {
    pub const PRECISION: Self = Self {
        keys: &["prec", "log precision"],
        labels: ("Precision for {}", "Log precision for {}"),
        transform: Transform::Exp,
        prior: ("loggamma", &[1.0, 5e-5]),
        initial: 4.0,
        fixed: false,
        scales: true,
        kinked: false,
    };

    /// A hyperparameter that shapes the precision rather than scaling it.
    pub const SHAPE: Self = Self { transform: Transform::PROBABILITY, initial: 0.0, scales: false, ..Self::PRECISION };
}

pub struct Hyper {
    pub label: String,
    pub internal_label: String,
    pub transform: Transform,
    pub initial: f64,
    /// Whether `initial` came from the user.
    pub initial_given: bool,
    pub fixed: bool,
    /// Whether it is the log of a factor on a positive semi-definite part of the precision.
    pub scales: bool,
    pub(crate) declared: Declaration,
    prior: Prior,
    joint: Option<Member>,
    /// Whether the prior is of its excess over the log precision of the first term.
    relative: bool,
}

/// A hyperparameter's place among the `count` consecutive ones that share a prior.
struct Member {
    log_density: JointDensity,
    place: usize,
    count: usize,
}

impl Model {
    /// The log prior density of the free hyperparameters, given all of them on the internal scale. As in R-INLA, a
    /// joint prior is not normalised again when some of its members are fixed.
    pub fn log_hyperprior(&self, theta: &[f64]) -> f64 {
        let first_free = |&&j: &&usize| {
            let place = self.hypers[j].joint.as_ref().map_or(0, |member| member.place);
            self.hypers[j - place..j].iter().all(|hyper| hyper.fixed)
        };
        self.free.iter().filter(first_free).map(|&j| self.prior_factor(theta, j, 0.0)).sum()
    }

    /// What the search for the mode adds to [`Model::log_hyperprior`], given the free hyperparameters. A mode on a
    /// prior's cusp has neither slope nor curvature, so the search sees the cusp rounded off; integration does not.
    pub fn rounding(&self, free: &[f64]) -> f64 {
        self.free_hypers().zip(free).map(|(hyper, &theta)| hyper.rounding(theta)).sum()
    }

    /// The first and second derivatives in hyperparameter `j` of [`Model::log_hyperprior`] with its rounding.
    pub fn hyperprior_slopes(&self, theta: &[f64], j: usize) -> [f64; 2] {
        // Priors are smooth functions, some typed by the user; five points give about eleven digits.
        const STEP: f64 = 2e-3;
        let tied = self.free.iter().filter(|&&k| self.hypers[k].relative && self.anchor() == Some(j));
        let at = |shift: f64| {
            let others: f64 = tied.clone().map(|&k| self.prior_factor(theta, k, -shift)).sum();
            self.prior_factor(theta, j, shift) + others + self.hypers[j].rounding(theta[j] + shift)
        };
        let [a, b, c, d, e] = [-2.0, -1.0, 0.0, 1.0, 2.0].map(|k| at(k * STEP));
        [(8.0 * (d - b) - (e - a)) / (12.0 * STEP), (b - 2.0 * c + d) / (STEP * STEP)]
    }

    /// The log precision of the first term.
    fn anchor(&self) -> Option<usize> {
        self.terms.first()?.hypers.clone().next().filter(|&j| self.hypers[j].declared.keys.contains(&"prec"))
    }

    /// Only a family's precision can be relative, and only to a term that has one.
    pub(crate) fn check_relative_priors(&self) -> Result<()> {
        let suits = |j: usize| self.anchor().is_some_and(|at| j < at) && self.hypers[j].declared.keys.contains(&"prec");
        if (0..self.hypers.len()).any(|j| self.hypers[j].relative && !suits(j)) {
            fail!(
                Argument,
                "The prior \"psi.beta\" is for the precision in `control.family`, and needs a first f() term with a \
                 precision of its own. Choose another prior."
            );
        }
        Ok(())
    }

    /// The log of the prior that covers hyperparameter `j`, with that one moved by `shift`.
    fn prior_factor(&self, theta: &[f64], j: usize, shift: f64) -> f64 {
        if let Some(anchor) = self.hypers[j].relative.then(|| self.anchor()).flatten() {
            return (self.hypers[j].prior.log_density)(theta[j] + shift - theta[anchor]);
        }
        let Some(member) = &self.hypers[j].joint else { return self.hypers[j].log_density(theta[j] + shift) };
        let mut shared = theta[j - member.place..][..member.count].to_vec();
        shared[member.place] += shift;
        (member.log_density)(&shared)
    }
}

impl Hyper {
    /// The marginal log prior density on the internal scale. Fits need [`Model::log_hyperprior`], not a sum of these.
    pub fn log_density(&self, theta: f64) -> f64 {
        if self.relative {
            f64::NAN
        } else {
            (self.prior.log_density)(theta)
        }
    }

    fn rounding(&self, theta: f64) -> f64 {
        let fall = self.prior.cusp * theta.abs();
        fall + 0.5 - fall.hypot(0.5)
    }

    pub fn is_kinked(&self) -> bool {
        self.declared.kinked
    }

    /// Whether the prior is known to integrate to one.
    pub fn has_proper_prior(&self) -> bool {
        self.prior.proper
    }
}

/// What the user asked for one hyperparameter.
#[derive(Default, Clone, Copy)]
struct Request<'a> {
    prior: Option<&'a str>,
    param: Option<&'a [f64]>,
    initial: Option<f64>,
    fixed: Option<bool>,
}

/// Applies `hyper` and its shorthands `prior`, `param`, `initial` and `fixed` to the declarations.
pub(crate) fn resolve(declared: &[Declaration], options: &Reader, name: &str, subject: Subject) -> Result<Vec<Hyper>> {
    resolve_with(declared, &[], options, name, subject)
}

/// [`resolve`], where the first default priors take `params` that depend on the data.
pub(crate) fn resolve_with(
    declared: &[Declaration],
    params: &[&[f64]],
    options: &Reader,
    name: &str,
    subject: Subject,
) -> Result<Vec<Hyper>> {
    let mut requests = shorthands(declared, options)?;
    let mut seen = vec![false; declared.len()];
    for (k, (key, settings)) in options.list("hyper")?.items().iter().enumerate() {
        let j = find(declared, key, k)?;
        if std::mem::replace(&mut seen[j], true) {
            fail!(Argument, "`hyper` sets \"{}\" twice. Remove one.", key_of(declared, j));
        }
        let settings = Reader::new(settings, &format!("hyper${key}"))?;
        let request = &mut requests[j];
        request.prior = settings.text("prior")?.or(request.prior);
        request.param = settings.numbers("param")?.or(request.param);
        request.initial = settings.number("initial")?.or(request.initial);
        request.fixed = settings.flag("fixed")?.or(request.fixed);
        settings.finish(&format!("`hyper${key}`, which takes prior, param, initial and fixed"))?;
    }
    // What is left of a joint prior, which an earlier hyperparameter named.
    let mut pending = Vec::new();
    let build = |(j, (declaration, request)): (usize, (&Declaration, Request))| {
        let (default, default_param) = (declaration.prior.0, params.get(j).copied().unwrap_or(declaration.prior.1));
        let prior = request.prior.unwrap_or(default);
        let param = request.param.or((Prior::same(prior, default)).then_some(default_param));
        let fixed = request.fixed.unwrap_or(declaration.fixed);
        let (key, none) = (key_of(declared, j), Prior::same(prior, "none"));
        if !pending.is_empty() {
            if (request.prior.is_some() && !none) || request.param.is_some_and(|param| !param.is_empty()) {
                fail!(Argument, "\"{key}\" shares a joint prior. Give `prior` and `param` only for its first member.");
            }
        } else if let Some(row) = joint::find(prior) {
            if row.tied && !Prior::same(prior, default) {
                fail!(Argument, "the prior \"{prior}\" does not suit \"{key}\", whose default is \"{default}\".");
            }
            let joint::Joint { log_density, marginals } = (row.build)(param.unwrap_or(&[]), declared.len() - j)?;
            let count = marginals.len();
            let member = |(place, prior)| (prior, Some(Member { log_density: log_density.clone(), place, count }));
            pending = marginals.into_iter().enumerate().map(member).rev().collect();
        }
        let relative = Prior::same(prior, "psi.beta");
        let (prior, joint) = match pending.pop() {
            Some(shared) => shared,
            None if none && fixed => (Prior::new("flat", None, declaration.transform, subject)?, None),
            None if none => {
                fail!(Argument, "no joint prior covers \"{key}\". Give it a `prior` of its own, or fix it.")
            }
            None => (Prior::new(prior, param, declaration.transform, subject)?, None),
        };
        Ok(Hyper {
            label: declaration.labels.0.replace("{}", name),
            internal_label: declaration.labels.1.replace("{}", name),
            transform: declaration.transform,
            initial: request.initial.unwrap_or(declaration.initial),
            initial_given: request.initial.is_some(),
            fixed,
            scales: declaration.scales,
            declared: *declaration,
            prior,
            joint,
            relative,
        })
    };
    declared.iter().zip(requests).enumerate().map(build).collect()
}

/// Hyperparameters that have only a number, under the user's joint prior. Its marginals are unknown, and so NaN.
pub(crate) fn numbered(name: &str, initial: &[f64], log_density: JointDensity) -> Result<Vec<Hyper>> {
    let count = initial.len();
    let build = |(place, &initial): (usize, &f64)| {
        let (label, alone) = (format!("Theta{} for {name}", place + 1), log_density.clone());
        Ok(Hyper {
            internal_label: label.clone(),
            label,
            transform: Transform::Identity,
            initial,
            initial_given: true,
            fixed: false,
            scales: false,
            declared: Declaration::SHAPE,
            prior: Prior::unchecked(move |theta| if count == 1 { alone(&[theta]) } else { f64::NAN })?,
            joint: Some(Member { log_density: log_density.clone(), place, count }),
            relative: false,
        })
    };
    initial.iter().enumerate().map(build).collect()
}

fn key_of(declared: &[Declaration], j: usize) -> String {
    declared[j].keys.first().map_or_else(|| format!("theta{}", j + 1), |&key| key.into())
}

/// The declaration that the `k`th element of `hyper` refers to.
fn find(declared: &[Declaration], key: &str, k: usize) -> Result<usize> {
    let wanted = fold(key);
    let matches = |j: &usize| {
        declared[*j].keys.iter().any(|known| fold(known) == wanted)
            || wanted == fold(&format!("theta{}", j + 1))
            || (*j == 0 && wanted == fold("theta"))
            || (*j == k && key.is_empty())
    };
    match (0..declared.len()).find(matches) {
        Some(j) => Ok(j),
        None if declared.is_empty() => fail!(Unsupported, "there is no hyperparameter for `hyper` to set. Remove it."),
        None => {
            let known: Vec<_> = (0..declared.len()).map(|j| key_of(declared, j)).collect();
            fail!(Unsupported, "`hyper` has no element \"{key}\". Choose from: {}.", known.join(", "))
        }
    }
}

/// Each shorthand is a vector over the hyperparameters in order, where NA keeps the default.
fn shorthands<'a>(declared: &[Declaration], options: &Reader<'a>) -> Result<Vec<Request<'a>>> {
    let mut requests = vec![Request::default(); declared.len()];
    let priors = options.texts("prior")?;
    let [initial, fixed] = [options.numbers("initial")?, options.numbers("fixed")?].map(Option::unwrap_or_default);
    for (name, length) in [("prior", priors.len()), ("initial", initial.len()), ("fixed", fixed.len())] {
        if length > declared.len() {
            fail!(Argument, "`{name}` has {length} elements, but there are {} hyperparameters.", declared.len());
        }
    }
    if initial.iter().any(|x| x.is_infinite()) {
        fail!(Argument, "`initial` must be finite. It is on the internal scale, where a large value is about 15.");
    }
    let mut param = options.numbers("param")?;
    for (j, (request, declaration)) in requests.iter_mut().zip(declared).enumerate() {
        request.prior = priors.get(j).map(String::as_str);
        request.initial = initial.get(j).copied().filter(|x| !x.is_nan());
        request.fixed = fixed.get(j).filter(|x| !x.is_nan()).map(|&x| x != 0.0);
        if let Some(left) = param.filter(|left| !left.is_empty()) {
            let (own, rest) =
                left.split_at(Prior::arity(request.prior.unwrap_or(declaration.prior.0))?.min(left.len()));
            (request.param, param) = (Some(own).filter(|own| !own.iter().all(|x| x.is_nan())), Some(rest));
        }
    }
    if param.is_some_and(|left| !left.is_empty()) {
        fail!(Argument, "`param` has more values than the priors take.");
    }
    Ok(requests)
}
