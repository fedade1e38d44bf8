//! When to take snapshots, which are kept and counted, and previews, which are neither.

use std::path::PathBuf;

use tokio_util::task::AbortOnDropHandle;

use super::driver::Inputs;
use super::machine::Input;
use crate::media::fault::Fault;
use crate::media::frames::Frame;
use crate::media::recording::snapshot;
use crate::media::stills::Stills;
use crate::media::work::spawn;
use crate::stream::Snapshots;

pub struct Pictures {
    dir: PathBuf,
    stills: Stills,
    inputs: Inputs,
    due_ms: Option<i64>,
    snapshot: Option<AbortOnDropHandle<()>>,
    preview: Option<AbortOnDropHandle<Result<(), Fault>>>,
    /// One was asked for while there was no keyframe, as between two items.
    pub owes_preview: bool,
}

impl Pictures {
    pub fn new(dir: PathBuf, stills: Stills, inputs: Inputs) -> Self {
        Self { dir, stills, inputs, due_ms: None, snapshot: None, preview: None, owes_preview: false }
    }

    /// Takes the first keyframe of each interval.
    pub fn offer(&mut self, keyframe: &Frame, wanted: &Snapshots) {
        let interval_ms = i64::from(wanted.interval_seconds) * 1000;
        let due_ms = self.due_ms.unwrap_or(keyframe.dts_ms).min(keyframe.dts_ms + interval_ms);
        if keyframe.dts_ms < due_ms || is_running(&self.snapshot) {
            return;
        }
        self.due_ms = Some(due_ms + ((keyframe.dts_ms - due_ms) / interval_ms + 1) * interval_ms);
        let path = self.dir.join(format!("{}.jpg", chrono::Utc::now().timestamp_millis()));
        let (save, inputs) = (snapshot::save(keyframe.clone(), path, self.stills.clone()), self.inputs.clone());
        self.snapshot = Some(spawn(async move { _ = inputs.send(Input::Snapshot(save.await)) }));
    }

    pub fn preview(&mut self, keyframe: Option<Frame>) {
        self.owes_preview = keyframe.is_none();
        if let Some(keyframe) = keyframe
            && !is_running(&self.preview)
        {
            self.preview = Some(spawn(snapshot::save(keyframe, self.dir.join("preview.jpg"), self.stills.clone())));
        }
    }
}

fn is_running<T>(task: &Option<AbortOnDropHandle<T>>) -> bool {
    task.as_ref().is_some_and(|task| !task.is_finished())
}
