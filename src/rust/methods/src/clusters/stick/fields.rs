//! The Gaussian prior of one class's predictor: the terms of a latent Gaussian [`Model`], which every class repeats.

use std::ops::Range;

use lagom_linalg::dense::dot;
use lagom_linalg::{Error, Factor, Pattern, System};
use lagom_model::dual::Dual;
use lagom_model::{fail, Model, Part, Reader, Result, Term};

use super::varying::Varying;

pub(super) struct Fields {
    pub model: Model,
    pub varying: Option<Varying>,
    /// The entries of the prior precision, and then those of `A'A`.
    pub pattern: Pattern,
    /// The values of `A'A`.
    pub gram: Vec<f64>,
    pub system: System,
}

/// Orthogonal projection on the constraint set.
pub(super) struct Projector<'a> {
    pub factor: Factor<'a>,
    diagonal: Vec<f64>,
}

impl Projector<'_> {
    /// The number of free directions among the `nodes` of whole terms, which is the trace of the projection.
    pub fn freedom(&self, nodes: Range<usize>) -> f64 {
        self.diagonal[nodes].iter().sum::<f64>().round()
    }
}

impl Fields {
    pub fn read(spec: &Reader, informed: &[f64]) -> Result<Self> {
        let (model, varying) = (Model::new(&spec.list("model")?)?, Varying::read(&spec.list("varying")?)?);
        if model.constraints.target.iter().any(|&target| target != 0.0) {
            fail!(Unsupported, "A constraint on the weights of a mixture must have `e = 0`.");
        }
        let (prior, design) = model.pattern.entries.split_at(model.design_start());
        let entries =
            prior.iter().copied().chain(varying.iter().flat_map(Varying::entries)).chain(design.iter().copied());
        let (pattern, mut gram) = (Pattern { size: model.size(), entries: entries.collect() }, vec![0.0; design.len()]);
        model.design.weighted_gram(informed, &mut gram);
        // The probe leaves out the data, which cannot fix the predictor of an empty class.
        let mut probe = vec![0.0; pattern.entries.len()];
        model.prior_precision(&vec![0.5; model.hypers.len()], &mut probe);
        probe[model.diagonal_start()..model.design_start()]
            .iter_mut()
            .for_each(|ridge| *ridge = f64::from(*ridge > 0.0));
        let system = match System::analyse(&pattern, &probe, &model.constraints, &model.hints) {
            Err(Error::Singular(node)) if node < model.size() => fail!(
                Improper,
                "The weights of a mixture need a proper prior, but nothing fixes {}. Give the term `constr = TRUE` or \
                 `diagonal = 0.01`.",
                model.describe(node)
            ),
            other => other?,
        };
        Ok(Self { model, varying, pattern, gram, system })
    }

    pub fn projector(&self) -> Result<Projector<'_>> {
        let (mut factor, mut values) = (Factor::new(&self.system), vec![0.0; self.pattern.entries.len()]);
        let diagonal = self.model.diagonal_start()..self.model.design_start();
        values[diagonal.clone()].fill(1.0);
        factor.update(&values)?;
        factor.selected_inverse(&mut values);
        Ok(Projector { factor, diagonal: values[diagonal].to_vec() })
    }

    /// The terms with a prior of their own. Those before them only give the varying coefficients their nodes.
    pub fn terms(&self) -> &[Term] {
        &self.model.terms[self.varying.as_ref().map_or(0, |varying| varying.fields)..]
    }

    /// The prior precision at its entries of the pattern.
    pub fn precision(&self, theta: &[f64], shared: &[f64]) -> Vec<f64> {
        let mut values = vec![0.0; self.pattern.entries.len() - self.gram.len()];
        self.model.prior_precision(theta, &mut values);
        if let Some(varying) = &self.varying {
            values[..self.model.terms[varying.fields - 1].entries.end].fill(0.0);
            varying.precision(shared, &mut values[self.model.design_start()..]);
        }
        values
    }

    /// `x' M x / 2`, where `values` gives `M` at the first entries of the pattern.
    pub fn energy(&self, values: &[f64], x: &[f64]) -> f64 {
        let mut product = vec![0.0; x.len()];
        self.pattern.multiply_add(values, x, &mut product);
        0.5 * dot(&product, x)
    }

    /// The log density of one term's nodes, without their ridge.
    pub fn term_density(&self, term: &Term, theta: &[f64], x: &[f64]) -> f64 {
        let (own, x) = (Dual::seed(&theta[term.hypers.clone()], None), &x[term.nodes.clone()]);
        let (mut values, mut product) = (vec![0.0; term.entries.len()], vec![0.0; x.len()]);
        term.latent.precision(&own, Part::Value, &mut values);
        term.latent.pattern().multiply_add(&values, x, &mut product);
        0.5 * (term.latent.log_determinant(&own, term.rank).value - dot(&product, x))
    }

    /// The log density of one class's nodes and hyperparameters, without the varying coefficients.
    pub fn log_density(&self, theta: &[f64], x: &[f64]) -> f64 {
        let ridge: f64 = self.model.diagonal.iter().zip(x).map(|(precision, x)| precision * x * x).sum();
        let terms: f64 = self.terms().iter().map(|term| self.term_density(term, theta, x)).sum();
        terms - 0.5 * ridge + self.model.log_hyperprior(theta)
    }

    /// The free log precisions among these hyperparameters.
    pub fn scales(&self, hypers: Range<usize>) -> impl Iterator<Item = usize> + '_ {
        hypers.filter(|&k| self.model.hypers[k].scales && !self.model.hypers[k].fixed)
    }
}
