//! The distribution of a time, as a function of `z = eta + alpha * log(t)`.

use lagom_model::special::logistic_pair;
use lagom_model::{fail, list, Reader, Result, Value};

use crate::survival::{column, cumulative};

/// How the covariates act.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Form {
    Hazards,
    Times,
    Odds,
}

#[derive(Clone, Copy)]
pub(super) struct Law {
    pub form: Form,
    /// Otherwise the tree is centred on a log-logistic distribution.
    weibull: bool,
    /// Zero for the centring distribution itself.
    pub depth: usize,
}

/// The centring distribution at one time, and the subject's predictor.
#[derive(Clone, Copy, Default)]
pub(super) struct Point {
    pub predictor: f64,
    ratio: f64,
    tail: f64,
    log_tail: f64,
    log_density: f64,
}

/// The cells of a tree, from the last to the first, so that the far tail keeps its accuracy.
#[derive(Clone)]
pub(super) struct Tree {
    mass: Vec<f64>,
    beyond: Vec<f64>,
    log_height: Vec<f64>,
}

impl Tree {
    /// `logits` are those of the shares that go left, level by level from the second.
    pub fn new(depth: usize, logits: &[f64]) -> Self {
        let cells = 1 << depth;
        let mut heap = vec![1.0; 2 * cells];
        for node in 1..cells {
            let (left, right) = logistic_pair(if node == 1 { 0.0 } else { logits[node - 2] });
            (heap[2 * node], heap[2 * node + 1]) = (heap[node] * left, heap[node] * right);
        }
        let mass: Vec<f64> = heap[cells..].iter().rev().copied().collect();
        let log_height = mass.iter().map(|mass| (mass * cells as f64).ln()).collect();
        Self { beyond: cumulative(mass.iter().copied()), mass, log_height }
    }
}

impl Law {
    pub fn read(spec: &Reader) -> Result<Self> {
        let form = match spec.text("model")? {
            Some("ph") => Form::Hazards,
            Some("aft") => Form::Times,
            Some("po") => Form::Odds,
            _ => fail!(Internal, "The form of the survival model is unknown."),
        };
        Ok(Self { form, weibull: spec.text("family")? == Some("weibull"), depth: spec.count("depth")?.unwrap_or(0) })
    }

    pub fn splits(self) -> usize {
        (1usize << self.depth).saturating_sub(2)
    }

    #[inline]
    pub fn point(self, eta: f64, alpha: f64, log_time: f64, predictor: f64) -> Point {
        let (z, ratio) = match self.form {
            Form::Times => (eta + alpha * (log_time + predictor), 1.0),
            _ => (eta + alpha * log_time, predictor.exp()),
        };
        let odds = z.exp();
        if self.weibull {
            return Point { predictor, ratio, tail: (-odds).exp(), log_tail: -odds, log_density: z - odds };
        }
        let log_tail = if z > 36.0 { -z } else { -(1.0 + odds).ln() };
        Point { predictor, ratio, tail: 1.0 / (1.0 + odds), log_tail, log_density: z + 2.0 * log_tail }
    }

    /// Counted from the last.
    #[inline]
    pub fn cell(self, point: &Point) -> usize {
        let cells = 1usize << self.depth;
        ((point.tail * cells as f64) as usize).min(cells - 1)
    }

    /// The log density of `z` for an event, and otherwise the log survival function.
    #[inline]
    pub fn log_likelihood(self, tree: &Tree, point: &Point, event: bool) -> f64 {
        let cell = self.cell(point);
        let survival = tree.beyond[cell] + tree.mass[cell] * (point.tail * tree.mass.len() as f64 - cell as f64);
        let log_survival = || if cell == 0 { tree.log_height[0] + point.log_tail } else { survival.ln() };
        let log_density = tree.log_height[cell] + point.log_density;
        let log_divisor = || ((1.0 - survival).max(0.0) + point.ratio * survival).ln();
        match (self.form, event) {
            (Form::Hazards, true) => point.predictor + (point.ratio - 1.0) * log_survival() + log_density,
            (Form::Hazards, false) => point.ratio * log_survival(),
            (Form::Times, true) => log_density,
            (Form::Times, false) => log_survival(),
            (Form::Odds, true) => point.predictor + log_density - 2.0 * log_divisor(),
            (Form::Odds, false) => point.predictor + log_survival() - log_divisor(),
        }
    }
}

/// The log survival function and log density at each `log.time` and `predictor`. Those have a column for each column of
/// `parameters`, which holds `eta`, `alpha` and the logits of the shares.
pub(in crate::survival) fn evaluate(spec: &Reader) -> Result<Value> {
    let law = Law::read(spec)?;
    let (parameters, log_time) = (spec.matrix("parameters", 2 + law.splits())?, spec.required("log.time")?);
    let predictor = column(spec, "predictor", log_time.len())?;
    let rows = log_time.len() / parameters.columns().max(1);
    let (mut survival, mut density) = (Vec::new(), Vec::new());
    for draw in 0..parameters.columns() {
        let own = parameters.column(draw);
        let tree = Tree::new(law.depth, &own[2..]);
        for k in draw * rows..(draw + 1) * rows {
            let point = law.point(own[0], own[1], log_time[k], predictor[k]);
            survival.push(law.log_likelihood(&tree, &point, false));
            density.push(law.log_likelihood(&tree, &point, true) + own[1].ln() - log_time[k]);
        }
    }
    Ok(list!("log.survival" => survival, "log.density" => density))
}
