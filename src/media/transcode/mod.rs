//! Decoding a stream's video once and encoding it for each rendition, each into a hub of its own.
//!
//! The codecs run in one process for the task (`work`). The hubs are on this side of it, so targets stay connected while
//! the `supervisor` replaces a process that has died or hung.

mod messages;
mod outlet;
mod replay;
mod supervisor;
mod work;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;
use tracing::Instrument;

pub use outlet::EncoderNews;
pub use work::{FileVideo, PictureEncoder, decode, serve, spawn_worker};

use super::context::Context;
use super::fault::Fault;
use super::frames::Track;
use super::hub::{Hub, Queue};
use super::source::Image;
use super::work::{guarded, spawn};
use crate::stream::{ExtraAudio, Transcode, Watermark};
use messages::Placement;
use outlet::Outlet;
use supervisor::{Change, Supervisor};

/// A task's transcoding. It ends with its last encoder.
pub struct Transcoder {
    source: Hub,
    queue: Arc<Queue>,
    changes: mpsc::UnboundedSender<Change>,
    dropped: Arc<AtomicU64>,
}

/// Dropping it stops the encoder.
pub struct Encoder {
    pub hub: Hub,
    id: u64,
    changes: mpsc::UnboundedSender<Change>,
    loading: Option<AbortOnDropHandle<()>>,
}

impl Transcoder {
    /// It first runs when the caller yields its thread, so the encoders that are added before that miss no picture.
    pub fn start(task: &str, source: &Hub, context: &Context) -> Self {
        let tracks = Vec::from_iter((0..=ExtraAudio::MOST as u8).map(Track::audio).chain([Track::VIDEO]));
        let (queue, dropped) = (source.subscribe(&tracks).queue, Arc::<AtomicU64>::default());
        let (changes, inbox) = mpsc::unbounded_channel();
        let supervisor =
            Supervisor::new(task, context.shared.clone(), source.clone(), queue.clone(), inbox, dropped.clone());
        tokio::spawn(supervisor.run().in_current_span());
        Self { source: source.clone(), queue, changes, dropped }
    }

    /// No picture goes out before its watermarks are loaded.
    pub fn add(
        &self,
        id: u64,
        settings: &Transcode,
        context: &Context,
        tell: impl Fn(EncoderNews) + Send + 'static,
    ) -> Encoder {
        let mut encoder = Encoder { hub: Hub::default(), id, changes: self.changes.clone(), loading: None };
        let outlet = Outlet::new(self.source.clone(), encoder.hub.clone(), settings, Box::new(tell));
        // A watermark's address may be signed, so the process gets only its image.
        let bare = Transcode { watermarks: Vec::new(), ..settings.clone() };
        let _ = self.changes.send(Change::Add(id, bare, Box::new(outlet)));
        encoder.set_watermarks(settings, context);
        encoder
    }

    pub fn set_title(&self, title: String) {
        let _ = self.changes.send(Change::Title(title));
    }

    /// Whether it is too late to add an encoder.
    pub fn has_ended(&self) -> bool {
        self.queue.is_closed()
    }

    /// Frames that did not reach every encoder, since the last call.
    pub fn take_dropped(&self) -> u64 {
        self.queue.take_dropped() + self.dropped.swap(0, Ordering::Relaxed)
    }
}

impl Encoder {
    /// And its texts.
    pub fn set_watermarks(&mut self, settings: &Transcode, context: &Context) {
        let (id, changes, wanted, context) =
            (self.id, self.changes.clone(), settings.watermarks.clone(), context.clone());
        let _ = changes.send(Change::Texts(id, settings.texts.clone()));
        if wanted.is_empty() {
            self.loading = None;
            return drop(changes.send(Change::Marks(id, Ok(Vec::new()))));
        }
        self.loading = Some(spawn(async move {
            let loads = wanted.iter().map(|mark| load(mark, &context));
            let _ = changes.send(Change::Marks(id, guarded(futures_util::future::try_join_all(loads)).await));
        }));
    }
}

impl Drop for Encoder {
    fn drop(&mut self) {
        let _ = self.changes.send(Change::Remove(self.id));
    }
}

async fn load(mark: &Watermark, context: &Context) -> Result<messages::Mark, Fault> {
    let image = Image::load(&mark.image, context).await.map_err(|fault| fault.of("watermark"))?;
    let Watermark { corner, x_percent, y_percent, width_percent, height_percent, .. } = *mark;
    Ok((Placement { image: image.info, corner, x_percent, y_percent, width_percent, height_percent }, image.bytes))
}
