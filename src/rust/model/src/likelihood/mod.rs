//! Likelihoods: how one observation depends on its predictor and on the family's hyperparameters.

mod beta;
mod beta_binomial;
mod binomial;
mod censored_gaussian;
mod censored_poisson;
mod coupling;
mod density;
mod dirichlet;
mod exponential;
mod extreme_value;
mod gamma;
mod gaussian;
mod generalised_poisson;
mod link;
mod log_time;
mod lognormal;
mod negative_binomial;
mod poisson;
mod student;
mod survival;
#[cfg(test)]
mod tests;
mod tweedie;
mod zero_inflated;

use rand_chacha::ChaCha8Rng;

use crate::error::look_up;
use crate::hyper::Declaration;
use crate::quadrature::gauss_hermite;
use crate::{fail, Reader, Result};

pub use coupling::Coupling;
pub use link::Link;

/// A family's hyperparameters, in whatever form spares it work per row. `density::padded` fills one.
pub type Parameters = [f64; 4 * density::DERIVED];

/// What the engines may assume of a family's kernel.
#[derive(Clone, Copy)]
pub struct Form {
    /// Its curvature is never negative.
    pub concave: bool,
    /// The predictor is a location in the response's own units, so no size of it is large or small in itself.
    pub located: bool,
    /// Some predictors make the response impossible.
    pub bounded: bool,
}

impl Form {
    pub const CONCAVE: Self = Self { concave: true, located: false, bounded: false };
    pub const NOT_CONCAVE: Self = Self { concave: false, ..Self::CONCAVE };
}

/// A family with its data. The log density of a row is `constant + kernel`.
pub trait Likelihood: Send + Sync {
    /// Converts the hyperparameters from their internal scale.
    fn parameters(&self, _theta: &[f64]) -> Parameters {
        Parameters::default()
    }

    /// The part of the log density that does not depend on the predictor.
    fn constant(&self, row: usize, parameters: &Parameters) -> f64;

    fn kernel(&self, row: usize, parameters: &Parameters, eta: f64) -> f64;

    /// The kernel and its first four derivatives in the predictor.
    fn slopes(&self, row: usize, parameters: &Parameters, eta: f64) -> [f64; 5];

    /// The sum of the kernels of `rows`, each times its weight. Writes their weighted first derivatives.
    ///
    /// This is a sampler's inner loop. Each family gets its own copy, from which the unused derivatives drop out.
    fn sweep(&self, rows: &[(u32, f64)], parameters: &Parameters, eta: &[f64], first: &mut [f64]) -> f64 {
        sweep_rows(self, rows, parameters, eta, first)
    }

    /// The derivative in hyperparameter `j` of the log density, and of its first two derivatives in the predictor.
    fn hyper_slopes(&self, _row: usize, _parameters: &Parameters, _j: usize, _eta: f64) -> [f64; 3] {
        [0.0; 3]
    }

    /// The mean of the first derivative when the predictor is normal.
    fn mean_slope(&self, row: usize, parameters: &Parameters, mean: f64, variance: f64) -> f64 {
        let (form, sd) = (self.form(), variance.sqrt());
        if form.bounded {
            // Quadrature would reach past the bound. The expansion is trusted to move the predictor by one deviation.
            let [_, first, _, third, _] = self.slopes(row, parameters, mean);
            let most = 1.0 / sd;
            return first + (0.5 * variance * third).min(most).max(-most);
        }
        let rule = gauss_hermite(if variance < 0.05 && !form.located { 3 } else { 7 });
        rule.iter().map(|(z, weight)| weight * self.slopes(row, parameters, mean + sd * z)[1]).sum()
    }

    /// The probability of a response no larger than the one observed.
    fn cdf(&self, row: usize, parameters: &Parameters, eta: f64) -> f64;

    /// A new response.
    fn draw(&self, row: usize, parameters: &Parameters, eta: f64, rng: &mut ChaCha8Rng) -> f64;

