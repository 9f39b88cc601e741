//! Many marginals that share their mixture weights, and the tables made from them.

use lagom_model::special::normal_quantile;
use lagom_model::{fail, list, Link, Reader, Result, Value};
use rayon::prelude::*;

use super::marginal::{Component, Marginal, POINTS};
use super::{link_named, table, RUN};

#[derive(Default)]
pub(crate) struct Moments {
    pub mean: Vec<f64>,
    pub sd: Vec<f64>,
}

impl Moments {
    /// A node that constraints fix can come out with a variance just below zero.
    pub fn from_variances(mean: Vec<f64>, variances: &[f64]) -> Self {
        Self { mean, sd: variances.iter().map(|variance| variance.max(0.0).sqrt()).collect() }
    }
}

pub(crate) struct Mixture<'a> {
    pub weights: &'a [f64],
    /// One for each weight.
    pub parts: Vec<&'a Moments>,
    pub skewness: &'a [f64],
}

impl Mixture<'_> {
    pub(super) fn components(&self, i: usize) -> impl Iterator<Item = Component> + Clone + '_ {
        self.weights.iter().zip(&self.parts).map(move |(&weight, part)| Component {
            weight,
            mean: part.mean[i],
            sd: part.sd[i],
        })
    }

    pub(super) fn marginal(&self, i: usize) -> Marginal {
        Marginal::new(self.components(i), self.skewness[i])
    }

    /// A row of mean, standard deviation, quantiles and mode for each element and its link.
    fn summaries(&self, elements: impl IndexedParallelIterator<Item = (usize, Link)>, probabilities: &[f64]) -> Value {
        let normal: Vec<f64> = probabilities.iter().map(|&p| normal_quantile(p)).collect();
        let summarise = |(i, link): (usize, Link)| {
            let marginal = self.marginal(i);
            let (mean, sd) = marginal.transformed_moments(link);
            let quantiles = probabilities.iter().zip(&normal).map(|(&p, &z)| marginal.quantile(p, z));
            [mean, sd].into_iter().chain(quantiles.chain([marginal.mode(link)]).map(|x| link.inverse(x))).collect()
        };
        table(&elements.with_min_len(RUN).map(summarise).collect::<Vec<_>>(), 3 + probabilities.len())
    }

    /// The summaries of the chosen elements, and their mixtures, from which R can ask for densities later.
    pub fn report(&self, chosen: &[usize], probabilities: &[f64]) -> Value {
        let gather = |of: fn(&Moments) -> &[f64]| {
            Value::Matrix(
                chosen.len(),
                self.parts.iter().flat_map(|part| chosen.iter().map(move |&i| of(part)[i])).collect(),
            )
        };
        list!(
            "summary" => self.summaries(chosen.par_iter().map(|&i| (i, Link::Identity)), probabilities),
            "mean" => gather(|part| &part.mean),
            "sd" => gather(|part| &part.sd),
            "skewness" => chosen.iter().map(|&i| self.skewness[i]).collect::<Vec<_>>(),
        )
    }

    /// The summaries of each element's inverse link.
    pub fn transformed(&self, links: &[Link], probabilities: &[f64]) -> Value {
        self.summaries(links.par_iter().copied().enumerate(), probabilities)
    }

    /// The covariance of the chosen elements. Within each part, their correlation is that of the matrix `within` it.
    pub fn covariance<'w>(&self, chosen: &[usize], within: impl Fn(usize) -> &'w [f64]) -> Value {
        let (n, means): (_, Vec<f64>) = (chosen.len(), chosen.iter().map(|&i| self.marginal(i).mean).collect());
        let entry = |k: usize| {
            let (a, b) = (k / n, k % n);
            let of_part = |(part, (x, y)): (usize, (Component, Component))| {
                let within = within(part);
                let correlation = within[k] / (within[a * n + a] * within[b * n + b]).sqrt().max(f64::MIN_POSITIVE);
                x.weight * (correlation * x.sd * y.sd + (x.mean - means[a]) * (y.mean - means[b]))
            };
            self.components(chosen[a]).zip(self.components(chosen[b])).enumerate().map(of_part).sum()
        };
        Value::Matrix(n, (0..n * n).map(entry).collect())
    }
}

/// The densities of marginals that [`Mixture::report`] described, each under its `link` if those are given.
/// With `cdf`, their distribution functions at those points instead.
pub(crate) fn marginals(spec: &Reader) -> Result<Value> {
    let (weights, skewness) = (spec.required("weights")?, spec.required("skewness")?);
    let n = skewness.len();
    let (Some(means), Some(sds)) = (spec.sized("mean", n * weights.len())?, spec.sized("sd", n * weights.len())?)
    else {
        fail!(Argument, "The fit does not hold these marginals.");
    };
    let part = |k: usize| Moments { mean: means[k * n..][..n].to_vec(), sd: sds[k * n..][..n].to_vec() };
    let parts: Vec<Moments> = (0..weights.len()).map(part).collect();
    let mixture = Mixture { weights, parts: parts.iter().collect(), skewness };
    if let Some(points) = spec.numbers("cdf")? {
        let below = |i: usize| {
            let marginal = mixture.marginal(i);
            points
                .iter()
                .map(|&x| if marginal.sd > 0.0 { marginal.cdf(x).0 } else { f64::from(marginal.mean <= x) })
                .collect()
        };
        return Ok(table(&(0..n).into_par_iter().with_min_len(RUN).map(below).collect::<Vec<_>>(), points.len()));
    }
    let links = spec.texts("link")?.iter().map(|name| link_named(name)).collect::<Result<Vec<_>>>()?;
    let mut out = vec![0.0; 2 * POINTS * n];
    let tabulate = |(i, out): (usize, &mut [f64])| {
        mixture.marginal(i).tabulate(links.get(i).copied().unwrap_or(Link::Identity), out)
    };
    out.par_chunks_mut(2 * POINTS).with_min_len(RUN).enumerate().for_each(tabulate);
    Ok(Value::Densities(POINTS, out))
}
