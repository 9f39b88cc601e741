//! A whole model: its terms side by side in one latent vector, followed by the fixed effects.

use lagom_linalg::{Constraints, Hints, Pattern, SparseRows};

use crate::dual::Dual;
use crate::special::LN_2PI;
use crate::term::{self, Defaults, Parsed, VAGUE};
use crate::{fail, Design, Hyper, Observations, Part, Reader, Result, Term};

/// A fixed effect's column is stored densely once this share of it is not zero.
const DENSE_SHARE: f64 = 0.1;

pub struct Model {
    pub observations: Observations,
    pub design: Design,
    pub offset: Vec<f64>,
    pub terms: Vec<Term>,
    /// The name and node of each fixed effect.
    pub fixed: Vec<(String, usize)>,
    /// Those of the families, then those of each term.
    pub hypers: Vec<Hyper>,
    /// The hyperparameters that are not fixed.
    pub free: Vec<usize>,
    /// The prior mean, which is zero except for fixed effects.
    pub mean: Vec<f64>,
    /// The terms' entries, then one on the diagonal for every node, then those of `A' D A`.
    pub pattern: Pattern,
    /// The values of that diagonal: fixed effects' precisions, and ridges.
    pub diagonal: Vec<f64>,
    pub constraints: Constraints,
    pub hints: Hints,
    /// The part of the latent prior's log normalising constant that does not depend on hyperparameters.
    log_constant: f64,
}

impl Model {
    pub fn new(spec: &Reader) -> Result<Self> {
        let offset = spec.required("offset")?.to_vec();
        let (rows, mut hypers) = (offset.len(), Vec::new());
        let observations = Observations::parse(spec, rows, &mut hypers)?;
        let defaults = Defaults {
            scale_by_default: spec.flag("scale.model")?.unwrap_or(false),
            normalise: spec.flag("normalise")?.unwrap_or(true),
        };
        let mut parsed = Vec::new();
        for term in spec.lists("terms")? {
            let (name, call) = (term.text("name")?.unwrap_or(""), term.text("call")?.unwrap_or("a term"));
            let term = term::parse(&term, name, rows, defaults, &parsed).map_err(|error| error.within(call))?;
            parsed.push((name, term));
        }
        let effects = spec.list("fixed")?;
        let names = effects.texts("names")?;
        let size = parsed.iter().map(|(_, term)| term.size()).sum::<usize>() + names.len();
        if size == 0 {
            fail!(Argument, "The formula has no intercept, covariate or term, so there is nothing to fit.");
        }
        let mut model = Self {
            observations,
            design: Design::new(SparseRows::new(0), Vec::new(), 0),
            offset,
            terms: Vec::new(),
            fixed: Vec::new(),
            hypers,
            free: Vec::new(),
            mean: vec![0.0; size],
            pattern: Pattern { size, entries: Vec::new() },
            diagonal: vec![0.0; size],
            constraints: Constraints::none(size),
            hints: Hints::default(),
            log_constant: 0.0,
        };
        let mut loadings = Vec::new();
        parsed.into_iter().for_each(|(name, term)| model.place_term(name, term, &mut loadings));
        crate::projection::project(&spec.list("A")?, rows, size, &mut loadings)?;
        model.place_fixed(&effects, loadings)?;
        model.pattern.entries.extend(Pattern::diagonal(size).entries);
        model.pattern.entries.extend(model.design.entries());
        model.free = (0..model.hypers.len()).filter(|&j| !model.hypers[j].fixed).collect();
        model.check_relative_priors()?;
        Ok(model)
    }

    fn place_term(&mut self, name: &str, parsed: Parsed, loadings: &mut Vec<(u32, u32, f64)>) {
        let (size, source) = (parsed.size(), parsed.source.map_or(0..0, |k| self.terms[k].nodes.clone()));
        let (field, first) = (parsed.field, self.terms.last().map_or(0, |term| term.nodes.end));
        let (pattern, shift) = (field.latent.pattern(), first as u32);
        let (entries, hypers) = (self.pattern.entries.len(), self.hypers.len());
        let place = |node: u32| node.checked_sub(size as u32).map_or(node + shift, |past| past + source.start as u32);
        self.pattern.entries.extend(pattern.entries.iter().map(|&(i, j)| (place(i), place(j))));
        self.constraints.append(&field.constraints, |node| node + shift);
        loadings.extend(parsed.loadings.into_iter().map(|(row, node, weight)| (row, node + shift, weight)));
        for (k, blocks) in field.blockings.into_iter().enumerate() {
            self.hints.blockings.resize(self.hints.blockings.len().max(k + 1), Vec::new());
            self.hints.blockings[k]
                .extend(blocks.into_iter().map(|block| block.into_iter().map(|node| node + shift).collect()));
        }
        let mut values = vec![0.0; pattern.entries.len()];
        let own_hypers = parsed.shares.map_or(hypers..hypers + field.hypers.len(), |k| self.terms[k].hypers.clone());
        field.latent.precision(&Dual::seed(&vec![0.5; own_hypers.len()], None), Part::Value, &mut values);
        for (ridge, own) in self.diagonal[first..first + size].iter_mut().zip(pattern.diagonal_of(&values)) {
            *ridge = if own == 0.0 && parsed.diagonal == 0.0 { VAGUE } else { parsed.diagonal };
        }
        self.log_constant += 0.5 * (field.log_structure - field.rank * LN_2PI);
        self.hypers.extend(field.hypers);
        self.terms.push(Term {
            name: name.into(),
            nodes: first..first + size,
            source,
            entries: entries..self.pattern.entries.len(),
            hypers: own_hypers,
            rank: field.rank,
            takes_ridge: parsed.takes_ridge,
            latent: field.latent,
        });
    }