    /// The mean and variance of a response. Families without a closed form get them from a fixed set of draws.
    fn moments(&self, row: usize, parameters: &Parameters, eta: f64) -> (f64, f64) {
        const DRAWS: u32 = 2000;
        let mut rng = rand::SeedableRng::seed_from_u64(0);
        let draws: Vec<f64> = (0..DRAWS).map(|_| self.draw(row, parameters, eta, &mut rng)).collect();
        let mean = draws.iter().sum::<f64>() / f64::from(DRAWS);
        (mean, draws.iter().map(|y| (y - mean).powi(2)).sum::<f64>() / f64::from(DRAWS - 1))
    }

    /// The predictor that fits the row best, which may be infinite.
    fn saturating(&self, row: usize) -> f64;

    /// [`Likelihood::saturating`], for a family in which that depends on the hyperparameters.
    fn peak(&self, row: usize, _parameters: &Parameters) -> f64 {
        self.saturating(row)
    }

    /// A finite predictor that suits the row, to start from.
    fn start(&self, row: usize) -> f64 {
        self.saturating(row)
    }

    /// [`Likelihood::start`], for a family in which that depends on the hyperparameters.
    fn start_given(&self, row: usize, _parameters: &Parameters) -> f64 {
        self.start(row)
    }

    /// Whether the row says anything: a count with no exposure does not.
    fn informs(&self, _row: usize) -> bool {
        true
    }

    /// The part of the log density that reads several rows' predictors, if there is one.
    fn coupling(&self) -> Option<&dyn Coupling> {
        None
    }

    /// Whether the row's density is a probability, by which the distribution function jumps.
    fn is_atom(&self, _row: usize) -> bool {
        false
    }

    fn form(&self) -> Form {
        Form { located: self.is_gaussian(), ..Form::CONCAVE }
    }

    /// Whether the kernel is quadratic in the predictor, which makes the Laplace approximation exact.
    fn is_gaussian(&self) -> bool {
        false
    }
}

fn sweep_rows<L: Likelihood + ?Sized>(
    likelihood: &L,
    rows: &[(u32, f64)],
    parameters: &Parameters,
    eta: &[f64],
    first: &mut [f64],
) -> f64 {
    let one = |&(row, weight): &(u32, f64)| {
        let [kernel, slope, ..] = likelihood.slopes(row as usize, parameters, eta[row as usize]);
        first[row as usize] = weight * slope;
        weight * kernel
    };
    rows.iter().map(one).sum()
}

/// What a family is built from. It reads the per-row arguments that it uses, and the others are refused.
struct Input<'a> {
    /// NaN where missing.
    y: &'a [f64],
    link: Link,
    options: &'a Reader<'a>,
}

struct Row {
    names: &'static [&'static str],
    /// The first is the default.
    links: &'static [Link],
    hypers: &'static [Declaration],
    build: fn(&Input) -> Result<Box<dyn Likelihood>>,
}

const PROBABILITY_LINKS: &[Link] = &[Link::Logit, Link::Probit, Link::Cloglog];

