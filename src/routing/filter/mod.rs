//! JMS message selectors over a message's properties. `docs/filters.md` defines the language.

mod eval;
mod expr;
mod lexer;
mod like;
mod parser;
#[cfg(test)]
mod tests;
mod usage;

pub(crate) use eval::Facts;
pub(super) use eval::float;
pub(super) use expr::{Comparison, Expr};
use lexer::FilterError;

/// Room for an OR of several thousand terms.
const FILTER_BYTES_MAX: usize = 128 * 1024;

#[derive(Debug)]
pub(crate) struct Filter {
    text: Box<str>,
    pub(super) root: Expr,
}

impl Filter {
    /// `None` for a text with nothing in it, which selects everything.
    pub(crate) fn parse(text: &str) -> Result<Option<Filter>, FilterError> {
        if text.len() > FILTER_BYTES_MAX {
            return Err(FilterError::at(
                text,
                0,
                format!("it is longer than {FILTER_BYTES_MAX} bytes"),
            ));
        }
        if text.trim().is_empty() {
            return Ok(None);
        }
        Ok(Some(Filter { root: parser::parse(text)?, text: text.trim().into() }))
    }

    pub(crate) fn text(&self) -> &str {
        &self.text
    }

    /// Only a result of true matches. False and unknown do not.
    #[inline]
    pub(crate) fn matches(&self, facts: &Facts<'_>) -> bool {
        self.root.truth(facts) == Some(true)
    }
}
