//! Survival times, censored and truncated. In every family `a ln(t) + b eta` follows a standard [`Law`].

#[cfg(test)]
mod tests;

use std::marker::PhantomData;

use rand::Rng;
use rand_chacha::ChaCha8Rng;
use rand_distr::Open01;

use super::density::{boxed, padded, Density, Derived};
use super::log_time::{Gumbel, Law, Logistic, Normal};
use super::{Input, Likelihood};
use crate::dual::Dual;
use crate::hyper::Declaration;
use crate::jet::Real;
use crate::quadrature::gauss_hermite;
use crate::special::{bisect, normal_cdf};
use crate::{fail, Result, Transform};

/// R-INLA's internal scale for a Weibull shape is its log divided by this.
const SHAPE_SCALE: f64 = 0.1;

pub(super) const WEIBULL: &[Declaration] = &[Declaration {
    keys: &["alpha", "log alpha"],
    labels: ("alpha parameter for weibull{}", "alpha_intern for weibull{}"),
    transform: Transform::ScaledExp { rate: SHAPE_SCALE },
    prior: ("pc.alphaw", &[5.0]),
    initial: -2.0,
    ..Declaration::SHAPE
}];

pub(super) const WEIBULL_SURVIVAL: &[Declaration] =
    &[Declaration { labels: ("alpha parameter for weibullsurv{}", "alpha_intern for weibullsurv{}"), ..WEIBULL[0] }];

pub(super) const LOG_LOGISTIC: &[Declaration] = &[Declaration {
    labels: ("alpha for loglogistic observations{}", "log alpha for loglogistic observations{}"),
    transform: Transform::Exp,
    prior: ("loggamma", &[25.0, 25.0]),
    initial: 1.0,
    ..WEIBULL[0]
}];

/// The stray "q" is in R-INLA's labels, which scripts match on.
pub(super) const LOG_LOGISTIC_SURVIVAL: &[Declaration] = &[Declaration {
    labels: ("alpha for qloglogisticsurv observations{}", "log alpha for qloglogisticsurv observations{}"),
    ..LOG_LOGISTIC[0]
}];

pub(super) const LOG_NORMAL_SURVIVAL: &[Declaration] = &[Declaration {
    labels: ("Precision for the lognormalsurv observations{}", "Log precision for the lognormalsurv observations{}"),
    initial: 0.0,
    scales: false,
    ..Declaration::PRECISION
}];

/// How `a` and `b` follow from the hyperparameter.
#[derive(Clone, Copy)]
struct Form {
    /// `ln a` is this times the hyperparameter; without one, `a` is one.
    rate: Option<f64>,
    /// The sign of `b`.
    sign: f64,
    /// Whether the size of `b` is `a` rather than one, so that the predictor rescales time.
    accelerated: bool,
}

/// A set of log times.
#[derive(Clone, Copy, PartialEq)]
enum Span {
    All,
    At(f64),
    After(f64),
    Before(f64),
    Between(f64, f64),
}

impl Span {
    fn from_times(lower: f64, upper: f64) -> Self {
        match (lower > 0.0, upper < f64::INFINITY) {
            (false, false) => Self::All,
            (true, false) => Self::After(lower.ln()),
            (false, true) => Self::Before(upper.ln()),
            (true, true) => Self::Between(lower.ln(), upper.ln()),
        }
    }

    fn ends(self) -> (f64, f64) {
        match self {
            Self::All => (f64::NEG_INFINITY, f64::INFINITY),
            Self::At(time) => (time, time),
            Self::After(lower) => (lower, f64::INFINITY),
            Self::Before(upper) => (f64::NEG_INFINITY, upper),
            Self::Between(lower, upper) => (lower, upper),
        }
    }

    /// With [`Span::constant`], the log probability or density. `shift` is `b eta`.
    #[inline(always)]
    fn kernel<L: Law, T: Real>(self, a: T, shift: T) -> T {
        match self {
            Self::All => 0.0.into(),
            Self::At(time) => L::ln_density(a * time + shift),
            Self::After(lower) => L::ln_survival(a * lower + shift),
            Self::Before(upper) => L::ln_cdf(a * upper + shift),
            Self::Between(lower, upper) => L::ln_between(a * lower + shift, a * (upper - lower)),
        }
    }

    fn constant<L: Law, T: Real>(self, a: T, ln_a: T) -> T {
        match self {
            Self::At(time) => ln_a - time,
            Self::Between(lower, upper) => L::ln_width(a * (upper - lower)),
            _ => 0.0.into(),
        }
    }
}

