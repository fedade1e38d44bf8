//! Opening a task's stored spec, which may be damaged or written by a newer release.

use serde_json::Value;

use super::Tasks;
use crate::error::{Error, Result};
use crate::input::{Invalid, from_json};
use crate::store::hold::HELD;
use crate::store::tasks::StoredTask;
use crate::store::tolerant::readable_part;
use crate::task::TaskSpec;

/// Why this node cannot run a task.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Obstacle {
    /// No node can, so the task fails.
    #[error("{0}")]
    Damage(String),
    /// Another node can, or this one once something has been mended, so the task waits.
    #[error("{0}")]
    Unsupported(String),
    /// The task waits until the hold is lifted.
    #[error("{HELD}")]
    Held,
}

impl Obstacle {
    fn newer_spec(invalid: Invalid) -> Self {
        Self::Unsupported(format!("its spec needs a newer release, for {}", invalid.field))
    }

    fn refusal(self, task: &StoredTask) -> Error {
        Error::Conflict(format!("task {:?} cannot be changed on this node: {self}", task.id))
    }
}

impl Tasks<'_> {
    /// The whole spec. One that this release knows only in part is refused, since storing it again would lose the rest.
    pub fn spec_of(&self, task: &StoredTask) -> Result<TaskSpec> {
        self.whole_spec(task).map_err(|obstacle| obstacle.refusal(task))
    }

    pub(crate) fn whole_spec(&self, task: &StoredTask) -> Result<TaskSpec, Obstacle> {
        from_json(self.open_spec(task)?).map_err(Obstacle::newer_spec)
    }

    /// As much of the spec as this release knows.
    pub(crate) fn known_spec(&self, task: &StoredTask) -> Result<TaskSpec> {
        let known = self.open_spec(task).and_then(|spec| readable_part(spec).map_err(Obstacle::newer_spec));
        known.map_err(|obstacle| obstacle.refusal(task))
    }

    /// The spec, if this release would also have accepted it. A newer one may allow more, such as another protocol.
    pub(in crate::node) fn runnable_spec(&self, task: &StoredTask) -> Result<TaskSpec, Obstacle> {
        TaskSpec::read(self.open_spec(task)?).map_err(Obstacle::newer_spec)?;
        self.whole_spec(task)
    }

    pub(in crate::node) fn open_spec(&self, task: &StoredTask) -> Result<Value, Obstacle> {
        let damaged = |_| Obstacle::Damage("the task's stored spec cannot be decrypted".to_owned());
        self.vault.open(&task.id, &task.sealed_spec).map_err(damaged)
    }
}
