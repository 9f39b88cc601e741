//! Failures, as values that R raises as classed conditions.

/// The cause of a failure; each is a condition class in R.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Argument,
    Data,
    Unsupported,
    Improper,
    Numerical,
    Limit,
    Interrupted,
    Internal,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Error {
    pub kind: Kind,
    pub message: String,
}

pub type Result<T> = std::result::Result<T, Error>;

/// Returns an [`Error`] of the given [`Kind`] with a formatted message.
#[macro_export]
macro_rules! fail {
    ($kind:ident, $($message:tt)*) => {
        return Err($crate::Error { kind: $crate::Kind::$kind, message: format!($($message)*) })
    };
}

impl Error {
    /// Says where the failure arose.
    pub fn within(self, place: &str) -> Self {
        Self { message: format!("In {place}: {}", self.message), ..self }
    }
}

impl From<lagom_linalg::Error> for Error {
    fn from(error: lagom_linalg::Error) -> Self {
        use lagom_linalg::Error::{Inconsistent, NotPositive, Singular, TooLarge};
        let (kind, message) = match error {
            Singular(node) => (Kind::Numerical, format!("the matrix is singular at node {}.", node + 1)),
            NotPositive => (Kind::Numerical, "a precision matrix is not positive semi-definite.".into()),
            Inconsistent(_) => (Kind::Argument, "the constraints contradict each other. Check `extraconstr`.".into()),
            TooLarge(values) => {
                let gigabytes = values as f64 * 8e-9;
                (Kind::Limit, format!("the model's factor needs {gigabytes:.0} GB. Use fewer areas or periods."))
            }
        };
        Self { kind, message }
    }
}

/// Finds `name` in a table, ignoring case and dots. The error names the nearest entry and lists them all.
pub(crate) fn look_up<'a, T>(
    what: &str,
    name: &str,
    table: &'a [T],
    names: impl Fn(&'a T) -> &'a [&'static str],
) -> Result<&'a T> {
    let wanted = fold(name);
    if let Some(row) = table.iter().find(|row| names(row).iter().any(|known| fold(known) == wanted)) {
        return Ok(row);
    }
    let known: Vec<&str> = table.iter().flat_map(|row| names(row).iter().copied()).collect();
    let nearest = known.iter().min_by_key(|known| edit_distance(&fold(known), &wanted)).unwrap_or(&"");
    let (verdict, nearest) = match crate::unsupported::substitute(what, name) {
        // A family has only some of the links.
        Some((reason, by_meaning)) => (
            format!("is R-INLA's but is not supported{reason}"),
            if what != "link" || known.contains(&by_meaning) { by_meaning } else { nearest },
        ),
        None => ("is not supported".into(), *nearest),
    };
    fail!(
        Unsupported,
        "the {what} \"{name}\" {verdict}; the nearest is \"{nearest}\". Choose from: {}.",
        known.join(", ")
    )
}

pub(crate) fn fold(name: &str) -> Vec<char> {
    name.chars().filter(|c| !matches!(c, '.' | '_' | ' ')).flat_map(char::to_lowercase).collect()
}

fn edit_distance(a: &[char], b: &[char]) -> usize {
    let mut row: Vec<usize> = (0..=b.len()).collect();
    for (i, x) in a.iter().enumerate() {
        let mut corner = std::mem::replace(&mut row[0], i + 1);
        for (j, y) in b.iter().enumerate() {
            let best = (corner + usize::from(x != y)).min(row[j] + 1).min(row[j + 1] + 1);
            corner = std::mem::replace(&mut row[j + 1], best);
        }
    }
    row[b.len()]
}