    /// Sparse columns, such as a factor's many levels, come first; dense ones end the latent vector.
    fn place_fixed(&mut self, effects: &Reader, mut loadings: Vec<(u32, u32, f64)>) -> Result<()> {
        let (names, rows, size) = (effects.texts("names")?, self.offset.len(), self.size());
        let read = |name: &str, length: usize| Ok::<_, crate::Error>(effects.sized(name, length)?.unwrap_or(&[]));
        let (matrix, means, precisions) =
            (read("x", rows * names.len())?, read("mean", names.len())?, read("prec", names.len())?);
        let column = |k: usize| &matrix[k * rows..][..rows];
        if let Some(k) = (0..names.len()).find(|&k| column(k).iter().any(|x| x.abs() > 1e100)) {
            fail!(Data, "`{}` has values beyond 1e100, which would overflow. Rescale it.", names[k]);
        }
        if let Some(k) = precisions.iter().position(|&p| p == 0.0).filter(|_| self.observations.observed.is_empty()) {
            fail!(
                Improper,
                "The posterior is improper: every response is NA or has no weight, and `{}` has a flat prior. Check \
                 the response, or give a proper prior in `control.fixed`.",
                names[k]
            );
        }
        let is_sparse =
            |&k: &usize| (column(k).iter().filter(|&&x| x != 0.0).count() as f64) < DENSE_SHARE * rows as f64;
        let (sparse, dense): (Vec<usize>, Vec<usize>) = (0..names.len()).partition(is_sparse);
        self.fixed = names.iter().map(|name| (name.clone(), 0)).collect();
        for (node, &k) in (size - names.len()..).zip(sparse.iter().chain(&dense)) {
            (self.fixed[k].1, self.mean[node], self.diagonal[node]) = (node, means[k], precisions[k]);
            if precisions[k] > 0.0 {
                self.log_constant += 0.5 * (precisions[k].ln() - LN_2PI);
            }
            if node < size - dense.len() {
                loadings
                    .extend((0u32..).zip(column(k)).filter(|(_, &x)| x != 0.0).map(|(row, &x)| (row, node as u32, x)));
            }
        }
        let by_row = (0..rows).flat_map(|row| dense.iter().map(move |&k| matrix[k * rows + row])).collect();
        self.design = Design::new(SparseRows::from_triplets(rows, size, loadings.iter().copied()), by_row, dense.len());
        self.hints.trailing = dense.len();
        Ok(())
    }

    /// The length of the latent vector.
    pub fn size(&self) -> usize {
        self.pattern.size
    }

    /// Where the diagonal's entries start in the pattern.
    pub fn diagonal_start(&self) -> usize {
        self.terms.last().map_or(0, |term| term.entries.end)
    }

    /// Where the entries of `A' D A` start in the pattern.
    pub fn design_start(&self) -> usize {
        self.diagonal_start() + self.size()
    }

    pub fn free_hypers(&self) -> impl Iterator<Item = &Hyper> {
        self.free.iter().map(|&j| &self.hypers[j])
    }

    /// All hyperparameters, given the free ones.
    pub fn expand(&self, free: &[f64]) -> Vec<f64> {
        let mut theta: Vec<f64> = self.hypers.iter().map(|hyper| hyper.initial).collect();
        self.free.iter().zip(free).for_each(|(&j, &value)| theta[j] = value);
        theta
    }

    /// Writes the prior precision at the entries before [`Model::design_start`].
    pub fn prior_precision(&self, theta: &[f64], values: &mut [f64]) {
        for term in &self.terms {
            term.latent.precision(
                &Dual::seed(&theta[term.hypers.clone()], None),
                Part::Value,
                &mut values[term.entries.clone()],
            );
        }
        values[self.diagonal_start()..self.design_start()].copy_from_slice(&self.diagonal);
    }

