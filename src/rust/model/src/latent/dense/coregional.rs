//! The linear model of coregionalisation: several variables as `A w`, for independent fields `w` of variance one.
//!
//! `A` is the Cholesky factor of the variables' covariance at one site, built from their standard deviations and
//! partial correlations. In a model of order `r`, the fields from the `r`th on share one range.

use std::slice::from_ref;

use super::parameters::{Parameters, NUGGET, RANGE, SIGMA};
use super::space::{variance, Space};
use super::{Covariance, Kernel};
use crate::dual::Dual;
use crate::hyper::Declaration;
use crate::latent::Input;
use crate::{fail, Result, Transform};

const MOST: usize = 5;
static RANGES: [&str; MOST] = ["range1", "range2", "range3", "range4", "range5"];
static SIGMAS: [&str; MOST] = ["sigma1", "sigma2", "sigma3", "sigma4", "sigma5"];
static NUGGETS: [&str; MOST] = ["nugget1", "nugget2", "nugget3", "nugget4", "nugget5"];
static RHOS: [&str; 10] = ["rho12", "rho13", "rho23", "rho14", "rho24", "rho34", "rho15", "rho25", "rho35", "rho45"];

const RHO: Declaration = Declaration {
    labels: ("Correlation for {}", "Correlation_intern for {}"),
    transform: Transform::CORRELATION,
    prior: ("logitbeta", &[]),
    ..Declaration::SHAPE
};

struct Coregional {
    space: Space,
    /// Of each node.
    variables: Vec<u32>,
    ranges: Vec<usize>,
    sigmas: Vec<usize>,
    /// For each variable, its partial correlations with the earlier ones.
    correlations: Vec<Vec<usize>>,
    nuggets: Vec<Option<usize>>,
}

pub(super) fn read(input: &Input, parameters: &mut Parameters) -> Result<Box<dyn Kernel>> {
    let (space, names) = (Space::read(input, parameters)?, parameters.spec.texts("names")?);
    let (count, variables) = (names.len(), parameters.spec.positions("variables", names.len())?);
    if !(2..=MOST).contains(&count) || variables.len() != input.size {
        fail!(Data, "`variable` must have from 2 to {MOST} distinct values, but it has {count}.");
    }
    let (separable, order) = (input.options.flag("separable")?.unwrap_or(false), input.options.count("order")?);
    let order = order.unwrap_or(if separable { 1 } else { count });
    if !(1..=count).contains(&order) || (separable && order > 1) {
        fail!(Argument, "`order` must be from 1 to the number of variables, {count}, and 1 if `separable` is TRUE.");
    }
    let (mut ranges, mut sigmas, mut correlations, mut nuggets) = (Vec::new(), Vec::new(), Vec::new(), Vec::new());
    for k in 0..order {
        ranges.push(parameters.range(Declaration { keys: from_ref(&RANGES[k]), ..RANGE }, "range", space.dimension)?);
        parameters.qualify(&if k + 1 < order { names[k].clone() } else { names[k..].join(", ") });
    }
    for (k, name) in names.iter().enumerate() {
        sigmas.push(parameters.deviation(Declaration { keys: from_ref(&SIGMAS[k]), ..SIGMA }, "sigma", k)?);
        parameters.qualify(name);
    }
    for k in 0..count {
        correlations.push((0..k).map(|j| declare_correlation(parameters, names, j, k)).collect());
    }
    for (k, name) in names.iter().enumerate() {
        nuggets.push(parameters.nugget(Declaration { keys: from_ref(&NUGGETS[k]), ..NUGGET }, k)?);
        nuggets[k].iter().for_each(|_| parameters.qualify(name));
    }
    Ok(Box::new(Coregional { space: space.finish(parameters)?, variables, ranges, sigmas, correlations, nuggets }))
}

/// Together these priors are uniform on the correlation matrices (Lewandowski, Kurowicka and Joe 2009).
fn declare_correlation(parameters: &mut Parameters, names: &[String], j: usize, k: usize) -> usize {
    let (keys, shape) = (from_ref(&RHOS[k * (k - 1) / 2 + j]), 0.5 * (names.len() - j) as f64);
    let place = parameters.add_with(Declaration { keys, ..RHO }, vec![shape, shape]);
    let given = if j == 0 { String::new() } else { format!(" given {}", names[..j].join(", ")) };
    parameters.qualify(&format!("{}, {}{given}", names[j], names[k]));
    place
}

impl Coregional {
    /// Row `k` of `A`, up to the diagonal.
    fn loadings(&self, theta: &[Dual], k: usize) -> Vec<Dual> {
        let (mut left, mut row) = (theta[self.sigmas[k]].exp(), Vec::new());
        for &place in &self.correlations[k] {
            let z = theta[place];
            row.push(left * (2.0 * z.logistic() - 1.0));
            left = left * 2.0 * (0.5 * z - z.softplus()).exp();
        }
        row.push(left);
        row
    }
}

impl Kernel for Coregional {
    fn at(&self, theta: &[Dual]) -> Covariance<'_> {
        let (count, order, distance) = (self.sigmas.len(), self.ranges.len(), self.space.distances(theta));
        let rows: Vec<_> = (0..count).map(|k| self.loadings(theta, k)).collect();
        let decays: Vec<_> = self.ranges.iter().map(|&j| self.space.decay(theta[j])).collect();
        let nuggets: Vec<_> = self.nuggets.iter().map(|&place| variance(theta, place)).collect();
        // For each pair of variables, the sill of each range that they share.
        let sills = |pair: usize| {
            let (a, b) = (&rows[pair / count], &rows[pair % count]);
            let mut sills = vec![Dual::from(0.0); order.min(a.len()).min(b.len())];
            for (field, (&a, &b)) in a.iter().zip(b).enumerate() {
                sills[field.min(order - 1)] = sills[field.min(order - 1)] + a * b;
            }
            sills
        };
        let sills: Vec<_> = (0..count * count).map(sills).collect();
        Box::new(move |i, j| {
            let (a, b, apart) = (self.variables[i] as usize, self.variables[j] as usize, distance(i, j));
            let add = |sum: Dual, (&sill, &decay): (&Dual, &Dual)| sum + sill * self.space.correlate(apart * decay);
            sills[a * count + b].iter().zip(&decays).fold(nuggets[a] * f64::from(i == j), add)
        })
    }
}
