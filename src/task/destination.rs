//! An address and key that are entered once, for many tasks and schedules.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use utoipa::ToSchema;

use super::patch::patched_target;
use super::{Address, Target, TaskSpec};
use crate::input::{Checked, check_text, from_json, require};
use crate::secret::{Secret, reveal};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Destination {
    /// For people.
    pub name: Option<String>,
    pub url: Address,
    pub key: Option<Secret>,
    /// For SRT.
    pub passphrase: Option<Secret>,
}

impl Destination {
    /// Reads, completes and checks it as a target would be.
    pub fn read(json: Value) -> Checked<Self> {
        let given: Self = from_json(json)?;
        check_text("name", given.name.as_deref().unwrap_or_default(), 200)?;
        let mut target: Target = from_json(reveal(&given.unnamed()))?;
        target.normalize();
        target.check()?;
        Ok(Self { name: given.name, url: target.url, key: target.key, passphrase: target.passphrase })
    }

    /// After a JSON Merge Patch, in which masked secrets keep their values.
    pub fn patched(&self, mut patch: Value) -> Checked<Self> {
        let Some(fields) = patch.as_object_mut() else { return Self::read(patch) };
        let target = self.unnamed();
        let name = fields.insert("name".to_owned(), json!(target.name)).unwrap_or(json!(self.name));
        let mut result = patched_target(&json!({"targets": [reveal(&target)]}), &json!({"targets": [target]}), patch)?;
        result["name"] = name;
        Self::read(result)
    }

    /// With a name that suits a target.
    fn unnamed(&self) -> Self {
        Self { name: Some("target".to_owned()), ..self.clone() }
    }

    /// Gives a target that names it its address.
    pub fn fill_in(&self, target: &mut Target) -> Checked {
        if target.unresolved().is_none() {
            let advice = "comes from the destination; change that, or set destination to null";
            require(target.url == self.url, "url", advice)?;
            require((&target.key, &target.passphrase) == (&self.key, &self.passphrase), "key", advice)?;
        }
        (target.url, target.key, target.passphrase) = (self.url.clone(), self.key.clone(), self.passphrase.clone());
        Ok(())
    }
}

impl TaskSpec {
    pub(crate) fn uses_destination(&self, id: &str) -> bool {
        self.targets.iter().any(|target| target.saved.as_deref() == Some(id))
    }

    /// So that its saved destinations give their addresses afresh, and its folders their files.
    pub(crate) fn unresolved(mut self) -> Self {
        self.edit_playlists(|list| list.fill(|_| Vec::new()));
        for target in self.targets.iter_mut().filter(|target| target.saved.is_some()) {
            (target.url, target.key, target.passphrase) = (Address::new(""), None, None);
        }
        self
    }
}
