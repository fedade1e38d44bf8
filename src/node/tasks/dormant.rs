//! What saving a task changes in its status while it has no owner: its warnings, and its place in an edited playlist.

use super::Tasks;
use crate::error::Result;
use crate::store::Transaction;
use crate::store::events::{EventData, NewEvent};
use crate::store::tasks::StoredTask;
use crate::stream::status::Position;
use crate::stream::{Playlist, Source};

impl Tasks<'_> {
    /// `warnings` take the place of those that it had. An owner finds out for itself.
    pub(super) async fn note_dormant(
        &self,
        db: &mut Transaction,
        task: &mut StoredTask,
        position: Option<Position>,
        warnings: Option<Vec<String>>,
    ) -> Result<()> {
        let old = task.status.clone();
        (task.status.position, task.status.warnings) = (position, warnings.unwrap_or(old.warnings.clone()));
        if task.status == old || !db.save_dormant_status(task).await? {
            return Ok(());
        }
        let new = task.status.warnings.iter().filter(|warning| !old.warnings.contains(warning));
        let event = |warning: &String| {
            let data = EventData::TaskWarning { warning: warning.clone() };
            NewEvent::of_task(self.clock.now(), &task.account, &task.id, data)
        };
        db.add_events(&new.map(event).collect::<Vec<_>>()).await
    }
}

pub(super) fn position_after_edit(position: Option<Position>, old: &Source, new: &Source) -> Option<Position> {
    Some(playlist_of(new)?.place_of(position?, playlist_of(old)?).position())
}

fn playlist_of(source: &Source) -> Option<&Playlist> {
    source.levels().find_map(Source::playlist)
}
