//! A pipeline with its own streaming threads. Its state changes may block, so they never run on an async worker.

use std::sync::Arc;

use gst::prelude::*;
use parking_lot::Mutex;
use tokio::sync::watch;

use super::{describe, quiet_bus};
use crate::media::fault::Fault;
use crate::media::work::blocking;

type Outcome = Option<Result<(), Fault>>;

pub struct Pipe {
    pub pipeline: gst::Pipeline,
    outcome: watch::Sender<Outcome>,
    /// Held during a state change, and set by the teardown, so that a late start cannot revive the pipeline.
    torn_down: Arc<Mutex<bool>>,
}

impl Pipe {
    pub fn new() -> Result<Self, Fault> {
        let pipe =
            Self { pipeline: gst::Pipeline::new(), outcome: watch::Sender::new(None), torn_down: Arc::default() };
        let end = pipe.ender();
        let bus = quiet_bus();
        pipe.pipeline.set_bus(Some(&bus));
        bus.set_sync_handler(move |_, message| {
            match message.view() {
                gst::MessageView::Error(error) => end(Err(Fault::new(describe(error)))),
                gst::MessageView::Eos(_) => end(Ok(())),
                _ => {}
            }
            gst::BusSyncReply::Drop
        });
        Ok(pipe)
    }

    /// Adds elements, each linked to the next.
    pub fn add_line(&self, elements: &[gst::Element]) -> Result<(), Fault> {
        self.pipeline.add_many(elements)?;
        Ok(gst::Element::link_many(elements)?)
    }

    /// Lets a callback end the stream. The first outcome stands.
    pub fn ender(&self) -> impl Fn(Result<(), Fault>) + Send + Sync + use<> {
        let outcome = self.outcome.clone();
        move |result| _ = outcome.send_if_modified(|first| first.is_none() && first.replace(result).is_none())
    }

    pub async fn set_state(&self, state: gst::State) -> Result<(), Fault> {
        let changed = blocking(self.change_to(state)).await;
        changed.map_err(|vague| self.outcome.borrow().clone().and_then(Result::err).unwrap_or(vague))
    }

    /// For a caller that reads the pipeline's sinks. It must not wait for the change, since a sink that is waiting for
    /// its reader holds that up. A failure ends the stream.
    pub fn begin_playing(&self) {
        let (change, end) = (self.change_to(gst::State::Playing), self.ender());
        tokio::task::spawn_blocking(move || change().unwrap_or_else(|fault| end(Err(fault))));
    }

    fn change_to(&self, state: gst::State) -> impl FnOnce() -> Result<(), Fault> + Send + use<> {
        let (pipeline, torn_down) = (self.pipeline.clone(), self.torn_down.clone());
        move || {
            let torn_down = torn_down.lock();
            if *torn_down { Ok(()) } else { pipeline.set_state(state).map(drop).map_err(Fault::new) }
        }
    }

    /// Waits for the end of the stream or the first error.
    pub async fn ended(&self) -> Result<(), Fault> {
        let mut outcome = self.outcome.subscribe();
        outcome.wait_for(Option::is_some).await.map_err(Fault::new)?.clone().unwrap_or(Ok(()))
    }

    /// For pipelines that are not meant to end.
    pub async fn failed(&self) -> Fault {
        self.ended().await.err().unwrap_or_else(|| Fault::new("the stream ended"))
    }
}

impl Drop for Pipe {
    fn drop(&mut self) {
        let (pipeline, torn_down) = (self.pipeline.clone(), self.torn_down.clone());
        // A thread of its own, because a hung element must not use up the blocking pool or hold up the exit.
        let _ = std::thread::Builder::new().name("teardown".to_owned()).spawn(move || {
            *torn_down.lock() = true;
            let _ = pipeline.set_state(gst::State::Null);
        });
    }
}