const TABLE: &[Row] = &[
    Row { names: &["gaussian", "normal"], links: &[Link::Identity], hypers: gaussian::HYPERS, build: gaussian::build },
    Row { names: &["poisson"], links: &[Link::Log], hypers: &[], build: poisson::build },
    Row { names: &["binomial"], links: PROBABILITY_LINKS, hypers: &[], build: binomial::build },
    Row {
        names: &["nbinomial"],
        links: &[Link::Log],
        hypers: negative_binomial::HYPERS,
        build: negative_binomial::build,
    },
    Row { names: &["T"], links: &[Link::Identity], hypers: student::HYPERS, build: student::build },
    Row { names: &["gamma"], links: &[Link::Log], hypers: gamma::HYPERS, build: gamma::build },
    Row { names: &["beta"], links: PROBABILITY_LINKS, hypers: beta::HYPERS, build: beta::build },
    Row { names: &["lognormal"], links: &[Link::Identity], hypers: lognormal::HYPERS, build: lognormal::build },
    Row {
        names: &["betabinomial"],
        links: PROBABILITY_LINKS,
        hypers: beta_binomial::HYPERS,
        build: beta_binomial::build,
    },
    Row { names: &["gev"], links: &[Link::Identity], hypers: extreme_value::HYPERS, build: extreme_value::build },
    Row {
        names: &["gpoisson"],
        links: &[Link::Log],
        hypers: generalised_poisson::HYPERS,
        build: generalised_poisson::build,
    },
    Row { names: &["tweedie"], links: &[Link::Log], hypers: tweedie::HYPERS, build: tweedie::build },
    Row { names: &["exponential"], links: &[Link::Log], hypers: &[], build: exponential::build },
    Row { names: &["xpoisson"], links: &[Link::Log], hypers: &[], build: poisson::build_extended },
    Row {
        names: &["cengaussian"],
        links: &[Link::Identity],
        hypers: censored_gaussian::HYPERS,
        build: censored_gaussian::build,
    },
    Row { names: &["cenpoisson"], links: &[Link::Log], hypers: &[], build: censored_poisson::build },
    Row { names: &["cenpoisson2"], links: &[Link::Log], hypers: &[], build: censored_poisson::build_by_row },
    Row {
        names: &["zeroinflatedpoisson0"],
        links: &[Link::Log],
        hypers: zero_inflated::POISSON[0],
        build: zero_inflated::build::<poisson::Poisson, 0>,
    },
    Row {
        names: &["zeroinflatedpoisson1"],
        links: &[Link::Log],
        hypers: zero_inflated::POISSON[1],
        build: zero_inflated::build::<poisson::Poisson, 1>,
    },
    Row {
        names: &["zeroinflatednbinomial0"],
        links: &[Link::Log],
        hypers: zero_inflated::NBINOMIAL[0],
        build: zero_inflated::build::<negative_binomial::NegativeBinomial, 0>,
    },
    Row {
        names: &["zeroinflatednbinomial1"],
        links: &[Link::Log],
        hypers: zero_inflated::NBINOMIAL[1],
        build: zero_inflated::build::<negative_binomial::NegativeBinomial, 1>,
    },
    Row {
        names: &["zeroinflatedbinomial0"],
        links: PROBABILITY_LINKS,
        hypers: zero_inflated::BINOMIAL[0],
        build: zero_inflated::build::<binomial::Binomial, 0>,
    },
    Row {
        names: &["zeroinflatedbinomial1"],
        links: PROBABILITY_LINKS,
        hypers: zero_inflated::BINOMIAL[1],
        build: zero_inflated::build::<binomial::Binomial, 1>,
    },
    Row {
        names: &["zeroinflatedbetabinomial0"],
        links: PROBABILITY_LINKS,
        hypers: zero_inflated::BETABINOMIAL[0],
        build: zero_inflated::build::<density::Automatic<beta_binomial::BetaBinomial>, 0>,
    },
    Row {
        names: &["zeroinflatedbetabinomial1"],
        links: PROBABILITY_LINKS,
        hypers: zero_inflated::BETABINOMIAL[1],
        build: zero_inflated::build::<density::Automatic<beta_binomial::BetaBinomial>, 1>,
    },
    Row { names: &["weibull"], links: &[Link::Log], hypers: survival::WEIBULL, build: survival::weibull },
    Row { names: &["loglogistic"], links: &[Link::Log], hypers: survival::LOG_LOGISTIC, build: survival::log_logistic },
    Row { names: &["exponentialsurv"], links: &[Link::Log], hypers: &[], build: survival::exponential },
    Row { names: &["weibullsurv"], links: &[Link::Log], hypers: survival::WEIBULL_SURVIVAL, build: survival::weibull },
    Row {
        names: &["lognormalsurv"],
        links: &[Link::Identity],
        hypers: survival::LOG_NORMAL_SURVIVAL,
        build: survival::log_normal,
    },
    Row {
        names: &["loglogisticsurv"],
        links: &[Link::Log],
        hypers: survival::LOG_LOGISTIC_SURVIVAL,
        build: survival::log_logistic,
    },
];

