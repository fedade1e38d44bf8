//! Looking at a task's items and pictures as it is saved.
//!
//! A file may arrive after its task is made, so a missing one is a warning. Only an edit that would take a task or a
//! target off air is refused.

use super::App;
use crate::error::Result;
use crate::input::Invalid;
use crate::media::flaws::{Flaw, Needed, Role, needed_by};
use crate::node::accounts::access_of;
use crate::store::tasks::StoredTask;
use crate::task::lifecycle::State;
use crate::task::{Source, TaskSpec};

const MAX_WARNINGS: usize = 20;

impl App {
    /// A task that starts now asks its servers itself.
    pub(super) async fn warnings_for_new(&self, account: &str, spec: &TaskSpec) -> Result<Vec<String>> {
        // One that is refused has no warnings. Until it is resolved, it may name files that are not the account's.
        let Ok(spec) = &self.node.tasks().resolved(account, spec.clone()).await else { return Ok(Vec::new()) };
        let starts_later = spec.window().start > self.node.clock.now();
        let mut needed = needs_of(spec);
        needed.retain(|needed| starts_later || !needed.address.is_url());
        Ok(warnings_of(&self.flaws(account, spec, needed).await?))
    }

    /// About the cue at this place, whose files the task itself looks at only just before its turn.
    pub(super) async fn warnings_for_cue(&self, account: &str, spec: &TaskSpec, at: usize) -> Result<Vec<String>> {
        let mut needed = needs_of(spec);
        needed.retain(|needed| needed.field.starts_with(&format!("cues[{at}].")));
        Ok(warnings_of(&self.flaws(account, spec, needed).await?))
    }

    /// The warnings for a task that is not active. One that is finds its own.
    pub(super) async fn check_edit(
        &self,
        task: &StoredTask,
        old: &TaskSpec,
        new: &TaskSpec,
    ) -> Result<Option<Vec<String>>> {
        let (before, mut needed) = (needs_of(old), needs_of(new));
        if !task.phase.state.is_active() {
            return Ok(Some(warnings_of(&self.flaws(&task.account, new, needed).await?)));
        }
        let is_main_item = |needed: &Needed| matches!(needed.role, Role::Item { is_of_main: true, .. });
        let is_new = |needed: &Needed| {
            before.iter().all(|known| (&known.address, &known.role) != (&needed.address, &needed.role))
        };
        let item_count = if let Source::Playlist(list) = &new.source { list.items.len() } else { 0 };
        // A list that keeps an item that was there has no less to play than it had.
        let replaces_list = needed.iter().filter(|needed| is_main_item(needed)).all(is_new);
        needed.retain(|needed| {
            if is_main_item(needed) { replaces_list } else { needed.role == Role::Picture && is_new(needed) }
        });
        let flaws = self.flaws(&task.account, new, needed).await?;
        let (items, pictures): (Vec<_>, Vec<_>) =
            flaws.iter().filter(|flaw| !flaw.is_slight).partition(|flaw| is_main_item(&flaw.needed));
        match (pictures.first(), items.first()) {
            (Some(flaw), _) => Err(Invalid::new(&flaw.needed.field, &flaw.text).into()),
            (_, Some(flaw)) if items.len() == item_count => {
                Err(Invalid::new("source.items", format!("none can be played: {}", flaw.warning())).into())
            }
            _ => Ok(None),
        }
    }

    /// Takes back the warnings of a waiting task about files that have arrived since it was saved.
    pub(super) async fn without_mended(&self, mut task: StoredTask) -> Result<StoredTask> {
        if task.phase.state != State::Scheduled || task.status.warnings.is_empty() {
            return Ok(task);
        }
        let Ok(spec) = self.node.tasks().spec_of(&task) else { return Ok(task) };
        let is_about = |warning: &String, needed: &Needed| warning.starts_with(&format!("{}: ", needed.subject));
        let mut mended = needs_of(&spec);
        mended.retain(|needed| {
            !needed.address.is_url() && task.status.warnings.iter().any(|warning| is_about(warning, needed))
        });
        let flaws = self.flaws(&task.account, &spec, mended.clone()).await?;
        mended.retain(|needed| flaws.iter().all(|flaw| flaw.needed.field != needed.field));
        task.status.warnings.retain(|warning| !mended.iter().any(|needed| is_about(warning, needed)));
        Ok(task)
    }

    /// None for a spec that is refused anyway, so that nothing is fetched on its behalf.
    async fn flaws(&self, account: &str, spec: &TaskSpec, needed: Vec<Needed>) -> Result<Vec<Flaw>> {
        let Some(engine) = self.engine.as_ref().filter(|_| !needed.is_empty()) else { return Ok(Vec::new()) };
        let account = self.node.accounts().get(account).await.map_err(crate::node::tasks::unknown_account)?;
        if self.node.tasks().check_spec(spec, &account).is_err() {
            return Ok(Vec::new());
        }
        let (mut flaws, scrubber) =
            (engine.find_flaws(needed, access_of(&self.node.config, &account)).await, spec.scrubber());
        flaws.iter_mut().for_each(|flaw| flaw.text = scrubber.scrub(&flaw.text));
        Ok(flaws)
    }
}

fn needs_of(spec: &TaskSpec) -> Vec<Needed> {
    needed_by(&spec.job(), spec.cues.iter().map(|cue| (cue.id.as_str(), &cue.source)))
}

fn warnings_of(flaws: &[Flaw]) -> Vec<String> {
    let more =
        flaws.len().checked_sub(MAX_WARNINGS + 1).map(|_| "more files have flaws; a probe lists them".to_owned());
    flaws.iter().take(MAX_WARNINGS).map(Flaw::warning).chain(more).collect()
}
