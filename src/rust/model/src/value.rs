//! Plain data in the shape of R's, which carries specifications in and results out.

use std::cell::RefCell;

use lagom_linalg::Matrix;

use crate::{fail, Result};

/// Logical and integer vectors arrive as numbers, and missing values as NaN.
#[derive(Debug, Clone, PartialEq)]
pub enum Value {
    Null,
    Numbers(Vec<f64>),
    Text(Vec<String>),
    /// Column-major, with this many rows.
    Matrix(usize, Vec<f64>),
    /// Two-column matrices `(x, y)` of equal height, end to end.
    Densities(usize, Vec<f64>),
    /// Names may be empty.
    List(Vec<(String, Value)>),
    /// Only in a specification.
    Function(crate::Callback),
}

/// Builds a [`Value::List`] from `name => value` pairs.
#[macro_export]
macro_rules! list {
    ($($name:literal => $value:expr),* $(,)?) => {
        $crate::Value::List(vec![$(($name.to_string(), $crate::Value::from($value))),*])
    };
}

impl From<f64> for Value {
    fn from(x: f64) -> Self {
        Self::Numbers(vec![x])
    }
}

impl From<usize> for Value {
    fn from(x: usize) -> Self {
        Self::from(x as f64)
    }
}

impl From<bool> for Value {
    fn from(x: bool) -> Self {
        Self::from(f64::from(x))
    }
}

impl From<Vec<f64>> for Value {
    fn from(x: Vec<f64>) -> Self {
        Self::Numbers(x)
    }
}

impl From<Matrix> for Value {
    fn from(x: Matrix) -> Self {
        Self::Matrix(x.rows(), x.into_values())
    }
}

impl From<&str> for Value {
    fn from(x: &str) -> Self {
        Self::Text(vec![x.into()])
    }
}

impl From<Vec<String>> for Value {
    fn from(x: Vec<String>) -> Self {
        Self::Text(x)
    }
}

impl From<Vec<Value>> for Value {
    fn from(items: Vec<Value>) -> Self {
        Self::List(items.into_iter().map(|item| (String::new(), item)).collect())
    }
}

impl<T: Into<Value>> From<Option<T>> for Value {
    fn from(x: Option<T>) -> Self {
        x.map_or(Self::Null, Into::into)
    }
}

impl Value {
    /// The matrix with these columns.
    pub fn columns<'a>(height: usize, columns: impl IntoIterator<Item = &'a [f64]>) -> Self {
        Self::Matrix(height, columns.into_iter().collect::<Vec<_>>().concat())
    }
}

/// Reads a list by name, and remembers what was read so that an option nothing used can be refused.
pub struct Reader<'a> {
    items: &'a [(String, Value)],
    used: RefCell<Vec<bool>>,
}

impl<'a> Reader<'a> {
    pub fn new(value: &'a Value, name: &str) -> Result<Self> {
        let items: &[_] = match value {
            Value::List(items) => items,
            Value::Null => &[],
            _ => fail!(Argument, "`{name}` must be a list."),
        };
        Ok(Self { items, used: RefCell::new(vec![false; items.len()]) })
    }