/// The event is known to lie in `seen`, and the row is in the data only because it lies in `window`.
#[derive(Clone, Copy)]
struct Record {
    seen: Span,
    window: Span,
}

struct Survival<L> {
    records: Vec<Record>,
    form: Form,
    /// No row starts from a predictor that suits a shorter log time than this.
    earliest: f64,
    law: PhantomData<L>,
}

pub(super) fn exponential(input: &Input) -> Result<Box<dyn Likelihood>> {
    build::<Gumbel>(input, Form { rate: None, sign: 1.0, accelerated: false })
}

pub(super) fn weibull(input: &Input) -> Result<Box<dyn Likelihood>> {
    build::<Gumbel>(input, Form { rate: Some(SHAPE_SCALE), sign: 1.0, accelerated: is_second_variant(input)? })
}

pub(super) fn log_logistic(input: &Input) -> Result<Box<dyn Likelihood>> {
    let accelerated = is_second_variant(input)?;
    build::<Logistic>(input, Form { rate: Some(1.0), sign: if accelerated { 1.0 } else { -1.0 }, accelerated })
}

pub(super) fn log_normal(input: &Input) -> Result<Box<dyn Likelihood>> {
    build::<Normal>(input, Form { rate: Some(0.5), sign: -1.0, accelerated: true })
}

fn is_second_variant(input: &Input) -> Result<bool> {
    match input.options.count("variant")?.unwrap_or(0) {
        variant @ 0..=1 => Ok(variant == 1),
        variant => fail!(Argument, "`variant` must be 0 or 1, not {variant}."),
    }
}

/// Without the columns of `inla.surv()`, every time is that of an event.
fn build<L: Law>(input: &Input, form: Form) -> Result<Box<dyn Likelihood>> {
    let y = input.y;
    let column = |name: &str, default: f64| -> Result<Vec<f64>> {
        Ok(input.options.sized(name, y.len())?.map_or_else(|| vec![default; y.len()], <[f64]>::to_vec))
    };
    let (event, second, entry) = (column("event", 1.0)?, column("time2", f64::INFINITY)?, column("truncation", 0.0)?);
    input.check("`event`", &event, "be 0, 1, 2, 3 or 4", |_, code| [0.0, 1.0, 2.0, 3.0, 4.0].contains(&code))?;
    input.check("the time", y, "not be negative", |_, time| time >= 0.0)?;
    // Only the exponential density is finite and positive at zero.
    let may_be_zero = |code: f64| code == 0.0 || code == 3.0 || (code != 2.0 && form.rate.is_none());
    input.check("the time of an event", y, "be positive", |row, time| time > 0.0 || may_be_zero(event[row]))?;
    input.check("`truncation`", &entry, "lie between 0 and the time", |row, entry| (0.0..=y[row]).contains(&entry))?;
    input.check("`time2`", &second, "end an interval", |row, second| match event[row] as u8 {
        3 => second > y[row],
        4 => second >= y[row] && second > entry[row],
        _ => true,
    })?;

    let positive = y.iter().filter(|&&time| time > 0.0);
    let typical = positive.clone().map(|time| time.ln()).sum::<f64>() / positive.count().max(1) as f64;
    let record = |row: usize| {
        let window = Span::from_times(entry[row], if event[row] == 4.0 { second[row] } else { f64::INFINITY });
        let seen = match event[row] as u8 {
            _ if y[row].is_nan() => window,
            0 => Span::from_times(y[row], f64::INFINITY),
            2 => Span::from_times(entry[row], y[row]),
            3 => Span::from_times(y[row], second[row]),
            // An exponential density this close to zero is that at zero, to the last digit.
            _ => Span::At(if y[row] > 0.0 { y[row].ln() } else { typical - 50.0 }),
        };
        Record { seen, window }
    };
    let records = (0..y.len()).map(record).collect();
    Ok(boxed(Survival::<L> { records, form, earliest: typical - 2.0, law: PhantomData }))
}

impl<L: Law> Survival<L> {
    /// The log survival function at both ends of a span.
    fn ln_survivals(span: Span, &[a, b, ..]: &Derived, eta: f64) -> (f64, f64) {
        let (lower, upper) = span.ends();
        (L::ln_survival(a * lower + b * eta), L::ln_survival(a * upper + b * eta))
    }

    /// The time within the row's window that has this share of the window's probability after it.
    fn time(&self, row: usize, derived: &Derived, eta: f64, share: f64) -> f64 {
        let (first, last) = Self::ln_survivals(self.records[row].window, derived, eta);
        let z = L::quantile(first + (share + (1.0 - share) * (last - first).exp()).ln());
        ((z - derived[1] * eta) / derived[0]).exp()
    }
}

