//! Why a request is refused, before a vendor's translator gives that a code.

use super::Vendor;
use crate::api::Problem;
use crate::error::Error;
use crate::input::Invalid;
use crate::node::tasks::TOO_MANY_TASKS;

pub type Outcome<T = ()> = Result<T, Refusal>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cause {
    Unsigned,
    UnknownKey,
    WrongSignature,
    Expired,
    Replayed,
    Version,
    Action,
    Missing,
    Unknown,
    Unsupported,
    Invalid,
    NoTask,
    Stopped,
    Conflict,
    TooMany,
    Forbidden,
    Funds,
    TooLarge,
    Unavailable,
    Internal,
}

#[derive(Debug)]
pub struct Refusal {
    pub cause: Cause,
    /// Empty unless one field is to blame.
    pub field: String,
    problem: String,
}

impl Refusal {
    pub fn new(cause: Cause, problem: impl Into<String>) -> Self {
        Self::of_field(cause, "", problem)
    }

    pub fn of_field(cause: Cause, field: &str, problem: impl Into<String>) -> Self {
        Self { cause, field: field.to_owned(), problem: problem.into() }
    }

    pub fn message(&self) -> String {
        Invalid::new(&self.field, &self.problem).to_string()
    }

    pub(super) fn in_words_of(self, vendor: &Vendor) -> Self {
        let name = vendor.field_names.iter().find(|(path, _)| self.field.starts_with(path));
        Self { field: name.map_or(self.field, |(_, name)| (*name).to_owned()), ..self }
    }
}

impl From<Problem> for Refusal {
    fn from(Problem { status, detail, field, .. }: Problem) -> Self {
        let cause = match status {
            400 | 422 => Cause::Invalid,
            402 => Cause::Funds,
            403 if detail.contains(TOO_MANY_TASKS) => Cause::TooMany,
            403 => Cause::Forbidden,
            404 => Cause::NoTask,
            409 | 412 => Cause::Conflict,
            413 => Cause::TooLarge,
            503 => Cause::Unavailable,
            _ => Cause::Internal,
        };
        let field = field.unwrap_or_default();
        Self::of_field(cause, &field, detail.strip_prefix(&format!("{field}: ")).unwrap_or(&detail))
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Problem::from(error).into()
    }
}

impl From<Invalid> for Refusal {
    fn from(invalid: Invalid) -> Self {
        Problem::from(invalid).into()
    }
}
