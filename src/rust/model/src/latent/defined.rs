//! A term that the user defines by a function, under R-INLA's protocol: `rgeneric`.
//!
//! A matrix arrives as its size, and then the one-based rows, the columns and the values of its upper triangle. A size
//! of -1 is followed by values alone, in the order of the graph.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, PoisonError};

use lagom_linalg::dense::{axpy, dot};
use lagom_linalg::{Constraints, Factor, Hints, Pattern, System};

use super::{sum_to_zero, Field, Input, Latent, Part};
use crate::dual::Dual;
use crate::special::LN_2PI;
use crate::value::position;
use crate::{fail, hyper, Callback, Result, Value};

/// Central differences at this step are good to about eight digits.
const STEP: f64 = 1e-4;
/// Enough for every thread to find a point and its two neighbours again.
const REMEMBERED: usize = 48;
const MOST_HYPERPARAMETERS: usize = 300;

pub(super) fn build(input: &Input) -> Result<Field> {
    let Some(Value::Function(function)) = input.options.get("definition") else {
        fail!(Argument, "\"rgeneric\" needs the result of inla.rgeneric.define() as its `model`.");
    };
    let source = Source { function: function.clone(), place: format!("f({})", input.name) };
    let initial = source.function.0.call("initial", &[])?;
    if initial.len() > MOST_HYPERPARAMETERS || initial.iter().any(|x| !x.is_finite()) {
        fail!(
            Argument,
            "\"initial\" must give a finite number for each of at most {MOST_HYPERPARAMETERS} hyperparameters."
        );
    }
    let mut pattern = Pattern::diagonal(input.size);
    pattern
        .entries
        .extend(read_matrix(&source.function.0.call("graph", &[])?, input.size, "graph")?.map(|entry| entry.0));
    pattern.entries.sort_unstable();
    pattern.entries.dedup();

    let constraints = input.constraints(sum_to_zero(input.size), false)?;
    let mut term = Defined {
        has_mean: !source.function.0.call("mu", &initial)?.is_empty(),
        ridge: input.options.number("diagonal")?.unwrap_or(0.0),
        source: source.clone(),
        pattern,
        system: None,
        recent: Mutex::default(),
    };
    let values = term.read_precision(&initial)?;
    if values.iter().chain(&term.read_mean(&initial)?).any(|x| !x.is_finite()) {
        fail!(Argument, "\"Q\" and \"mu\" must be finite at the initial values.");
    }
    if source.number("log.norm.const", &initial)?.is_none() {
        term.system = match System::analyse(&term.pattern, &term.ridged(values), &constraints, &Hints::default()) {
            Err(lagom_linalg::Error::Singular(_) | lagom_linalg::Error::NotPositive) => fail!(
                Argument,
                "\"Q\" is not positive definite at the initial values. Correct it, constrain the term, or give \
                 \"log.norm.const\"."
            ),
            other => Some(other?),
        };
    }
    let log_prior =
        move |theta: &[f64]| source.settle(source.number("log.prior", theta)).map_or(f64::NAN, |x| x.unwrap_or(0.0));
    let hypers = hyper::numbered(input.name, &initial, Arc::new(log_prior))?;
    input.field(Box::new(term), hypers, constraints, &Constraints::none(input.size))
}

fn read_matrix<'a>(
    reply: &'a [f64],
    size: usize,
    command: &str,
) -> Result<impl Iterator<Item = ((u32, u32), f64)> + 'a> {
    let (count, body) = (reply.len() / 3, reply.get(1..).unwrap_or(&[]));
    if reply.first() != Some(&(size as f64))
        || body.len() != 3 * count
        || body[..2 * count].iter().any(|&k| position(k, size).is_none())
    {
        fail!(Argument, "\"{command}\" must give a matrix of {size} rows and columns.");
    }
    Ok((0..count).map(move |k| ((body[k] as u32 - 1, body[count + k] as u32 - 1), body[2 * count + k])))
}

#[derive(Clone)]
struct Source {
    function: Callback,
    place: String,
}

impl Source {
    fn number(&self, command: &'static str, theta: &[f64]) -> Result<Option<f64>> {
        match self.function.0.call(command, theta)?[..] {
            [] => Ok(None),
            [x] => Ok(Some(x)),
            _ => fail!(Argument, "\"{command}\" must give one number, or none."),
        }
    }

    /// An error ends the task. Until its threads notice, they go on with NaN.
    fn settle<T>(&self, outcome: Result<T>) -> Option<T> {
        outcome.map_err(|error| self.function.0.abort(error.within(&self.place))).ok()
    }
}

/// What the function gives at one value of the hyperparameters.
struct Evaluation {
    theta: Vec<f64>,
    precision: Vec<f64>,
    /// See [`Latent::pull`].
    pull: Vec<f64>,
    /// Twice the log normalising constant without the rank's share of `2 pi`, or the determinant; less `m' Q m`.
    log_determinant: f64,
}

struct Defined {
    source: Source,
    /// The upper triangle, by rows.
    pattern: Pattern,
    has_mean: bool,
    ridge: f64,
    /// For the determinant, if the function gives no normalising constant.
    system: Option<System>,
    recent: Mutex<VecDeque<Arc<Evaluation>>>,
}

