//! The log likelihood with the frailties integrated out, and its gradient by Fisher's identity.
//!
//! A row is one subject in one interval of time. Its predictor is the interval's level, plus the subject's covariates.

use lagom_inference::Monitor;
use lagom_linalg::dense::axpy;
use lagom_linalg::Matrix;
use lagom_model::{fail, list, Reader, Result, Value};
use rayon::prelude::*;

use super::gaussian::{Quadrature, Response};
use super::{gamma, Integral, Level, Row};
use crate::survival::{column, indices, members, product, totals};

pub(in crate::survival) fn marginal(spec: &Reader, monitor: &Monitor) -> Result<Value> {
    let (y, theta, subjects) = (spec.required("y")?, spec.required("theta")?, spec.count("subjects")?.unwrap_or(0));
    let x = spec.matrix("x", subjects)?;
    let bins = theta.len() - x.columns();
    let (subject, bin) = (indices(spec, "subject", subjects)?, indices(spec, "bin", bins)?);
    let (offset, linear) = (column(spec, "offset", y.len())?, x.apply(&theta[bins..]));
    let row = |k: usize| Row { y: y[k], predictor: theta[bin[k]] + linear[subject[k]] + offset[k] };
    let rows: Vec<Row> = (0..y.len()).map(row).collect();
    let response = match spec.text("response")? {
        Some("poisson") => Response::Poisson,
        Some("logit") => Response::Logit,
        Some("cloglog") => Response::Cloglog,
        Some("normal") => Response::Normal { sd: spec.scalar("log.sd")?.exp() },
        _ => fail!(Internal, "The response is unknown."),
    };
    let (all, communities) = match Level::read(spec, "inner")? {
        None => (without_frailty(response, &rows), Vec::new()),
        Some(inner) if response == Response::Poisson => pooled(spec, &rows, &inner, monitor)?,
        Some(inner) => by_community(spec, response, &rows, &inner, monitor)?,
    };
    let transposed = |values: &[f64]| {
        let by_subject = totals(&subject, subjects, values.iter().copied());
        [totals(&bin, bins, values.iter().copied()), x.apply_transposed(&by_subject)].concat()
    };
    let [slopes, weights] = [0, 1].map(|k| all.rows.iter().map(|row| row[k]).collect::<Vec<_>>());
    let information = (spec.flag("information")? == Some(true)).then(|| {
        let mut matrix = Matrix::zeros(theta.len(), theta.len());
        totals(&bin, bins, weights.iter().copied()).into_iter().enumerate().for_each(|(k, sum)| matrix[(k, k)] = sum);
        for j in 0..x.columns() {
            let own = transposed(&product(&weights, &subject.iter().map(|&i| x[(i, j)]).collect::<Vec<_>>()));
            own.into_iter()
                .enumerate()
                .for_each(|(k, sum)| (matrix[(k, bins + j)], matrix[(bins + j, k)]) = (sum, sum));
        }
        matrix
    });
    Ok(list!(
        "value" => all.value, "score" => transposed(&slopes), "spread" => all.score.to_vec(),
        "information" => information, "inner" => Value::Matrix(2, all.families.into_flattened()),
        "outer" => Value::Matrix(2, communities.into_flattened()),
    ))
}

fn without_frailty(response: Response, rows: &[Row]) -> Integral {
    let mut all = Integral::default();
    for row in rows {
        let [value, slope, curvature, scale] = response.terms(row.y, row.predictor);
        all.value += value;
        all.score[2] += scale;
        all.rows.push([slope, curvature]);
    }
    all
}

/// A family's Poisson rows bear on its frailty only through their sums.
fn pooled(spec: &Reader, rows: &[Row], inner: &Level, monitor: &Monitor) -> Result<(Integral, Vec<[f64; 2]>)> {
    let means: Vec<f64> = rows.iter().map(|row| row.predictor.exp()).collect();
    let (events, hazards) = (inner.totals(rows.iter().map(|row| row.y)), inner.totals(means.iter().copied()));
    let sums: Vec<Row> = events.iter().zip(&hazards).map(|(&y, h)| Row { y, predictor: h.max(1e-300).ln() }).collect();
    let each = Level { size: inner.size, index: (0..inner.size).collect() };
    let (mut all, communities) = by_community(spec, Response::Poisson, &sums, &each, monitor)?;
    let linear = |rows: &[Row]| rows.iter().map(|row| row.y * row.predictor).sum::<f64>();
    all.value += linear(rows) - linear(&sums);
    let share = |(k, &family): (usize, &usize)| {
        let expected = all.rows[family][1] * means[k] / hazards[family].max(1e-300);
        [rows[k].y - expected, expected]
    };
    all.rows = inner.index.iter().enumerate().map(share).collect();
    Ok((all, communities))
}

/// The whole likelihood, with rows and families in their own order, and the moments of the communities' log frailties.
fn by_community(
    spec: &Reader,
    response: Response,
    rows: &[Row],
    inner: &Level,
    monitor: &Monitor,
) -> Result<(Integral, Vec<[f64; 2]>)> {
    let (spread, nodes) = (spec.required("spread")?, spec.count("nodes")?.unwrap_or(1).clamp(1, 64));
    let (is_gamma, families) = (spec.flag("gamma")? == Some(true), members(&inner.index, inner.size));
    let communities = match Level::read(spec, "outer")? {
        Some(outer) => members(&outer.index, outer.size),
        // Without communities, any batches will do.
        None => (0..inner.size).collect::<Vec<_>>().chunks(256).map(<[usize]>::to_vec).collect(),
    };
    let integrate = |own: &Vec<usize>| {
        monitor.check()?;
        let own: Vec<Vec<Row>> =
            own.iter().map(|&family| families[family].iter().map(|&k| rows[k]).collect()).collect();
        Ok(if is_gamma {
            gamma::integrate(&own, spread)
        } else {
            Quadrature { response, nodes, spread }.integrate(&own)
        })
    };
    let parts: Vec<Integral> = communities.par_iter().map(integrate).collect::<Result<_>>()?;
    let mut all =
        Integral { rows: vec![[0.0; 2]; rows.len()], families: vec![[0.0; 2]; inner.size], ..Integral::default() };
    for (own, part) in communities.iter().zip(&parts) {
        all.value += part.value;
        axpy(&mut all.score, 1.0, &part.score);
        own.iter().zip(&part.families).for_each(|(&family, &moments)| all.families[family] = moments);
        own.iter().flat_map(|&family| &families[family]).zip(&part.rows).for_each(|(&k, &row)| all.rows[k] = row);
    }
    Ok((all, parts.iter().map(|part| part.community).collect()))
}
