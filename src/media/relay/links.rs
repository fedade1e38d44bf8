//! A relay's open connections to its outputs, each a task of its own.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tokio::time::Instant;
use tokio_util::sync::{CancellationToken, DropGuard};
use tokio_util::task::TaskTracker;
use tracing::Instrument;

use super::driver::Inputs;
use super::machine::{Destination, Input, LinkId, LinkNews, LinkReading};
use super::{Event, Notice};
use crate::media::context::Context;
use crate::media::fault::Part;
use crate::media::hub::{Hub, Queue};
use crate::media::output::{Link, Progress};
use crate::media::playback::Show;
use crate::media::unreported::{Unreported, Watched};
use crate::media::work::guarded;
use crate::media::{protocols, recording};
use crate::stream::recording_stem;

pub struct Links {
    open: Vec<OpenLink>,
    /// Each output's last task. The next waits for it, since a server refuses a key that is still publishing.
    last_tasks: BTreeMap<Part, JoinHandle<()>>,
    task: String,
    unreported: Unreported,
    recordings_dir: PathBuf,
    tracker: TaskTracker,
    inputs: Inputs,
    /// A recorder finishes its last file after the relay has gone, so it tells the task's owner itself.
    events: mpsc::UnboundedSender<Event>,
}

struct OpenLink {
    id: LinkId,
    hub: Hub,
    queue: Arc<Queue>,
    progress: Arc<Progress>,
    _watched: Option<Arc<Watched>>,
    _stop: DropGuard,
}

impl Drop for OpenLink {
    fn drop(&mut self) {
        self.queue.close();
    }
}

impl Links {
    pub fn new(
        task: String,
        unreported: Unreported,
        recordings_dir: PathBuf,
        tracker: TaskTracker,
        inputs: Inputs,
        events: mpsc::UnboundedSender<Event>,
    ) -> Self {
        Self {
            open: Vec::new(),
            last_tasks: BTreeMap::new(),
            task,
            unreported,
            recordings_dir,
            tracker,
            inputs,
            events,
        }
    }

    pub fn open(
        &mut self,
        id: LinkId,
        destination: Destination,
        (hub, audio): (Hub, u8),
        show: Option<Arc<Show>>,
        context: &Context,
    ) {
        let inputs = self.inputs.clone();
        let progress = Arc::new(Progress::new(move || _ = inputs.send(Input::Link(id, LinkNews::Live))));
        let link =
            Link { stream: hub.subscribe_to_audio(audio), progress: progress.clone(), stop: CancellationToken::new() };
        let (queue, stop) = (link.stream.queue.clone(), link.stop.clone().drop_guard());
        let watched =
            destination.target().map(|target| self.unreported.watch(&self.task, &target.name, progress.clone()));
        self.open.push(OpenLink { id, hub, queue, progress, _watched: watched, _stop: stop });

        self.last_tasks.retain(|_, task| !task.is_finished());
        let part = destination.part();
        let (earlier, inputs, context) = (self.last_tasks.remove(&part), self.inputs.clone(), context.clone());
        let (dir, events) = (self.recordings_dir.clone(), destination.is_recording().then(|| self.events.clone()));
        let task = self.task.clone();
        let run = async move {
            if let Some(earlier) = earlier {
                let _ = earlier.await;
            }
            let finished =
                |file| _ = events.as_ref().map(|events| events.send(Event::Notice(Notice::RecordingFinished { file })));
            let outcome = match destination {
                Destination::Target(target) => guarded(protocols::write(&target, &link, &context)).await,
                Destination::Recording { format, segment_seconds, timezone } => {
                    let segment_ms = i64::from(segment_seconds) * 1000;
                    let stem = |start_ms| recording_stem(&task, timezone, start_ms);
                    guarded(Box::pin(recording::write(format, segment_ms, (&dir, stem), &link, finished))).await
                }
                Destination::Playback { variant, .. } => {
                    match show.and_then(|show| Some((show.variant(&variant)?, show))) {
                        Some((variant, show)) => guarded(Box::pin(variant.write(&link, &show))).await,
                        // An edit has removed it meanwhile.
                        None => Ok(()),
                    }
                }
            };
            let _ = inputs.send(Input::Link(id, LinkNews::Ended(outcome)));
        };
        let task = self.tracker.spawn(run.instrument(tracing::error_span!("output", output = %part)));
        self.last_tasks.insert(part, task);
    }

    pub fn hand_over(&mut self, id: LinkId, hub: Hub) {
        if let Some(link) = self.open.iter_mut().find(|link| link.id == id) {
            link.hub.hand_over(&link.queue, &hub);
            link.hub = hub;
        }
    }

    pub fn end_opening(&self, id: LinkId) {
        self.open.iter().filter(|link| link.id == id).for_each(|link| link.progress.end_opening());
    }

    pub fn end_at_keyframe(&self, id: LinkId) {
        self.open.iter().filter(|link| link.id == id).for_each(|link| link.queue.close_at_keyframe());
    }

    pub fn close(&mut self, id: LinkId) {
        self.open.retain(|link| link.id != id);
    }

    pub fn read(&self, ms: impl Fn(Instant) -> i64) -> Vec<LinkReading> {
        let read = |link: &OpenLink| LinkReading {
            link: link.id,
            bytes: link.progress.take_bytes(),
            dropped_frames: link.queue.take_dropped(),
            last_delivery_ms: link.progress.last_delivery().map(&ms),
        };
        self.open.iter().map(read).collect()
    }
}
