//! What a task that was made through another service's API keeps of that.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use utoipa::ToSchema;

use super::{Address, Scheme};
use crate::input::{Checked, check_id, check_text, require};
use crate::time::Timestamp;

const MAX_NOTES_BYTES: usize = 4096;

/// Set on a task that a cloud vendor's API has made. Only that API lists it, beside this one.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Origin {
    pub api: String,
    /// The caller's own name for the task.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub alias: Option<String>,
    /// Is told of the task's events, in that API's form.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub callback_url: Option<Address>,
    /// The last edit through that API.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub updated_at: Option<Timestamp>,
    /// That API's fields that have no place in a task, by their own names.
    #[serde(default)]
    #[schema(value_type = Object)]
    pub notes: Map<String, Value>,
}

impl Origin {
    pub(super) fn check(&self) -> Checked {
        check_id("api", &self.api)?;
        check_text("alias", self.alias.as_deref().unwrap_or_default(), 200)?;
        self.callback_url.iter().try_for_each(|url| url.check_url("callback_url", Scheme::WEB).map(drop))?;
        let size = Value::from(self.notes.clone()).to_string().len();
        require(size <= MAX_NOTES_BYTES, "notes", format!("must be at most {MAX_NOTES_BYTES} bytes"))
    }
}
