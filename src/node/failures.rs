//! Going on with a round past one account's or task's trouble, and reporting it all at the end.

use crate::error::{Error, Result};

/// Any more in one round are only counted.
const MAX_LISTED: usize = 50;

#[derive(Default)]
pub(super) struct Failures {
    listed: Vec<String>,
    unlisted: usize,
}

impl Failures {
    /// Passes on only an outage of the store, which the rest of the round would meet too.
    pub fn note(&mut self, outcome: Result<()>, whose: impl FnOnce() -> String) -> Result<()> {
        match outcome {
            Ok(()) => {}
            Err(Error::Store(outage)) if outage.as_database_error().is_none() => return Err(outage.into()),
            Err(_) if self.listed.len() == MAX_LISTED => self.unlisted += 1,
            Err(error) => self.listed.push(format!("{}: {error}", whose())),
        }
        Ok(())
    }

    pub fn into_result(mut self) -> Result<()> {
        if self.unlisted > 0 {
            self.listed.push(format!("and {} more", self.unlisted));
        }
        if self.listed.is_empty() { Ok(()) } else { Err(anyhow::anyhow!(self.listed.join("; ")).into()) }
    }
}