/// Families whose rows only their own front end can lay out. They are not offered by name.
const COUPLED: &[Row] = &[Row { names: &["dirichlet"], links: &[Link::Log], hypers: &[], build: dirichlet::build }];

/// The families, for the catalogue.
pub(crate) fn entries() -> Vec<crate::Value> {
    use crate::catalogue::{entry, texts};
    let links = |row: &Row| crate::list!("link" => texts(row.links.iter().map(|link| &link.names()[0])));
    TABLE.iter().map(|row| entry(row.names, row.hypers, links(row))).collect()
}

/// A family as chosen by name, with its data.
pub(crate) struct Family {
    pub likelihood: Box<dyn Likelihood>,
    pub name: &'static str,
    pub link: Link,
    pub hypers: &'static [Declaration],
}

pub(crate) fn build(name: &str, y: &[f64], options: &Reader) -> Result<Family> {
    let coupled = COUPLED.iter().find(|row| row.names.contains(&name));
    let row = coupled.map_or_else(|| look_up("family", name, TABLE, |row| row.names), Ok)?;
    let link = match options.text("link")?.filter(|link| *link != "default") {
        Some(link) => *look_up("link", link, row.links, |link| link.names())?,
        None => row.links[0],
    };
    let input = Input { y, link, options };
    input.check("the response", y, "be finite", |_, y| y.is_finite())?;
    Ok(Family { likelihood: (row.build)(&input)?, name: row.names[0], link, hypers: row.hypers })
}

impl Input<'_> {
    /// A per-row argument whose default is one.
    fn column(&self, name: &str) -> Result<Vec<f64>> {
        Ok(self.options.sized(name, self.y.len())?.map_or_else(|| vec![1.0; self.y.len()], <[f64]>::to_vec))
    }

    /// Refuses the rows with a response for which `valid(row, value)` fails.
    fn check(&self, name: &str, values: &[f64], rule: &str, valid: impl Fn(usize, f64) -> bool) -> Result<()> {
        let mut bad = (0..values.len()).filter(|&row| !self.y[row].is_nan() && !valid(row, values[row]));
        let Some(row) = bad.next() else { return Ok(()) };
        let value = if values[row].is_nan() { "NA".into() } else { values[row].to_string() };
        let others = match bad.count() {
            0 => String::new(),
            more => format!(" (and fails in {more} more)"),
        };
        fail!(
            Data,
            "{name} must {rule}, but it is {value} in row {}{others}. Correct it, or set the response to NA.",
            row + 1
        )
    }

    fn counts(&self, name: &str, values: &[f64]) -> Result<Vec<f64>> {
        self.check(name, values, "be a count and cannot be negative", |_, value| value >= 0.0 || value.is_nan())?;
        self.check(name, values, "be a whole number", |_, value| (value - value.round()).abs() < 1e-7)?;
        Ok(values.iter().map(|value| value.round()).collect())
    }

    fn scale(&self) -> Result<Vec<f64>> {
        let scale = self.column("scale")?;
        self.check("`scale`", &scale, "be positive", |_, scale| scale.is_finite() && scale > 0.0)?;
        Ok(scale)
    }

    /// The log of a response that must be positive.
    fn logarithms(&self) -> Result<Vec<f64>> {
        self.check("the response", self.y, "be positive", |_, y| y > 0.0)?;
        Ok(self.y.iter().map(|y| y.ln()).collect())
    }

    /// The mean of the positive responses, or one if there are none.
    fn mean_positive(&self) -> f64 {
        let positive = self.y.iter().filter(|&&y| y > 0.0);
        match positive.clone().count() {
            0 => 1.0,
            count => positive.sum::<f64>() / count as f64,
        }
    }

    fn exposure(&self) -> Result<Vec<f64>> {
        let exposure = self.column("E")?;
        self.check("`E`", &exposure, "be positive where there are cases", |row, e| e > 0.0 || self.y[row] == 0.0)?;
        self.check("`E`", &exposure, "be finite and not negative", |_, e| e.is_finite() && e >= 0.0)?;
        Ok(exposure)
    }
}
