//! The log determinant of a finite element precision, by the cheapest exact route.

use std::collections::VecDeque;
use std::sync::Mutex;

use lagom_linalg::{Constraints, Factor, Hints, Pattern, System};

use super::operator::Operator;
use crate::dual::Dual;
use crate::latent::structure::pseudo_log_determinant;
use crate::latent::Part;
use crate::{fail, Result};

/// A fit asks about one point once for each hyperparameter, and each thread is at a point of its own.
const REMEMBERED: usize = 32;

pub(super) struct Determinant {
    /// The matrix that has to be factored, if more than `D0` varies.
    varying: Option<Varying>,
    constant: f64,
    /// Whether `D0` is left out of that matrix.
    scaled: bool,
    recent: Mutex<VecDeque<Known>>,
}

struct Varying {
    pattern: Pattern,
    system: System,
    form: Form,
}

enum Form {
    /// `Q = D0 K C^-1 K D0` with `C` diagonal, and `K = D1 C + G` is far sparser. These are `C` and `G` at its entries.
    Root(Vec<(f64, f64)>),
    /// `Q` itself, plus this ridge.
    Whole(f64),
}

#[derive(Clone)]
struct Known {
    theta: Vec<f64>,
    value: f64,
    gradient: Option<Vec<f64>>,
}

impl Determinant {
    /// `squared` promises that `M0` is diagonal, `M1` symmetric, `M2 = M1 M0^-1 M1` and `D2 = I`.
    pub fn new(
        operator: &Operator,
        constraints: &Constraints,
        ridge: f64,
        squared: bool,
        initial: &[f64],
    ) -> Result<Self> {
        let start = Dual::seed(initial, None);
        let scaled = ridge == 0.0 && constraints.target.is_empty();
        let (varying, constant) = if scaled && squared {
            Varying::root(operator)?
        } else {
            (Varying::whole(operator, constraints, ridge, &start)?, 0.0)
        };
        let mut this = Self { varying: None, constant, scaled: scaled && squared, recent: Mutex::default() };
        if !(scaled && operator.coefficients[1..].iter().all(|b| b.is_constant())) {
            return Ok(Self { varying: Some(varying), ..this });
        }
        // What is left beside `D0` is a constant, which matters only to the marginal likelihood. Splines make it
        // singular to working precision.
        let mut value = varying.evaluate(operator, initial, false).value;
        if value.is_nan() {
            let mut values = vec![0.0; operator.entries.len()];
            operator.precision(&start, Part::Value, &mut values);
            let Ok(pseudo) = pseudo_log_determinant(&operator.pattern, &values, constraints) else {
                fail!(Argument, "the precision is not positive semi-definite. Check `M0`, `M1` and `M2`.");
            };
            (value, this.constant, this.scaled) = (pseudo, 0.0, false);
        }
        this.constant += if this.scaled { value } else { value - operator.log_scale(&start).value };
        Ok(Self { scaled: true, ..this })
    }

    /// NaN where the precision is not positive definite.
    pub fn at(&self, operator: &Operator, theta: &[Dual]) -> Dual {
        let scale = if self.scaled { operator.log_scale(theta) } else { 0.0.into() };
        let Some(varying) = &self.varying else { return scale + self.constant };
        let values: Vec<f64> = theta.iter().map(|theta| theta.value).collect();
        let sloped = theta.iter().any(|theta| theta.slope != 0.0);
        let serves = |known: &&Known| known.theta == values && (!sloped || known.gradient.is_some());
        let remembered = self.recent.lock().ok().and_then(|recent| recent.iter().find(serves).cloned());
        let known = remembered.unwrap_or_else(|| {
            let known = varying.evaluate(operator, &values, sloped);
            if let Ok(mut recent) = self.recent.lock() {
                recent.truncate(REMEMBERED);
                recent.push_front(known.clone());
            }
            known
        });
        let slope = known.gradient.iter().flatten().zip(theta).map(|(slope, theta)| slope * theta.slope).sum();
        scale + self.constant + Dual { value: known.value, slope }
    }
}

impl Varying {
    /// With `-ln det(C)`.
    fn root(operator: &Operator) -> Result<(Self, f64)> {
        let own = operator.pattern.entries.iter().zip(&operator.entries);
        let (entries, parts): (Vec<_>, Vec<_>) =
            own.filter(|(_, e)| e.m0 != 0.0 || e.m1[0] != 0.0).map(|(&at, e)| (at, (e.m0, e.m1[0]))).unzip();
        let log_mass: f64 = parts.iter().filter(|part| part.0 != 0.0).map(|part| part.0.ln()).sum();
        let pattern = Pattern { size: operator.pattern.size, entries };
        Ok((Self { system: System::unconstrained(&pattern)?, pattern, form: Form::Root(parts) }, -log_mass))
    }

    fn whole(operator: &Operator, constraints: &Constraints, ridge: f64, start: &[Dual]) -> Result<Self> {
        let mut pattern = operator.pattern.clone();
        pattern.entries.extend(Pattern::diagonal(pattern.size).entries);
        let form = Form::Whole(ridge);
        let system = if constraints.target.is_empty() {
            System::unconstrained(&pattern)?
        } else {
            System::analyse(
                &pattern,
                &form.values(operator, &pattern, start, Part::Value),
                constraints,
                &Hints::default(),
            )?
        };
        Ok(Self { pattern, system, form })
    }

    fn evaluate(&self, operator: &Operator, theta: &[f64], sloped: bool) -> Known {
        let values = |along, part| self.form.values(operator, &self.pattern, &Dual::seed(theta, along), part);
        let mut factor = Factor::new(&self.system);
        if factor.update(&values(None, Part::Value)).is_err() {
            return Known { theta: theta.to_vec(), value: f64::NAN, gradient: Some(vec![f64::NAN; theta.len()]) };
        }
        let power = if matches!(self.form, Form::Root(_)) { 2.0 } else { 1.0 };
        let gradient = sloped.then(|| {
            let mut inverse = vec![0.0; self.pattern.entries.len()];
            factor.selected_inverse(&mut inverse);
            (0..theta.len())
                .map(|j| power * self.pattern.trace_product(&values(Some(j), Part::Slope), &inverse))
                .collect()
        });
        Known { theta: theta.to_vec(), value: power * factor.log_determinant(), gradient }
    }
}

impl Form {
    fn values(&self, operator: &Operator, pattern: &Pattern, theta: &[Dual], part: Part) -> Vec<f64> {
        match self {
            Self::Root(parts) => {
                let d1 = operator.diagonal(1, theta);
                pattern.entries.iter().zip(parts).map(|(&(i, _), &(c, g))| part.of(d1[i as usize] * c + g)).collect()
            }
            &Self::Whole(ridge) => {
                let mut values = vec![part.of(ridge.into()); pattern.entries.len()];
                operator.precision(theta, part, &mut values[..operator.entries.len()]);
                values
            }
        }
    }
}
