//! Copies between R objects and the engine's plain values.

use extendr_api::prelude::*;
use lagom_model::{fail, Value};

use crate::functions::Functions;

/// No option nests this deeply, and the limit keeps the stack safe.
const DEEPEST: usize = 16;

/// `name` is the list element that holds `object`.
pub(crate) fn from_r(object: &Robj, name: &str, depth: usize, functions: &mut Functions) -> lagom_model::Result<Value> {
    if object.is_null() {
        return Ok(Value::Null);
    }
    if let Some(numbers) = object.as_real_slice() {
        return Ok(Value::Numbers(numbers.to_vec()));
    }
    let from_integer = |x: i32| if x == i32::MIN { f64::NAN } else { f64::from(x) };
    if let Some(flags) = object.as_logical_slice() {
        return Ok(Value::Numbers(
            flags.iter().map(|flag| if flag.is_na() { f64::NAN } else { flag.is_true().into() }).collect(),
        ));
    }
    if let Some(integers) = object.as_integer_slice() {
        return Ok(Value::Numbers(integers.iter().map(|&x| from_integer(x)).collect()));
    }
    if let Some(strings) = object.as_str_iter() {
        return Ok(Value::Text(strings.map(text).collect()));
    }
    if name == "definition" && object.is_function() {
        return Ok(functions.register(object));
    }
    match object.as_list() {
        Some(list) if depth < DEEPEST => {
            let item = |(key, item): (&str, Robj)| {
                let key = if key.is_na() { String::new() } else { text(key) };
                from_r(&item, if key.is_empty() { name } else { &key }, depth + 1, functions).map(|value| (key, value))
            };
            Ok(Value::List(list.iter().map(item).collect::<lagom_model::Result<_>>()?))
        }
        _ => fail!(Argument, "`{name}` must hold numbers, text or a shallow list of those."),
    }
}

/// R's strings need not be valid UTF-8.
fn text(string: &str) -> String {
    String::from_utf8_lossy(string.as_bytes()).into_owned()
}

pub(crate) fn to_r(value: Value) -> Robj {
    match value {
        Value::Null | Value::Function(_) => ().into(),
        Value::Numbers(numbers) => doubles(&numbers),
        Value::Text(strings) => Strings::from_values(strings).into(),
        Value::Matrix(rows, numbers) => {
            let dim = Robj::from([rows as i32, numbers.len().checked_div(rows).unwrap_or(0) as i32]);
            with_attribute(doubles(&numbers), dim_symbol(), &dim)
        }
        Value::Densities(points, numbers) => {
            let (dim, names) =
                (Robj::from([points as i32, 2]), Robj::from(List::from_values([r!(()), r!(["x", "y"])])));
            let matrix = |numbers: &[f64]| {
                with_attribute(with_attribute(doubles(numbers), dim_symbol(), &dim), dimnames_symbol(), &names)
            };
            List::from_values(numbers.chunks_exact(2 * points).map(matrix)).into()
        }
        Value::List(items) => {
            let (names, values): (Vec<String>, Vec<Value>) = items.into_iter().unzip();
            let list = List::from_values(values.into_iter().map(to_r)).into();
            if names.iter().all(String::is_empty) {
                return list;
            }
            with_attribute(list, names_symbol(), &Strings::from_values(names).into())
        }
    }
}

fn doubles(numbers: &[f64]) -> Robj {
    let mut vector = Robj::from(Doubles::new(numbers.len()));
    if let Some(slice) = vector.as_real_slice_mut() {
        slice.copy_from_slice(numbers);
    }
    vector
}

fn with_attribute(mut object: Robj, name: Symbol, value: &Robj) -> Robj {
    object.set_attrib(name, value).expect("dimensions and names fit the vector they were made for");
    object
}
