//! When to take snapshots, which are kept and metered, and previews, which are neither.

use std::path::PathBuf;

use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;

use super::Internal;
use crate::media::frame::Frame;
use crate::media::output::snapshot;
use crate::media::{Context, Fault, Report, spawn};
use crate::stream::Snapshots;

pub struct Pictures {
    dir: PathBuf,
    internal: mpsc::UnboundedSender<Internal>,
    due_ms: Option<i64>,
    snapshot: Option<AbortOnDropHandle<()>>,
    preview: Option<AbortOnDropHandle<Result<(), Fault>>>,
    unreported: u32,
    fault: Option<Fault>,
}

impl Pictures {
    pub fn new(task: &str, context: &Context, internal: mpsc::UnboundedSender<Internal>) -> Self {
        let dir = context.engine.settings.files_dir.join("snapshots").join(task);
        Self { dir, internal, due_ms: None, snapshot: None, preview: None, unreported: 0, fault: None }
    }

    /// Takes the first keyframe of each interval.
    pub fn offer(&mut self, keyframe: &Frame, wanted: Option<&Snapshots>) {
        let Some(interval_ms) = wanted.map(|wanted| i64::from(wanted.interval_seconds) * 1000) else {
            return self.fault = None;
        };
        let due_ms = self.due_ms.unwrap_or(keyframe.dts_ms).min(keyframe.dts_ms + interval_ms);
        if keyframe.dts_ms < due_ms || self.snapshot.as_ref().is_some_and(|running| !running.is_finished()) {
            return;
        }
        self.due_ms = Some(due_ms + ((keyframe.dts_ms - due_ms) / interval_ms + 1) * interval_ms);
        let save =
            snapshot::save(keyframe.clone(), self.dir.join(format!("{}.jpg", chrono::Utc::now().timestamp_millis())));
        let internal = self.internal.clone();
        self.snapshot = Some(spawn(async move { _ = internal.send(Internal::Snapshot(save.await)) }));
    }

    pub fn preview(&mut self, keyframe: Option<&Frame>) {
        if let Some(keyframe) = keyframe.filter(|_| self.preview.as_ref().is_none_or(|running| running.is_finished())) {
            self.preview = Some(spawn(snapshot::save(keyframe.clone(), self.dir.join("preview.jpg"))));
        }
    }

    pub fn note(&mut self, outcome: Result<(), Fault>) {
        self.unreported += u32::from(outcome.is_ok());
        self.fault = outcome.err();
    }

    pub fn report(&mut self, report: &mut Report) {
        report.snapshots = std::mem::take(&mut self.unreported);
        report.status.warnings.extend(self.fault.iter().map(|fault| format!("snapshots are failing: {fault}")));
    }
}
