//! Splits the text of an expression prior into numbers, names and symbols.

use super::SyntaxError;

/// Longer symbols come first, so that `<=` is not read as `<`.
const SYMBOLS: [&str; 20] =
    ["<=", ">=", "==", "!=", "&&", "||", "<", ">", "=", "+", "-", "*", "/", "^", "?", ":", "(", ")", ",", ";"];

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
    Number(f64),
    Name,
    Symbol,
    End,
}

#[derive(Clone, Copy)]
pub(super) struct Token<'a> {
    pub kind: Kind,
    pub text: &'a str,
    pub offset: usize,
}

impl Token<'_> {
    pub fn error(&self, message: impl Into<String>) -> SyntaxError {
        SyntaxError { offset: self.offset, message: message.into() }
    }

    pub fn unexpected(&self, wanted: &str) -> SyntaxError {
        match self.kind {
            Kind::End => self.error(format!("expected {wanted}, but the expression ends here")),
            _ => self.error(format!("expected {wanted}, but found `{}`", self.text)),
        }
    }
}

/// The tokens of `text`. The last one is always [`Kind::End`].
pub(super) fn tokenize(text: &str) -> Result<Vec<Token<'_>>, SyntaxError> {
    let mut tokens = Vec::new();
    let mut rest = text.trim_start();
    while let Some(first) = rest.chars().next() {
        let offset = text.len() - rest.len();
        let fail = |message: String| SyntaxError { offset, message };
        let (kind, length) = if first.is_ascii_digit() || first == '.' {
            let number = &rest[..number_length(rest)];
            let value = number.parse().map_err(|_| fail(format!("`{number}` is no number; write 2, 0.5 or 1e-3")))?;
            (Kind::Number(value), number.len())
        } else if first.is_alphabetic() || first == '_' {
            (Kind::Name, prefix_length(rest, |c| c.is_alphanumeric() || c == '_' || c == '.'))
        } else if rest.starts_with("**") {
            return Err(fail("`**` is not an operator; write `^` for a power".into()));
        } else if let Some(symbol) = SYMBOLS.iter().find(|&symbol| rest.starts_with(symbol)) {
            (Kind::Symbol, symbol.len())
        } else {
            return Err(fail(format!("unexpected character {first:?}; the symbols are {}", SYMBOLS.join(" "))));
        };
        tokens.push(Token { kind, text: &rest[..length], offset });
        rest = rest[length..].trim_start();
    }
    tokens.push(Token { kind: Kind::End, text: "", offset: text.trim_end().len() });
    Ok(tokens)
}

fn prefix_length(text: &str, accept: impl Fn(char) -> bool) -> usize {
    text.find(|c| !accept(c)).unwrap_or(text.len())
}

fn number_length(text: &str) -> usize {
    let mantissa = prefix_length(text, |c| c.is_ascii_digit() || c == '.');
    let Some(exponent) = text[mantissa..].strip_prefix(['e', 'E']) else { return mantissa };
    let digits = exponent.strip_prefix(['+', '-']).unwrap_or(exponent);
    text.len() - digits.len() + prefix_length(digits, |c| c.is_ascii_digit())
}
