//! Exit codes, so that scripts can tell failures apart.

use crate::billing::plan::PlanError;
use crate::input::Invalid;
use crate::metering::import::ImportError;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Exit {
    Other = 1,
    BadInput = 2,
    NotFound = 3,
    Conflict = 4,
    Denied = 5,
    Unavailable = 6,
    TaskFailed = 7,
}

#[derive(Debug, thiserror::Error)]
#[error("{message}")]
struct Failure {
    exit: Exit,
    message: String,
}

/// Ends with every refusal, and the exit code of the first.
pub fn refuse_all(refusals: Vec<(Exit, String)>) -> anyhow::Result<()> {
    let (exits, messages): (Vec<_>, Vec<_>) = refusals.into_iter().unzip();
    exits.first().map_or(Ok(()), |exit| Err(exit.because(messages.join("\n"))))
}

impl Exit {
    pub fn because(self, message: impl ToString) -> anyhow::Error {
        Failure { exit: self, message: message.to_string() }.into()
    }

    pub fn of_status(status: u16) -> Self {
        match status {
            400 | 413 | 415 | 422 => Self::BadInput,
            404 => Self::NotFound,
            409 | 412 => Self::Conflict,
            401..=403 => Self::Denied,
            408 | 429 | 502..=504 => Self::Unavailable,
            _ => Self::Other,
        }
    }

    pub fn of(error: &anyhow::Error) -> Self {
        let is_bad_input = error.is::<Invalid>() || error.is::<ImportError>() || error.is::<PlanError>();
        let otherwise = if is_bad_input { Self::BadInput } else { Self::Other };
        error.downcast_ref::<Failure>().map_or(otherwise, |failure| failure.exit)
    }
}