impl Defined {
    fn read_precision(&self, theta: &[f64]) -> Result<Vec<f64>> {
        let (reply, entries) = (self.source.function.0.call("Q", theta)?, &self.pattern.entries);
        if let Some((-1.0, values)) = reply.split_first() {
            if values.len() != entries.len() {
                fail!(
                    Argument,
                    "\"Q\" gave {} values, but a triangle of the graph has {}.",
                    values.len(),
                    entries.len()
                );
            }
            return Ok(values.to_vec());
        }
        let mut values = vec![0.0; entries.len()];
        for ((i, j), value) in read_matrix(&reply, self.pattern.size, "Q")? {
            match entries.binary_search(&(i, j)) {
                Ok(k) => values[k] += value,
                Err(_) if value.is_finite() && value != 0.0 => fail!(
                    Argument,
                    "\"Q\" is not zero at [{}, {}] when theta is {theta:.3?}, but \"graph\" is. The graph must hold \
                     every entry that Q can have.",
                    i + 1,
                    j + 1
                ),
                // Overflow in a dense matrix turns its zeros into NaN.
                Err(_) => values[0] += value,
            }
        }
        Ok(values)
    }

    fn read_mean(&self, theta: &[f64]) -> Result<Vec<f64>> {
        let mean = if self.has_mean { self.source.function.0.call("mu", theta)? } else { return Ok(Vec::new()) };
        if mean.len() != self.pattern.size {
            fail!(Argument, "\"mu\" must give {} numbers, or always none.", self.pattern.size);
        }
        Ok(mean)
    }

    fn ridged(&self, mut values: Vec<f64>) -> Vec<f64> {
        values.iter_mut().zip(&self.pattern.entries).filter(|(_, (i, j))| i == j).for_each(|(x, _)| *x += self.ridge);
        values
    }

    /// The log determinant on the constraint set, plus the least value there of `x' Q x - 2 pull' x`.
    fn factored(&self, system: &System, precision: &[f64], pull: &[f64]) -> f64 {
        let (values, mut factor) = (self.ridged(precision.to_vec()), Factor::new(system));
        if factor.update(&values).is_err() {
            return f64::NAN;
        }
        let (start, mut slope) = (system.feasible(), vec![0.0; self.pattern.size]);
        self.pattern.multiply_add(&values, start, &mut slope);
        let mut least = dot(start, &slope);
        if !pull.is_empty() {
            least -= 2.0 * dot(start, pull);
            axpy(&mut slope, -1.0, pull);
        }
        let mut step = slope.clone();
        factor.solve(&mut step);
        factor.log_determinant() + least - dot(&step, &slope)
    }

    fn evaluate(&self, theta: &[f64]) -> Result<Evaluation> {
        let (precision, mean) = (self.read_precision(theta)?, self.read_mean(theta)?);
        let mut pull = vec![0.0; mean.len()];
        if self.has_mean {
            self.pattern.multiply_add(&precision, &mean, &mut pull);
        }
        let log_determinant = match &self.system {
            Some(system) => self.factored(system, &precision, &pull),
            None => match self.source.number("log.norm.const", theta)? {
                Some(constant) => 2.0 * constant - dot(&mean, &pull),
                None => fail!(Argument, "\"log.norm.const\" must always give one number, or always none."),
            },
        };
        Ok(Evaluation { theta: theta.to_vec(), precision, pull, log_determinant })
    }

    /// The function's values, `shift` along the direction of differentiation.
    fn at(&self, theta: &[Dual], shift: f64) -> Arc<Evaluation> {
        let theta: Vec<f64> = theta.iter().map(|theta| theta.value + shift * theta.slope).collect();
        let recent = || self.recent.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(known) = recent().iter().find(|known| known.theta == theta) {
            return known.clone();
        }
        let fresh = Arc::new(self.source.settle(self.evaluate(&theta)).unwrap_or_else(|| Evaluation {
            theta,
            precision: vec![f64::NAN; self.pattern.entries.len()],
            pull: vec![f64::NAN; if self.has_mean { self.pattern.size } else { 0 }],
            log_determinant: f64::NAN,
        }));
        let mut recent = recent();
        recent.truncate(REMEMBERED - 1);
        recent.push_front(fresh.clone());
        fresh
    }

    fn differences(&self, theta: &[Dual], read: fn(&Evaluation) -> &[f64]) -> Vec<f64> {
        let (above, below) = (self.at(theta, STEP), self.at(theta, -STEP));
        read(&above).iter().zip(read(&below)).map(|(above, below)| (above - below) / (2.0 * STEP)).collect()
    }
}

impl Latent for Defined {
    fn pattern(&self) -> &Pattern {
        &self.pattern
    }

    fn precision(&self, theta: &[Dual], part: Part, out: &mut [f64]) {
        match part {
            Part::Value => out.copy_from_slice(&self.at(theta, 0.0).precision),
            Part::Slope => out.copy_from_slice(&self.differences(theta, |at| &at.precision)),
        }
    }

    fn log_determinant(&self, theta: &[Dual], rank: f64) -> Dual {
        let value = self.at(theta, 0.0).log_determinant + if self.system.is_none() { rank * LN_2PI } else { 0.0 };
        Dual { value, slope: self.differences(theta, |at| std::slice::from_ref(&at.log_determinant))[0] }
    }

    fn pull(&self, theta: &[Dual]) -> Vec<Dual> {
        let slopes = self.differences(theta, |at| &at.pull);
        self.at(theta, 0.0).pull.iter().zip(slopes).map(|(&value, slope)| Dual { value, slope }).collect()
    }
}
