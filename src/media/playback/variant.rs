//! One quality of a task's playback, as an output of its relay.

use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::sync::watch;

use super::Show;
use super::flv::FanOut;
use super::hls::{Archive, Cutter, Piece, Window, playlist};
use super::whep::{Fitness, Samples};
use crate::media::fault::Fault;
use crate::media::hub::Hub;
use crate::media::output::{Frames, Link};
use crate::media::work::blocking;
use crate::stream::codec::Container;
use crate::stream::{Playback, PlaybackProtocol};

pub struct Variant {
    pub name: String,
    pub(super) hub: Hub,
    /// For as long as it has FLV viewers.
    pub(super) fan_out: Mutex<Weak<FanOut>>,
    /// The same for WHEP viewers.
    pub(super) samples: Mutex<Weak<Samples>>,
    pub(super) fitness: Mutex<Fitness>,
    pub(super) state: watch::Sender<State>,
    /// The playlist as it is now, if anyone has asked for it.
    text: Mutex<Option<Arc<str>>>,
    archive: Arc<Mutex<Archive>>,
    /// Why the window is shorter than it should be.
    archive_fault: Mutex<Option<Fault>>,
    writers: AtomicU64,
}

pub(super) struct State {
    pub window: Window,
    pub has_begun: bool,
    /// No more is to come, once its writer has ended.
    is_closing: bool,
    pub is_closed: bool,
}

/// Viewers are let go only once the last frames have reached them.
struct Writer<'a>(&'a Variant);

impl Drop for Writer<'_> {
    fn drop(&mut self) {
        self.0.writers.fetch_sub(1, Ordering::Relaxed);
        if self.0.state.borrow().is_closing {
            self.0.close();
        }
    }
}

impl Variant {
    pub(super) fn new(name: String, breaks: Arc<AtomicU64>, archive_dir: PathBuf) -> Arc<Self> {
        let window = Window::new(hex::encode(crate::random::bytes::<6>()), now_ms(), breaks);
        let state = State { window, has_begun: false, is_closing: false, is_closed: false };
        let (hub, fan_out, samples, fitness, text, archive_fault, writers) = Default::default();
        let (state, archive) = (watch::Sender::new(state), Arc::new(Mutex::new(Archive::new(archive_dir))));
        Arc::new(Self { name, hub, fan_out, samples, fitness, state, text, archive, archive_fault, writers })
    }

    pub fn warning(&self) -> Option<String> {
        self.archive_fault.lock().as_ref().map(|fault| format!("viewers can go back only a minute: {fault}"))
    }

    pub(super) fn suits_webrtc(&self) -> bool {
        let state = self.state.borrow();
        state.has_begun && !state.is_closing && self.fitness.lock().objection().is_none()
    }

    /// Takes the link's frames until it is closed.
    pub async fn write(self: &Arc<Self>, link: &Link, show: &Show) -> Result<(), Fault> {
        link.check_codecs(Container::Mp4)?;
        self.writers.fetch_add(1, Ordering::Relaxed);
        let (_writer, mut frames) = (Writer(self), Frames::new(link));
        self.hub.begin(frames.formats.clone(), link.stream.origin_ms);
        let (mut cutter, mut shelving) = (None::<Cutter>, None::<tokio::task::JoinHandle<()>>);
        while frames.peek().await.is_some()
            && let Some(frame) = frames.advance()
        {
            frame.format.codec_in(Container::Mp4, &[])?;
            if frame.is_video() {
                self.fitness.lock().observe(&frame);
            }
            self.hub.push(&frame);
            self.state.send_if_modified(|state| !std::mem::replace(&mut state.has_begun, true));
            let (settings, size, mut packaged) = (show.settings(), frame.data.len(), None);
            if settings.offers(PlaybackProtocol::Hls) {
                let target_seconds = || self.state.borrow().window.target_seconds;
                let cutter = cutter.get_or_insert_with(|| Cutter::new(frames.formats.clone(), target_seconds()));
                (cutter.segment_ms, cutter.makes_parts) =
                    (i64::from(settings.segment_seconds) * 1000, settings.low_latency);
                let piece = cutter.push(&frame)?;
                packaged = Some(self.publish(piece, cutter, &settings));
            } else {
                cutter = None;
            }
            show.count_made(size, packaged.map_or(0, |_| size), packaged.unwrap_or(0));
            link.progress.add_bytes(size);
            link.progress.delivered();
            if packaged > Some(0) && shelving.as_ref().is_none_or(|earlier| earlier.is_finished()) {
                shelving = Some(tokio::spawn(self.clone().shelve()));
            }
        }
        if let Some(mut cutter) = cutter {
            let piece = cutter.finish()?;
            show.count_made(0, 0, self.publish(piece, &cutter, &show.settings()));
        }
        Ok(())
    }

    /// Returns its size.
    fn publish(&self, piece: Option<Piece>, cutter: &Cutter, settings: &Playback) -> usize {
        let Some(piece) = piece else { return 0 };
        let size = piece.bytes.len();
        self.state.send_modify(|state| {
            state.window.target_seconds = cutter.target_seconds;
            state.window.length_ms = i64::from(settings.window_seconds) * 1000;
            state.window.has_parts = settings.low_latency;
            state.window.add(piece, now_ms());
            *self.text.lock() = None;
        });
        size
    }

    /// A segment that the disk does not take is dropped, since the memory would not hold a long window.
    async fn shelve(self: Arc<Self>) {
        while let Some((number, parts)) = self.to_shelve() {
            let archive = self.archive.clone();
            let outcome = blocking(move || archive.lock().put(&parts)).await;
            *self.archive_fault.lock() = outcome.as_ref().err().cloned();
            self.state.send_modify(|state| {
                match outcome {
                    Ok(place) => state.window.note_shelved(number, place),
                    Err(_) => state.window.forget_before(number + 1),
                }
                *self.text.lock() = None;
            });
        }
    }

    fn to_shelve(&self) -> Option<(u64, Vec<bytes::Bytes>)> {
        self.state.borrow().window.to_shelve()
    }

    /// With [`playlist::QUERY`] at the end of each address.
    pub(super) fn playlist(&self, is_over: bool) -> Arc<str> {
        let state = self.state.borrow();
        let write = |is_over| playlist::media(&self.name, &state.window, is_over).into();
        if is_over && state.is_closed {
            write(true)
        } else {
            self.text.lock().get_or_insert_with(|| write(false)).clone()
        }
    }

    pub(super) fn close(&self) {
        let is_idle = self.writers.load(Ordering::Relaxed) == 0;
        self.state.send_modify(|state| {
            (state.is_closing, state.is_closed) = (true, is_idle);
            if is_idle {
                state.window.end();
                *self.text.lock() = None;
            }
        });
        if is_idle {
            self.hub.close();
        }
    }
}

fn now_ms() -> i64 {
    chrono::Utc::now().timestamp_millis()
}