impl<L: Law> Density for Survival<L> {
    /// `a`, `b` and `ln a`.
    fn derive<T: Real>(&self, theta: &[T]) -> Derived<T> {
        let ln_a = self.form.rate.map_or(0.0.into(), |rate| theta[0] * rate);
        let size = if self.form.accelerated { ln_a.exp() } else { 1.0.into() };
        padded([ln_a.exp(), size * self.form.sign, ln_a])
    }

    fn constant<T: Real>(&self, row: usize, &[a, _, ln_a, ..]: &Derived<T>) -> T {
        let Record { seen, window } = self.records[row];
        seen.constant::<L, T>(a, ln_a) - window.constant::<L, T>(a, ln_a)
    }

    #[inline(always)]
    fn kernel<T: Real>(&self, row: usize, &[a, b, ..]: &Derived<T>, eta: T) -> T {
        let (Record { seen, window }, shift) = (self.records[row], b * eta);
        let kernel = seen.kernel::<L, T>(a, shift);
        if window == Span::All {
            return kernel;
        }
        kernel - window.kernel::<L, T>(a, shift)
    }

    /// For a censored time, its mean over what the time may be.
    fn cdf(&self, row: usize, derived: &Derived, eta: f64) -> f64 {
        let Record { seen, window } = self.records[row];
        let ((first, last), (lower, upper)) =
            (Self::ln_survivals(window, derived, eta), Self::ln_survivals(seen, derived, eta));
        0.5 * ((lower - first).exp_m1() + (upper - first).exp_m1()) / (last - first).exp_m1()
    }

    /// The time of the event, without censoring.
    fn draw(&self, row: usize, derived: &Derived, eta: f64, rng: &mut ChaCha8Rng) -> f64 {
        self.time(row, derived, eta, rng.sample(Open01))
    }

    fn moments(&self, row: usize, derived: &Derived, eta: f64) -> (f64, f64) {
        let (window, [a, b, ..]) = (self.records[row].window, *derived);
        let moment = |power: i32| {
            let s = f64::from(power) / a;
            let whole = L::exponential_moment(s) * (-s * b * eta).exp();
            if window == Span::All || (whole.is_infinite() && matches!(window, Span::After(_))) {
                return whole;
            }
            let term = |&(z, weight): &(f64, f64)| weight * self.time(row, derived, eta, normal_cdf(z)).powi(power);
            gauss_hermite(20).iter().map(term).sum()
        };
        let (mean, square) = (moment(1), moment(2));
        (mean, if square.is_finite() { square - mean * mean } else { square })
    }

    /// Exact where `a` is one; see [`Density::peak`].
    fn saturating(&self, row: usize) -> f64 {
        match self.records[row].seen {
            Span::After(_) => -self.form.sign * f64::INFINITY,
            Span::Before(_) => self.form.sign * f64::INFINITY,
            _ => self.peak(row, &padded([1.0, self.form.sign])),
        }
    }

    fn peak(&self, row: usize, &[a, b, ..]: &Derived) -> f64 {
        /// In standard units, as good as infinite.
        const FAR: f64 = 25.0;
        let Record { seen, window } = self.records[row];
        let (time, z) = match seen {
            Span::All => (0.0, 0.0),
            Span::At(time) => (time, 0.0),
            Span::After(lower) => (lower, -FAR),
            Span::Before(upper) => (upper, FAR),
            Span::Between(lower, upper) => (lower, L::likeliest(a * (upper - lower))),
        };
        let fall = |z: f64| {
            let (a, shift) = (Dual::from(a), Dual { value: z - a * time, slope: 1.0 });
            (window.kernel::<L, _>(a, shift) - seen.kernel::<L, _>(a, shift)).slope
        };
        let z = if window == Span::All || z.abs() == FAR { z } else { bisect(-FAR, FAR, fall) };
        (z - a * time) / b
    }

    fn start(&self, row: usize) -> f64 {
        self.start_given(row, &padded([1.0, self.form.sign]))
    }

    fn start_given(&self, row: usize, &[a, b, ..]: &Derived) -> f64 {
        let time = match self.records[row].seen {
            Span::All => self.earliest,
            Span::After(lower) => lower + 1.0 / a,
            Span::At(time) | Span::Before(time) | Span::Between(_, time) => time,
        };
        -a / b * time.max(self.earliest)
    }

    fn informs(&self, row: usize) -> bool {
        self.records[row].seen != self.records[row].window
    }
}
