//! Somebody who has a link to join a mix from a browser.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::target::check_secret;
use crate::input::{Checked, check_id, check_text, in_range, require};
use crate::secret::Secret;
use crate::time::Timestamp;

pub const MAX_GUESTS: usize = 8;

/// A guest is admitted while the mix has an `ingest` input with its key.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Guest {
    pub id: String,
    pub name: String,
    /// The service makes it. The guest's link follows from it.
    pub key: Secret,
    /// Of the picture that the guest's page sends: 180 to 1080.
    #[serde(default = "Guest::usual_height")]
    pub height: u32,
    /// When the guest first asked to join.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub asked_at: Option<Timestamp>,
}

impl Guest {
    pub(crate) fn usual_height() -> u32 {
        360
    }

    /// What its page asks of the camera.
    pub(crate) fn size(&self) -> (u32, u32) {
        ((self.height * 16 / 9).next_multiple_of(2), self.height)
    }

    pub(crate) fn check(&self) -> Checked {
        check_id("id", &self.id)?;
        check_text("name", &self.name, 100)?;
        require(!self.name.trim().is_empty(), "name", "is required")?;
        check_secret("key", Some(&self.key))?;
        require(self.key.expose().len() >= 16, "key", "must be at least 16 characters")?;
        in_range("height", self.height, 180..=1080)
    }
}