    /// Every item, in order.
    pub fn items(&self) -> &'a [(String, Value)] {
        self.used.borrow_mut().fill(true);
        self.items
    }

    pub fn get(&self, name: &str) -> Option<&'a Value> {
        let k = self.items.iter().position(|(key, value)| key == name && *value != Value::Null)?;
        self.used.borrow_mut()[k] = true;
        Some(&self.items[k].1)
    }

    pub fn was_read(&self, name: &str) -> bool {
        self.items.iter().zip(self.used.borrow().iter()).any(|((key, _), &used)| used && key == name)
    }

    /// An absent list reads as an empty one.
    pub fn list(&self, name: &str) -> Result<Reader<'a>> {
        Reader::new(self.get(name).unwrap_or(&Value::Null), name)
    }

    /// The lists inside a list.
    pub fn lists(&self, name: &str) -> Result<Vec<Reader<'a>>> {
        self.list(name)?.items().iter().map(|(_, item)| Reader::new(item, name)).collect()
    }

    pub fn numbers(&self, name: &str) -> Result<Option<&'a [f64]>> {
        match self.get(name) {
            None => Ok(None),
            Some(Value::Numbers(x) | Value::Matrix(_, x)) => Ok(Some(x)),
            Some(_) => fail!(Argument, "`{name}` must be numeric."),
        }
    }

    pub fn required(&self, name: &str) -> Result<&'a [f64]> {
        match self.numbers(name)? {
            Some(x) => Ok(x),
            None => fail!(Argument, "`{name}` is missing."),
        }
    }

    /// A vector that must have `length` elements, if it is there.
    pub fn sized(&self, name: &str, length: usize) -> Result<Option<&'a [f64]>> {
        match self.numbers(name)? {
            Some(x) if x.len() != length => fail!(Argument, "`{name}` has length {}; it must have {length}.", x.len()),
            x => Ok(x),
        }
    }

    /// An R matrix with this many rows.
    pub fn matrix(&self, name: &str, rows: usize) -> Result<Matrix> {
        match self.required(name)? {
            [] => Ok(Matrix::zeros(rows, 0)),
            x if rows > 0 && x.len() % rows == 0 => Ok(Matrix::new(rows, x.len() / rows, x.to_vec())),
            _ => fail!(Argument, "`{name}` must be a matrix with {rows} rows."),
        }
    }

    /// One finite number that must be there.
    pub fn scalar(&self, name: &str) -> Result<f64> {
        match self.number(name)? {
            Some(x) => Ok(x),
            None => fail!(Argument, "`{name}` is missing."),
        }
    }

    pub fn number(&self, name: &str) -> Result<Option<f64>> {
        match self.numbers(name)? {
            None => Ok(None),
            Some(&[x]) if x.is_finite() => Ok(Some(x)),
            Some(_) => fail!(Argument, "`{name}` must be one finite number."),
        }
    }

    pub fn count(&self, name: &str) -> Result<Option<usize>> {
        match self.number(name)? {
            Some(x) if x < 0.0 || x.fract() != 0.0 => fail!(Argument, "`{name}` must be a whole number, not {x}."),
            x => Ok(x.map(|x| x as usize)),
        }
    }

    pub fn flag(&self, name: &str) -> Result<Option<bool>> {
        match self.get(name) {
            None => Ok(None),
            Some(Value::Numbers(x)) if x[..] == [0.0] || x[..] == [1.0] => Ok(Some(x[0] == 1.0)),
            Some(_) => fail!(Argument, "`{name}` must be TRUE or FALSE."),
        }
    }

    pub fn texts(&self, name: &str) -> Result<&'a [String]> {
        match self.get(name) {
            None => Ok(&[]),
            Some(Value::Text(x)) => Ok(x),
            Some(_) => fail!(Argument, "`{name}` must be text."),
        }
    }

    pub fn text(&self, name: &str) -> Result<Option<&'a str>> {
        match self.texts(name)? {
            [] => Ok(None),
            [x] => Ok(Some(x)),
            _ => fail!(Argument, "`{name}` must be one string."),
        }
    }

    /// One-based positions up to `size`, made zero-based.
    pub fn positions(&self, name: &str, size: usize) -> Result<Vec<u32>> {
        let convert = |&k: &f64| match position(k, size) {
            Some(k) => Ok(k),
            None => fail!(Argument, "`{name}` holds {k}, which is not a position from 1 to {size}."),
        };
        self.numbers(name)?.unwrap_or(&[]).iter().map(convert).collect()
    }

    /// The entries `(i, j, x)` of a sparse matrix.
    pub fn triplets(&self, height: usize, width: usize) -> Result<Vec<(u32, u32, f64)>> {
        let (rows, columns) = (self.positions("i", height)?, self.positions("j", width)?);
        let values = self.sized("x", rows.len())?.unwrap_or(&[]);
        if values.iter().any(|x| !x.is_finite()) {
            fail!(Argument, "a matrix holds missing or infinite values.");
        }
        Ok(rows.into_iter().zip(columns).zip(values).map(|((i, j), &x)| (i, j, x)).collect())
    }

    /// Refuses the first option that was never read. `user` says what did not use it.
    pub fn finish(&self, user: &str) -> Result<()> {
        let used = self.used.borrow();
        match self.items.iter().zip(used.iter()).find(|((_, value), &used)| !used && *value != Value::Null) {
            Some(((name, _), _)) if name.is_empty() => fail!(Argument, "every option of {user} needs a name."),
            Some(((name, _), _)) if self.items.iter().filter(|(key, _)| key == name).count() > 1 => {
                fail!(Argument, "`{name}` is given twice. Remove one.")
            }
            Some(((name, _), _)) => fail!(Unsupported, "`{name}` is not an option of {user}. Remove it."),
            None => Ok(()),
        }
    }
}

pub(crate) fn position(k: f64, size: usize) -> Option<u32> {
    (k >= 1.0 && k <= size as f64 && f64::from(k as u32) == k).then(|| k as u32 - 1)
}
