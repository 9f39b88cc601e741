//! The result fields of a run.
//!
//! Means, standard deviations and criteria use every draw. Quantiles and densities come from the stored fields or, if
//! too few of those fit in memory, from the running mean, variance and skewness.

use lagom_linalg::dense::{axpy, dot};
use lagom_model::{fail, list, Reader, Result, Value};
use rayon::prelude::*;

use super::record::ROW_SUMS;
use super::run::Run;
use crate::chains::convergence::assess;
use crate::engine::Engine;
use crate::laplace::Settings;
use crate::posterior::empirical::{kernel_marginal, kernel_weights};
use crate::posterior::sampled::{moments_from, moments_of, report, Marginal};
use crate::posterior::{self, table, Tabulated};

/// With fewer stored fields than this, and not all of them, moments give better quantiles.
const ENOUGH_FIELDS: usize = 2000;

/// Each node's stored draws, chain after chain, indexed as the model does.
fn by_node(run: &Run) -> Vec<Vec<f64>> {
    let n = run.ledger.order.len();
    let fields: Vec<&[f64]> = run.chains.iter().flat_map(|chain| chain.record.fields.chunks_exact(n)).collect();
    let mut columns: Vec<Vec<f64>> = (0..n).map(|_| Vec::with_capacity(fields.len())).collect();
    columns.par_chunks_mut(16).enumerate().for_each(|(block, columns)| {
        fields
            .iter()
            .for_each(|field| columns.iter_mut().zip(&field[16 * block..]).for_each(|(column, &x)| column.push(x)));
    });
    let mut nodes = vec![Vec::new(); n];
    run.ledger.order.iter().zip(columns).for_each(|(&node, column)| nodes[node] = column);
    nodes
}

fn covariance(columns: &[&[f64]]) -> Value {
    let centre = |column: &&[f64]| {
        let mean = column.iter().sum::<f64>() / column.len() as f64;
        column.iter().map(|x| x - mean).collect()
    };
    let centred: Vec<Vec<f64>> = columns.iter().map(centre).collect();
    Value::Matrix(
        columns.len(),
        centred.iter().flat_map(|a| centred.iter().map(move |b| dot(a, b) / (a.len() - 1) as f64)).collect(),
    )
}

fn pooled(run: &Run, of: fn(&super::record::Record) -> &[f64]) -> Vec<f64> {
    let mut total = vec![0.0; of(&run.chains[0].record).len()];
    run.chains.iter().for_each(|chain| axpy(&mut total, 1.0, of(&chain.record)));
    total
}

