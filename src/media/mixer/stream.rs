//! One input's frames, from their arrival until they are due.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};

use bytes::Bytes;
use parking_lot::{Condvar, Mutex};

use super::schedule::Schedule;
use super::sound::SoundTrack;
use crate::media::child::{FrameHead, Unpacker};
use crate::media::fault::Fault;
use crate::media::frames::Frame;
use crate::media::gstreamer::{Piece, SoundDecoder};
use crate::media::transcode::{decode, spawn_worker};
use crate::media::work::guarded_sync;

/// The last picture stays for this long after the stream has run dry, and then the placeholder shows.
const FREEZE_MS: i64 = 1000;
/// Decoded pictures are large, so only a step's worth at this rate is kept ready, and the rest wait as they came.
const HIGHEST_FRAME_RATE: u32 = 120;
const MAX_WAITING_BYTES: usize = 64 << 20;

#[derive(Default)]
pub struct Stream {
    unpacker: Unpacker,
    schedule: Option<Schedule>,
    newest_ms: i64,
    video: Option<Video>,
    sound_decoder: Option<SoundDecoder>,
    sound: SoundTrack,
    shared: Arc<Shared>,
}

struct Video {
    pictures: Receiver<Piece>,
    next: Option<Piece>,
    shown: Option<Piece>,
}

/// With the decoder's thread.
#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    waiting: VecDeque<Frame>,
    fault: Option<Fault>,
    is_closed: bool,
}

impl Stream {
    /// The mix takes `rate` steps a second.
    pub fn push(&mut self, head: FrameHead, data: Bytes, now_ms: i64, rate: u32) -> io::Result<()> {
        let Ok(frame) = self.unpacker.frame(head, data) else {
            self.shared.state.lock().fault = Some("a frame has no usable format".into());
            return Ok(());
        };
        self.schedule.get_or_insert_with(|| Schedule::new(frame.dts_ms, now_ms)).note_arrival(frame.dts_ms, now_ms);
        self.newest_ms = frame.dts_ms;
        if !frame.is_video() {
            if let Err(fault) = guarded_sync(|| self.decode_sound(&frame)) {
                (self.sound_decoder, self.shared.state.lock().fault) =
                    (None, Some(fault.of("cannot decode the sound")));
            }
            return Ok(());
        }
        if self.video.is_none() {
            let ((sender, pictures), shared) =
                (sync_channel(1 + (HIGHEST_FRAME_RATE / rate) as usize), self.shared.clone());
            spawn_worker("decoder", move || shared.decode_all(&sender))?;
            self.video = Some(Video { pictures, next: None, shown: None });
        }
        let mut state = self.shared.state.lock();
        if state.waiting.iter().map(|frame| size_of::<Frame>() + frame.data.len()).sum::<usize>() > MAX_WAITING_BYTES {
            state.waiting.clear();
        }
        state.waiting.push_back(frame);
        self.shared.changed.notify_one();
        Ok(())
    }

    fn decode_sound(&mut self, frame: &Frame) -> Result<(), Fault> {
        let known = self.sound_decoder.take().filter(|decoder| decoder.takes(&frame.format));
        let decoder = self.sound_decoder.insert(known.map_or_else(|| SoundDecoder::new(frame.format.clone()), Ok)?);
        decoder.decode(frame)?.into_iter().for_each(|samples| self.sound.push(samples));
        Ok(())
    }

    /// `None` if its placeholder should show.
    pub fn picture_at(&mut self, now_ms: i64) -> Option<Piece> {
        let (own_ms, video) = (now_ms - self.schedule.as_ref()?.offset_ms, self.video.as_mut()?);
        {
            // A decoder that has fallen behind goes on from the latest keyframe that is due.
            let waiting = &mut self.shared.state.lock().waiting;
            let latest = waiting.iter().rposition(|frame| frame.keyframe && frame.pts_ms() <= own_ms);
            waiting.drain(..latest.unwrap_or(0));
        }
        while let Some(picture) = video.next.take().or_else(|| video.pictures.try_recv().ok()) {
            if picture.pts_ms() > own_ms {
                video.next = Some(picture);
                break;
            }
            video.shown = Some(picture);
        }
        video.shown.clone().filter(|_| own_ms <= self.newest_ms + FREEZE_MS)
    }

    /// The block that starts then.
    pub fn sound_at(&mut self, now_ms: i64) -> Vec<f32> {
        self.sound.take(now_ms - self.schedule.as_ref().map_or(0, |schedule| schedule.offset_ms))
    }

    pub fn take_fault(&self) -> Option<Fault> {
        self.shared.state.lock().fault.take()
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.shared.state.lock().is_closed = true;
        self.shared.changed.notify_one();
    }
}

impl Shared {
    fn decode_all(&self, pictures: &SyncSender<Piece>) {
        let mut decoder = None;
        while let Some(frame) = self.next_frame() {
            match guarded_sync(|| decode(&mut decoder, &frame)) {
                Ok(decoded) => decoded.into_iter().for_each(|picture| _ = pictures.send(picture)),
                Err(fault) => (decoder, self.state.lock().fault) = (None, Some(fault)),
            }
        }
    }

    fn next_frame(&self) -> Option<Frame> {
        let mut state = self.state.lock();
        self.changed.wait_while(&mut state, |state| state.waiting.is_empty() && !state.is_closed);
        state.waiting.pop_front().filter(|_| !state.is_closed)
    }
}
