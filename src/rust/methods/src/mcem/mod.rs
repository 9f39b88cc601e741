//! The E-step of Monte Carlo EM for a model with proper Gaussian terms. R takes the M-step.
//!
//! The missing data are the standard normal scores `z` of the effects `b` under their Laplace approximation. The
//! complete-data log likelihood is then the Laplace log likelihood plus a remainder, and so little information is
//! missing that EM needs few iterations. A point of the parameters holds the fixed effects, then the free
//! hyperparameters on their internal scale.

mod expansion;
mod sampler;

use lagom_inference::chains::stream;
use lagom_inference::Monitor;
use lagom_linalg::Matrix;
use lagom_model::dual::Dual;
use lagom_model::{fail, list, Kind, Model, Reader, Result, Value};
use rayon::prelude::*;

use expansion::Expansion;

const CHAINS: usize = 4;

pub(crate) fn run(task: &str, spec: &Reader, monitor: &Monitor) -> Result<Value> {
    let model = Model::new(&spec.list("model")?)?;
    if task == "describe" {
        return describe(&model);
    }
    let points = spec.matrix("points", model.fixed.len() + model.free.len())?;
    let start = spec.sized("start", model.size() - model.fixed.len())?;
    match task {
        "expand" if points.columns() > 0 => expand(&model, &points, start, spec, monitor),
        "sample" if points.columns() == 1 => {
            sample(&Expansion::new(&model, points.column(0), start, monitor)?, spec, monitor)
        }
        "natural" if points.columns() == 1 => {
            let pairs = model.free_hypers().zip(&points.column(0)[model.fixed.len()..]);
            let (value, slope): (Vec<_>, Vec<_>) = pairs.map(|(hyper, &theta)| hyper.transform.apply(theta)).unzip();
            Ok(list!("value" => value, "slope" => slope))
        }
        _ => fail!(Internal, "There is no task \"mcem/{task}\" for these points."),
    }
}

/// Refuses what has no likelihood of this form, and returns what a search needs in order to start.
fn describe(model: &Model) -> Result<Value> {
    let observations = &model.observations;
    let bounded = observations.rows().any(|row| observations.likelihood(row).form().bounded);
    if bounded || observations.is_coupled() || !observations.is_concave() {
        fail!(
            Unsupported,
            "Monte Carlo EM needs a log-concave family, such as \"binomial\" or \"poisson\". Use lagom()."
        );
    }
    let theta = model.expand(&[]);
    for term in &model.terms {
        let shifted = !term.latent.pull(&Dual::seed(&theta[term.hypers.clone()], None)).is_empty();
        let ridged = model.diagonal[term.nodes.clone()].iter().any(|&ridge| ridge != 0.0);
        let constrained = model.constraints.rows.triplets().any(|(_, node, _)| term.nodes.contains(&(node as usize)));
        if term.rank < term.nodes.len() as f64 || shifted || ridged || constrained || !term.source.is_empty() {
            fail!(
                Unsupported,
                "Monte Carlo EM needs proper terms of mean zero, without constraints, `diagonal` or `copy`, and `{}` is \
                 not one. Use lagom() or lagom_pql().",
                term.name
            );
        }
    }
    let mut starts = vec![f64::NAN; model.offset.len()];
    observations.rows().for_each(|row| starts[row] = observations.likelihood(row).start(row) - model.offset[row]);
    Ok(list!(
        "labels" => model.free_hypers().map(|hyper| hyper.label.clone()).collect::<Vec<_>>(),
        "initial" => model.free_hypers().map(|hyper| hyper.initial).collect::<Vec<_>>(),
        "given" => model.free_hypers().map(|hyper| f64::from(hyper.initial_given)).collect::<Vec<_>>(),
        "sizes" => model.terms.iter().map(|term| term.nodes.len() as f64).collect::<Vec<_>>(),
        "links" => observations.families().map(|family| family.1.names()[0].to_string()).collect::<Vec<_>>(),
        "located" => observations.is_located(),
        "starts" => starts,
    ))
}

/// At each point the Laplace log likelihood, NaN where there is none, and the remainder at each column of `z`.
fn expand(model: &Model, points: &Matrix, start: Option<&[f64]>, spec: &Reader, monitor: &Monitor) -> Result<Value> {
    let size = model.size() - model.fixed.len();
    let scores = if spec.get("z").is_some() { spec.matrix("z", size)? } else { Matrix::zeros(size, 0) };
    let one = |k: usize| match Expansion::new(model, points.column(k), start, monitor) {
        Ok(found) => Ok((found.log_likelihood, found.remainders(&scores, monitor)?, found.mode)),
        Err(error) if error.kind == Kind::Numerical => Ok((f64::NAN, vec![f64::NAN; scores.columns()], Vec::new())),
        Err(error) => Err(error),
    };
    let found: Vec<_> = (0..points.columns()).into_par_iter().map(one).collect::<Result<_>>()?;
    Ok(list!(
        "laplace" => found.iter().map(|own| own.0).collect::<Vec<_>>(),
        "remainder" => found.iter().flat_map(|own| own.1.iter().copied()).collect::<Vec<_>>(),
        "mode" => found[0].2.clone(),
    ))
}

/// About `count` draws of the effects given the data, from chains that are laid end to end.
fn sample(expansion: &Expansion, spec: &Reader, monitor: &Monitor) -> Result<Value> {
    let (seed, each) = (spec.required("seed")?, spec.count("count")?.unwrap_or(1).div_ceil(CHAINS));
    let run = |chain: usize| sampler::run(expansion, each, &mut stream(seed, chain), monitor);
    let chains: Vec<_> = (0..CHAINS).into_par_iter().map(run).collect::<Result<_>>()?;
    let (size, scores) = (expansion.mode.len(), chains.iter().flat_map(|chain| chain.scores.iter().copied()));
    let scores = Matrix::new(size, each * CHAINS, scores.collect());
    let detail = spec.flag("effects")?.unwrap_or(false).then(|| expansion.effects(&scores));
    Ok(list!(
        "z" => scores,
        "effects" => detail,
        "acceptance" => chains.iter().map(|chain| chain.acceptance).sum::<f64>() / CHAINS as f64,
        "lengths" => vec![each as f64; CHAINS],
        "mode" => expansion.mode.clone(),
    ))
}
