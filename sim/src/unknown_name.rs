//! The error for a name that is not one of a fixed set, such as a misspelt fault.

use std::fmt;

/// A name that is not one of the valid ones.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("unknown {what} {name:?}; the valid ones are {valid}")]
pub struct UnknownName {
    what: &'static str,
    name: String,
    valid: String,
}

impl UnknownName {
    /// The item of `all` that prints as `name`, ignoring case and surrounding spaces. `what` says
    /// what kind of thing the items are, for the error.
    pub(crate) fn find<T: fmt::Display>(
        what: &'static str,
        name: &str,
        all: impl IntoIterator<Item = T>,
    ) -> Result<T, Self> {
        let mut valid = Vec::new();
        for item in all {
            let text = item.to_string();
            if text.eq_ignore_ascii_case(name.trim()) {
                return Ok(item);
            }
            valid.push(text);
        }
        Err(Self { what, name: name.to_owned(), valid: valid.join(", ") })
    }
}
