//! Hyperparameters: their defaults, and the user's changes to them.

use crate::error::fold;
use crate::prior::{Prior, Subject};
use crate::special::logistic_pair;
use crate::{fail, Reader, Result};

/// The increasing map from the internal, unbounded scale to the one that users read.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Transform {
    Identity,
    Exp,
    /// Onto `(lower, 1)`, with zero mapped to `lower + (1 - lower) / (1 + exp(shift))`.
    Logistic {
        lower: f64,
        shift: f64,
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
    /// See [`Declaration::scales`].
    pub scales: bool,
    prior: Prior,
}

impl Hyper {
    /// The log prior density on the internal scale, with its first and second derivatives.
    pub fn log_prior(&self, theta: f64) -> [f64; 3] {
        // Priors are smooth scalar functions, some typed by the user; five points give about eleven digits.
        const STEP: f64 = 2e-3;
        let [a, b, c, d, e] = [-2.0, -1.0, 0.0, 1.0, 2.0].map(|k| self.log_density(theta + k * STEP));
        [c, (8.0 * (d - b) - (e - a)) / (12.0 * STEP), (b - 2.0 * c + d) / (STEP * STEP)]
    }

    pub fn log_density(&self, theta: f64) -> f64 {
        (self.prior.log_density)(theta)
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
    let mut requests = shorthands(declared, options)?;
    for (k, (key, settings)) in options.list("hyper")?.items().iter().enumerate() {
        let j = find(declared, key, k)?;
        let settings = Reader::new(settings, &format!("hyper${key}"))?;
        let request = &mut requests[j];
        request.prior = settings.text("prior")?.or(request.prior);
        request.param = settings.numbers("param")?.or(request.param);
        request.initial = settings.number("initial")?.or(request.initial);
        request.fixed = settings.flag("fixed")?.or(request.fixed);
        settings.finish(&format!("`hyper${key}`, which takes prior, param, initial and fixed"))?;
    }
    let build = |(declaration, request): (&Declaration, Request)| {
        let (default, default_param) = declaration.prior;
        let prior = request.prior.unwrap_or(default);
        let param = request.param.or((Prior::same(prior, default)).then_some(default_param));
        let fixed = request.fixed.unwrap_or(declaration.fixed);
        Ok(Hyper {
            label: declaration.labels.0.replace("{}", name),
            internal_label: declaration.labels.1.replace("{}", name),
            transform: declaration.transform,
            initial: request.initial.unwrap_or(declaration.initial),
            initial_given: request.initial.is_some(),
            fixed,
            scales: declaration.scales,
            prior: Prior::new(prior, param, declaration.transform, subject)?,
        })
    };
    declared.iter().zip(requests).map(build).collect()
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
            let known: Vec<_> = declared.iter().map(|declaration| declaration.keys[0]).collect();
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
