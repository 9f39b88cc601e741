//! Independent vectors of correlated effects: `iid1d` to `iid5d`, and `iidkd`.
//!
//! The nodes are the first component of every vector, then the second, and so on.

use lagom_linalg::Constraints;

use super::combination::{band, Combination};
use super::{Field, Input};
use crate::covariance::{pairs, Form};
use crate::dual::Dual;
use crate::hyper::Declaration;
use crate::{fail, Hyper, Result, Transform};

const MEMBER: Declaration = Declaration { prior: ("none", &[]), scales: false, ..Declaration::PRECISION };

const WISHART: [(&str, &[f64]); 4] = [
    ("wishart2d", &[4.0, 1.0, 1.0, 0.0]),
    ("wishart3d", &[7.0, 1.0, 1.0, 1.0, 0.0, 0.0, 0.0]),
    ("wishart4d", &[11.0, 1.0, 1.0, 1.0, 1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0]),
    ("wishart5d", &[16.0, 1.0, 1.0, 1.0, 1.0, 1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0]),
];

macro_rules! keys {
    ($short:literal, $long:literal: $($k:literal)*) => { [$(&[concat!($short, $k), concat!($long, $k)]),*] };
}
const PRECISION_KEYS: [&[&str]; 5] = keys!("prec", "log precision": 1 2 3 4 5);
const CORRELATION_KEYS: [&[&str]; 10] = keys!("cor", "logit correlation": 12 13 14 15 23 24 25 34 35 45);

pub(super) fn single(input: &Input) -> Result<Field> {
    let latent = Combination::multiple(lagom_linalg::Pattern::diagonal(input.size), vec![1.0; input.size]);
    let declared =
        Declaration { keys: &["prec", "precision"], prior: ("wishart1d", &[2.0, 1e-4]), ..Declaration::PRECISION };
    input.proper(latent, &[declared], false)
}

/// Marginal precisions and correlations, for an `order` from 2 to 5.
pub(super) fn marginal(input: &Input, order: usize) -> Result<Field> {
    let mut declared: Vec<_> = PRECISION_KEYS[..order].iter().map(|&keys| Declaration { keys, ..MEMBER }).collect();
    let correlation = Declaration { transform: Transform::CORRELATION, initial: 0.0, ..MEMBER };
    if order == 2 {
        declared.push(Declaration { keys: &["cor", "logit correlation"], initial: 4.0, ..correlation });
    } else {
        let used = pairs(5).zip(CORRELATION_KEYS).filter(|((_, j), _)| *j < order);
        declared.extend(used.map(|(_, keys)| Declaration { keys, ..correlation }));
    }
    declared[0].prior = WISHART[order - 2];
    let (mut hypers, name) = (input.hypers(&declared)?, input.name);
    for (k, hyper) in (1..).zip(&mut hypers[..order]) {
        hyper.label = format!("Precision for {name} (component {k})");
        hyper.internal_label = format!("Log precision for {name} (component {k})");
    }
    for ((i, j), hyper) in pairs(order).zip(&mut hypers[order..]) {
        hyper.label = format!("Rho{}:{} for {name}", i + 1, j + 1);
        hyper.internal_label = format!("Rho_internal{}:{} for {name}", i + 1, j + 1);
    }
    build(input, order, Form::Marginal, hypers)
}

/// The Cholesky factor of the precision.
pub(super) fn factored(input: &Input) -> Result<Field> {
    let Some(order) = input.options.count("order")?.filter(|order| (2..=24).contains(order)) else {
        fail!(Argument, "\"iidkd\" needs `order`, the number of correlated effects, from 2 to 24.");
    };
    let entry = Declaration { keys: &[], transform: Transform::Identity, initial: 0.0, ..MEMBER };
    let mut declared = vec![Declaration { initial: 2.0, ..entry }; order];
    declared.extend(pairs(order).map(|_| entry));
    declared[0].prior = ("wishartkd", &[30.0]);
    let mut hypers = input.hypers(&declared)?;
    for (k, hyper) in (1..).zip(&mut hypers) {
        hyper.label = format!("Theta{k} for {}", input.name);
        hyper.internal_label.clone_from(&hyper.label);
    }
    build(input, order, Form::Cholesky, hypers)
}

fn build(input: &Input, order: usize, form: Form, hypers: Vec<Hyper>) -> Result<Field> {
    let length = input.size / order;
    if length * order != input.size {
        fail!(Argument, "`n` is {}, but must be {order} times the number of units.", input.size);
    }
    let blocks = (0..order).map(|i| (i, i)).chain(pairs(order));
    let positions = blocks.clone();
    let coefficients = move |theta: &[Dual]| {
        let precision = form.precision(order, theta).0;
        positions.clone().map(|(i, j)| precision[i][j]).collect()
    };
    let log_determinant = move |theta: &[Dual], rank: f64| rank / order as f64 * form.precision(order, theta).1;
    let latent = blocks.fold(Combination::new(input.size, coefficients, log_determinant), |sum, (i, j)| {
        sum.with(band(j * length, i * length, length))
    });
    let mut sums = Constraints::none(input.size);
    (0..order).for_each(|i| sums.push((i * length..(i + 1) * length).map(|node| (node as u32, 1.0)), 0.0));
    input.field(Box::new(latent), hypers, input.constraints(sums, false)?, &Constraints::none(input.size))
}
