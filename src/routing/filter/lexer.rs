//! From a filter's text to tokens.

use std::fmt;

use super::expr::{Comparison, Operator};

/// Why a filter is refused, and where.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct FilterError {
    /// In characters, from 1.
    column: usize,
    cause: String,
}

impl FilterError {
    pub(super) fn at(text: &str, offset: usize, cause: impl Into<String>) -> FilterError {
        FilterError { column: text[..offset].chars().count() + 1, cause: cause.into() }
    }
}

impl fmt::Display for FilterError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "column {} of the filter: {}", self.column, self.cause)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Token<'a> {
    Name(&'a str),
    /// In capitals.
    Keyword(&'static str),
    /// Wider than a property, since the least one is written as a minus and one too many.
    Int(i128),
    Float(f64),
    Str(String),
    Comparison(Comparison),
    Operator(Operator),
    Open,
    Close,
    Comma,
    End,
}

const KEYWORDS: [&str; 11] =
    ["AND", "OR", "NOT", "BETWEEN", "IN", "LIKE", "ESCAPE", "IS", "NULL", "TRUE", "FALSE"];

/// Longer spellings first. An error is a habit from another language, with its remedy.
const SYMBOLS: [(&str, Result<Token<'static>, &str>); 22] = [
    ("==", Err("write = rather than ==")),
    ("=>", Err("write >= rather than =>")),
    ("=<", Err("write <= rather than =<")),
    ("&&", Err("write AND rather than &&")),
    ("||", Err("write OR rather than ||")),
    ("<>", Ok(Token::Comparison(Comparison::NotEqual))),
    ("!=", Ok(Token::Comparison(Comparison::NotEqual))),
    ("<=", Ok(Token::Comparison(Comparison::LessOrEqual))),
    (">=", Ok(Token::Comparison(Comparison::GreaterOrEqual))),
    ("--", Err("a filter has no comments: for two minus signs, put a space between them")),
    ("<", Ok(Token::Comparison(Comparison::Less))),
    (">", Ok(Token::Comparison(Comparison::Greater))),
    ("=", Ok(Token::Comparison(Comparison::Equal))),
    ("+", Ok(Token::Operator(Operator::Add))),
    ("-", Ok(Token::Operator(Operator::Subtract))),
    ("*", Ok(Token::Operator(Operator::Multiply))),
    ("/", Ok(Token::Operator(Operator::Divide))),
    ("(", Ok(Token::Open)),
    (")", Ok(Token::Close)),
    (",", Ok(Token::Comma)),
    ("!", Err("write NOT rather than !")),
    ("\"", Err("put a string in single quotes, not double quotes")),
];

/// Each token with its offset. The last is `End`.
pub(super) fn tokens(text: &str) -> Result<Vec<(Token<'_>, usize)>, FilterError> {
    let (mut tokens, mut rest) = (Vec::new(), text.trim_start());
    while !rest.is_empty() {
        let offset = text.len() - rest.len();
        let (token, length) = token(rest).map_err(|cause| FilterError::at(text, offset, cause))?;
        tokens.push((token, offset));
        rest = rest[length..].trim_start();
    }
    tokens.push((Token::End, text.len()));
    Ok(tokens)
}

/// The token that starts `text`, and its length.
fn token(text: &str) -> Result<(Token<'_>, usize), String> {
    let mut characters = text.chars();
    match (characters.next().unwrap_or_default(), characters.next()) {
        ('\'', _) => string(text),
        ('0'..='9', _) | ('.', Some('0'..='9')) => number(text),
        (first, _) if first.is_alphabetic() || first == '_' || first == '$' => {
            let name = &text[..text.find(|c| !is_in_name(c)).unwrap_or(text.len())];
            let keyword = KEYWORDS.into_iter().find(|keyword| keyword.eq_ignore_ascii_case(name));
            Ok((keyword.map_or(Token::Name(name), Token::Keyword), name.len()))
        }
        (first, _) => match SYMBOLS.iter().find(|(spelling, _)| text.starts_with(spelling)) {
            Some((spelling, token)) => Ok((token.clone()?, spelling.len())),
            None if "‘’“”`".contains(first) => {
                Err("put a string in plain single quotes".into())
            }
            None => Err(format!("{first:?} has no meaning in a filter")),
        },
    }
}

fn is_in_name(character: char) -> bool {
    character.is_alphanumeric() || matches!(character, '_' | '$' | '.')
}

fn string(text: &str) -> Result<(Token<'_>, usize), String> {
    let (mut value, mut rest) = (String::new(), &text[1..]);
    loop {
        let unclosed = "this string has no closing quote; a quote inside a string is written ''";
        let (part, after) = rest.split_once('\'').ok_or(unclosed)?;
        value.push_str(part);
        let Some(more) = after.strip_prefix('\'') else {
            return Ok((Token::Str(value), text.len() - after.len()));
        };
        value.push('\'');
        rest = more;
    }
}

/// A number as Java writes it.
fn number(text: &str) -> Result<(Token<'_>, usize), String> {
    let hexadecimal = text.starts_with("0x") || text.starts_with("0X");
    let is_exponent_sign =
        |at: usize, c| !hexadecimal && matches!(c, '+' | '-') && text[..at].ends_with(['e', 'E']);
    let end = text.char_indices().find(|&(at, c)| !is_in_name(c) && !is_exponent_sign(at, c));
    let word = &text[..end.map_or(text.len(), |(at, _)| at)];
    let whole = word.strip_suffix(['l', 'L']).unwrap_or(word);
    let int = |digits, radix| {
        u64::from_str_radix(digits, radix).ok().map(|value| Token::Int(value.into()))
    };
    let token = if hexadecimal {
        int(&whole[2..], 16)
    } else if !whole.bytes().all(|byte| byte.is_ascii_digit()) {
        let value = match word.strip_suffix(['f', 'F']) {
            Some(single) => single.parse::<f32>().map(f64::from),
            None => word.strip_suffix(['d', 'D']).unwrap_or(word).parse(),
        };
        value.ok().filter(|value| value.is_finite()).map(Token::Float)
    } else if whole.starts_with('0') {
        Some(int(whole, 8).ok_or("a leading 0 makes a number octal: leave it out")?)
    } else {
        int(whole, 10)
    };
    Ok((token.ok_or("this is not a number, or is too large for one")?, word.len()))
}