    /// The log normalising constant of the latent prior.
    pub fn log_normaliser(&self, theta: &[f64]) -> f64 {
        let of =
            |term: &Term| term.latent.log_determinant(&Dual::seed(&theta[term.hypers.clone()], None), term.rank).value;
        self.log_constant + 0.5 * self.terms.iter().map(of).sum::<f64>()
    }

    /// The nodes whose term has a [`crate::Latent::pull`], each with its own.
    pub fn prior_pull(&self, theta: &[f64]) -> Vec<(usize, f64)> {
        let of = |term: &Term| {
            let pull = term.latent.pull(&Dual::seed(&theta[term.hypers.clone()], None));
            term.nodes.clone().zip(pull).map(|(node, pull)| (node, pull.value))
        };
        self.terms.iter().flat_map(of).collect()
    }

    /// Writes `pull - Q (x - mean)`, the gradient of the latent prior's log density, and returns the exponent.
    pub fn prior_gradient(&self, values: &[f64], pull: &[(usize, f64)], x: &[f64], out: &mut [f64]) -> f64 {
        for (((out, x), mean), precision) in out.iter_mut().zip(x).zip(&self.mean).zip(&self.diagonal) {
            *out = precision * (x - mean);
        }
        self.pattern.multiply_add(&values[..self.diagonal_start()], x, out);
        out.iter_mut().for_each(|value| *value = -*value);
        let square: f64 = out.iter().zip(x).zip(&self.mean).map(|((gradient, x), mean)| gradient * (x - mean)).sum();
        pull.iter().for_each(|&(node, pull)| out[node] += pull);
        0.5 * square + pull.iter().map(|&(node, pull)| pull * x[node]).sum::<f64>()
    }

    /// Writes the linear predictor.
    pub fn predictor(&self, x: &[f64], eta: &mut [f64]) {
        self.design.multiply(x, eta);
        eta.iter_mut().zip(&self.offset).for_each(|(eta, offset)| *eta += offset);
    }

    /// Hyperparameters at which every term shows its structure.
    pub fn probe_hypers(&self) -> Vec<f64> {
        let mut theta = vec![0.5; self.hypers.len()];
        self.terms.iter().for_each(|term| term.latent.probe(&mut theta[term.hypers.clone()]));
        theta
    }

    /// Values for the pattern with the null space of the posterior precision, but with every part of size one.
    pub fn probe(&self) -> Vec<f64> {
        let mut values = vec![0.0; self.pattern.entries.len()];
        let informed: Vec<f64> =
            (0..self.offset.len()).map(|row| f64::from(self.observations.weight(row) > 0.0)).collect();
        self.design.weighted_gram(&informed, &mut values[self.design_start()..]);
        let from_data = self.pattern.diagonal_of(&values);
        let mut theta = self.probe_hypers();
        // Whether a copy cancels its source depends on the coefficient that it is held at.
        let tied = self.terms.iter().filter(|term| !term.source.is_empty()).flat_map(|term| term.hypers.clone());
        tied.filter(|&j| self.hypers[j].fixed).for_each(|j| theta[j] = self.hypers[j].initial);
        self.prior_precision(&theta, &mut values);
        for term in &self.terms {
            let own = &mut values[term.entries.clone()];
            let prior: f64 = term.latent.pattern().diagonal_of(own).iter().sum();
            let data: f64 = from_data[term.nodes.clone()].iter().sum();
            let data = if data == 0.0 && !term.source.is_empty() { term.rank } else { data };
            let scale = if prior > 0.0 && data > 0.0 { data / prior } else { 1.0 };
            own.iter_mut().for_each(|value| *value *= scale);
        }
        for (value, data) in values[self.diagonal_start()..self.design_start()].iter_mut().zip(from_data) {
            *value = if *value > 0.0 { data.max(1.0) } else { 0.0 };
        }
        values
    }

    /// Gives at least R-INLA's default `diagonal` to every term that is constrained, or grouped by an intrinsic model.
    pub fn add_vague_ridge(&mut self) {
        for term in self.terms.iter().filter(|term| term.takes_ridge) {
            self.diagonal[term.nodes.clone()].iter_mut().for_each(|ridge| *ridge = ridge.max(VAGUE));
        }
    }

    /// Names a node of the latent vector for a message.
    pub fn describe(&self, node: usize) -> String {
        match self.terms.iter().find(|term| term.nodes.contains(&node)) {
            Some(term) => format!("element {} of the term `{}`", node - term.nodes.start + 1, term.name),
            None => format!("`{}`", self.fixed.iter().find(|effect| effect.1 == node).map_or("", |effect| &effect.0)),
        }
    }
}
