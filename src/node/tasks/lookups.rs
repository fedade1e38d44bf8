//! Finding the files that a playlist's folders and recordings stand for, and keeping its task in step with them.
//!
//! They are stored in the spec, so a change reaches a playlist as any edit does.

use std::time::Duration;

use super::Tasks;
use crate::error::{Error, Result};
use crate::input::Invalid;
use crate::node::accounts::access_of;
use crate::node::failures::Failures;
use crate::node::files::{FileKind, files_of};
use crate::node::library::listing::files_in;
use crate::store::Connection;
use crate::stream::entry::{Item, RECORDINGS};
use crate::task::{Address, Source, TaskSpec};

/// How far back to look for a run that recorded anything.
const RUNS_SEARCHED: u32 = 10;
/// The store may be locked meanwhile.
const LISTING_DEADLINE: Duration = Duration::from_secs(3);

impl Tasks<'_> {
    /// Replaces whatever files the spec had for them.
    pub(super) async fn look_up(&self, db: &mut Connection, account: &str, spec: &mut TaskSpec) -> Result<()> {
        let mut found = Vec::new();
        for (field, source) in Vec::from_iter(spec.sources()) {
            found.extend(self.files_for(db, account, &field, source).await?);
        }
        let mut found = found.into_iter();
        spec.edit_playlists(|list| {
            let mut files = found.next().unwrap_or_default();
            list.fill(|at| std::mem::take(&mut files[at]));
        });
        Ok(())
    }

    /// For a source that is not being stored.
    pub(crate) async fn looked_up(&self, account: &str, mut source: Source) -> Result<Source> {
        let found = self.files_for(&mut self.store.connect().await?, account, "source", &source).await?;
        if let (Source::Playlist(list), Some(mut files)) = (&mut source, found) {
            list.fill(|at| std::mem::take(&mut files[at]));
        }
        Ok(source)
    }

    /// For each entry, if the source is a playlist.
    async fn files_for(
        &self,
        db: &mut Connection,
        account: &str,
        field: &str,
        source: &Source,
    ) -> Result<Option<Vec<Vec<Address>>>> {
        let Some(list) = source.playlist() else { return Ok(None) };
        let mut files = vec![Vec::new(); list.entries.len()];
        for (at, item) in Vec::from_iter(list.lookups()) {
            files[at] = self.files_of_item(db, account, item).await.map_err(|error| match error {
                Error::Invalid(invalid) => invalid.within(format!("{field}.items[{at}]")).into(),
                other => other,
            })?;
        }
        Ok(Some(files))
    }

    async fn files_of_item(&self, db: &mut Connection, account: &str, item: &Item) -> Result<Vec<Address>> {
        let recording = |task: &str, name: &str| Address::new(&format!("{RECORDINGS}{task}/{name}"));
        if let Some(folder) = &item.folder {
            let (access, folder) =
                (access_of(self.config, &db.account(account).await?), folder.trim().trim_matches('/'));
            let prefix = if folder == "." { String::new() } else { format!("{}/", folder.trim_start_matches("./")) };
            let files = files_in(db, (account, &access), &prefix).await?;
            return Ok(files.iter().map(|file| Address::new(&file.path)).collect());
        }
        if let Some((task, name)) = item.recorded() {
            let own = db.task(task).await?.filter(|task| task.account == account);
            own.ok_or_else(|| Invalid::new("recording", format!("account {account:?} has no task {task:?}")))?;
            return Ok(vec![recording(task, name)]);
        }
        let schedule = item.latest_recording.as_deref().unwrap_or_default();
        for run in db.ended_runs(schedule, account, RUNS_SEARCHED).await? {
            let listed =
                tokio::time::timeout(LISTING_DEADLINE, files_of(self.config, self.bucket, FileKind::Recordings, &run))
                    .await;
            let files =
                listed.map_err(|_| anyhow::anyhow!("the recordings of {run} could not be listed in time"))??;
            for extension in [".mp4", ".flv"] {
                let own = Vec::from_iter(
                    files.iter().filter(|file| file.name.ends_with(extension)).map(|file| recording(&run, &file.name)),
                );
                if !own.is_empty() {
                    return Ok(own);
                }
            }
        }
        Ok(Vec::new())
    }

    /// One round. A task that another node runs follows that node's view of the files.
    pub(crate) async fn follow_lookups(&self) -> Result<()> {
        let (tasks, mut failures) = (self.store.connect().await?.tasks_with_lookups().await?, Failures::default());
        for task in tasks.iter().filter(|task| task.node.as_ref().is_none_or(|node| *node == self.config.node_id())) {
            let Ok(spec) = self.whole_spec(task) else { continue };
            let follow = async {
                if self.resolved(&task.account, spec.clone()).await? == spec {
                    return Ok(());
                }
                let mut db = self.store.begin().await?;
                db.lock_admission().await?;
                if let Some(task) = db.task(&task.id).await? {
                    self.resolve_again(&mut db, task).await?;
                }
                db.commit().await.map(|()| self.changes.notify())
            };
            failures.note(follow.await, || format!("task {}", task.id))?;
        }
        failures.into_result()
    }
}