pub(super) fn summarise(engine: &Engine, run: &Run, settings: &Settings, control: &Reader) -> Result<Value> {
    let (model, ledger, probabilities) = (&engine.model, &run.ledger, control.required("quantiles")?);
    let (n, rows, d, width) = (model.size(), model.offset.len(), model.free.len(), 3 + probabilities.len());
    let kept: usize = run.chains.iter().map(|chain| chain.record.kept).sum();
    if kept < 2 {
        fail!(Interrupted, "The run ended before it had two draws.");
    }
    engine.monitor.report("summarising the draws".into());
    let powers = pooled(run, |record| &record.powers);
    let moments = |k: usize| moments_from(&powers[3 * k..], ledger.centre[k], kept as f64);
    let nodes = by_node(run);
    let stored = nodes[0].len();
    let plenty = stored == kept || stored >= ENOUGH_FIELDS;
    let combine = |constant: f64, weights: &mut dyn Iterator<Item = (u32, f64)>| {
        let mut draws = vec![constant; stored];
        weights.for_each(|(node, weight)| axpy(&mut draws, weight, &nodes[node as usize]));
        draws
    };
    let traced = d + ledger.watched.len();
    let chains_of = |j: usize| -> Vec<Vec<f64>> {
        run.chains.iter().map(|chain| chain.record.trace.iter().skip(j).step_by(traced).copied().collect()).collect()
    };
    let traces: Vec<Vec<f64>> = (0..d + model.fixed.len()).map(|j| chains_of(j).concat()).collect();

    let first_fixed = n - model.fixed.len();
    let of_node = |k: usize| {
        engine.monitor.check()?;
        let draws = if k >= first_fixed {
            Some(traces[d + k - first_fixed].clone())
        } else {
            plenty.then(|| nodes[ledger.order[k]].clone())
        };
        Ok(Marginal::new(moments(k), draws, probabilities))
    };
    let of_row = |row: usize| {
        engine.monitor.check()?;
        Ok(Marginal::new(
            moments(n + row),
            plenty.then(|| combine(model.offset[row], &mut model.design.row(row))),
            probabilities,
        ))
    };
    let node_marginals = (0..n).into_par_iter().map(of_node).collect::<Result<Vec<_>>>()?;
    let predictors = (0..rows).into_par_iter().map(of_row).collect::<Result<Vec<_>>>()?;
    let fitted = |(row, predictor): (usize, &Marginal)| {
        let (link, [mean, sd, _]) = (ledger.links[row], moments(n + rows + row));
        let points =
            predictor.row[2..width - 1].iter().copied().chain([kernel_marginal(&predictor.kernels).mode(link)]);
        [mean, sd].into_iter().chain(points.map(|eta| link.inverse(eta))).collect()
    };
    let wanted = &settings.combinations;
    let combined: Vec<Vec<f64>> =
        (0..wanted.constants.len()).map(|k| combine(wanted.constants[k], &mut wanted.rows.row(k))).collect();
    let combinations: Vec<_> =
        combined.iter().map(|draws| Marginal::new(moments_of(draws), Some(draws.clone()), probabilities)).collect();
    let hyper: Vec<Tabulated> = traces[..d].iter().map(|draws| Tabulated::from_draws(draws)).collect();
    let shortest = run.chains.iter().map(|chain| chain.record.kept).filter(|&kept| kept > 0).min().unwrap_or(0);
    let level = |j: usize| {
        assess(&chains_of(j).iter().filter_map(|chain| chain.get(..shortest)).map(<[f64]>::to_vec).collect::<Vec<_>>())
            .to_vec()
    };
    let slices = |columns: &[Vec<f64>]| covariance(&columns.iter().map(Vec::as_slice).collect::<Vec<_>>());
    let mut position = vec![0.0; n];
    ledger.order.iter().enumerate().for_each(|(k, &node)| position[node] = (k + 1) as f64);
    Ok(list!(
        "layout" => posterior::layout(model),
        "nodes" => report(&node_marginals, width),
        "kld" => vec![0.0; n],
        "predictors" => report(&predictors, width),
        "fitted" => table(&predictors.par_iter().enumerate().map(fitted).collect::<Vec<_>>(), width),
        "lincomb" => report(&combinations, width),
        "hyper" => posterior::hyper_report(model, &hyper, probabilities),
        "criteria" => criteria(engine, run, &predictors, kept as f64),
        "fixed_covariance" => slices(&traces[d..]),
        "lincomb_covariance" => wanted.correlated.then(|| slices(&combined)),
        "weights" => kernel_weights(),
        "warning" => engine.warning.as_deref(),
        "watched" => ledger.watched.iter().map(|&node| position[node]).collect::<Vec<_>>(),
        "convergence" => table(&(0..traced).into_par_iter().map(level).collect::<Vec<_>>(), 3),
    ))
}

/// A row's criteria from its number, its log likelihood at the centre, and its sums.
type FromSums<'a> = dyn Fn(usize, f64, &[f64]) -> Vec<f64> + 'a;

/// In the shape of [`posterior::Criteria::compute`]. CPO is a harmonic mean, and fails when few draws carry it.
fn criteria(engine: &Engine, run: &Run, predictors: &[Marginal], n: f64) -> Value {
    let (model, ledger, sums) = (&engine.model, &run.ledger, pooled(run, |record| &record.rows));
    let at_mode = model.observations.given(&model.expand(&run.kernel.reference.theta));
    let by_row = |width: usize, compute: &FromSums| {
        let one = |(row, sums): (usize, &[f64])| {
            if model.observations.weight(row) > 0.0 {
                compute(row, ledger.log_likelihood[row], sums)
            } else {
                vec![f64::NAN; width]
            }
        };
        table(&sums.chunks_exact(ROW_SUMS).enumerate().map(one).collect::<Vec<_>>(), width)
    };
    let deviance = |row: usize, centre: f64, sums: &[f64]| {
        let (constant, variance) = (at_mode.constant(row), (sums[1] - sums[0] * sums[0] / n) / (n - 1.0));
        let (plug_in, best) =
            (constant + at_mode.kernel(row, predictors[row].row[0]), constant + at_mode.saturated_kernel(row));
        vec![centre + sums[0] / n, variance, centre + (sums[2] / n).ln(), plug_in, sums[3] / n, best]
    };
    let cpo = |_, centre: f64, sums: &[f64]| {
        vec![centre.exp() * n / sums[4], sums[6] / sums[4], f64::from(sums[4] * sums[4] < 0.01 * n * sums[5])]
    };
    list!("deviance" => ledger.criteria.deviance.then(|| by_row(6, &deviance)), "cpo" => ledger.criteria.cpo.then(|| by_row(3, &cpo)))
}
