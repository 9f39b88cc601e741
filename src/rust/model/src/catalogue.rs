//! Everything that the tables support, with its default hyperparameters.

use crate::hyper::Declaration;
use crate::{latent, likelihood, list, prior, Link, Result, Value};

pub(crate) fn texts<'a>(texts: impl IntoIterator<Item = &'a &'a str>) -> Value {
    texts.into_iter().map(|&text| text.to_string()).collect::<Vec<_>>().into()
}

/// One entry of a table.
pub(crate) fn entry<'a>(names: &[&str], hypers: impl IntoIterator<Item = &'a Declaration>, more: Value) -> Value {
    let describe = |declared: &Declaration| {
        list!(
            "keys" => texts(declared.keys),
            "initial" => declared.initial,
            "fixed" => declared.fixed,
            "prior" => declared.prior.0,
            "param" => declared.prior.1.to_vec(),
        )
    };
    list!("names" => texts(names), "hyper" => hypers.into_iter().map(describe).collect::<Vec<_>>(), "more" => more)
}

pub fn catalogue() -> Result<Value> {
    let (latent, group) = latent::listing::entries()?;
    Ok(list!(
        "likelihood" => likelihood::entries(),
        "latent" => latent,
        "group" => group,
        "prior" => prior::entries(),
        "link" => Link::ALL.iter().map(|link| entry(link.names(), [], Value::Null)).collect::<Vec<_>>(),
    ))
}
