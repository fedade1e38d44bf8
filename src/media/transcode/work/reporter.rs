//! Sending frames and signs of life to the parent, from a thread that a shortage of CPU does not hold up.

use std::collections::HashMap;
use std::io::{self, Write};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::mpsc::{RecvTimeoutError, SyncSender, sync_channel};
use std::thread::ThreadId;
use std::time::Instant;

use bytes::Bytes;
use parking_lot::Mutex;

use crate::media::child::{Failure, pack};
use crate::media::fault::Fault;
use crate::media::transcode::messages::{News, PULSE_INTERVAL, STUCK_AFTER};

const MAX_WAITING_MESSAGES: usize = 16;

/// The thread ends with the last of these, or with the socket.
#[derive(Clone)]
pub struct Reporter {
    messages: SyncSender<Bytes>,
    /// For how many pulses each thread has been in a codec. Pulses, since a frozen process has not hung.
    calls: Arc<Mutex<HashMap<ThreadId, u32>>>,
}

impl Reporter {
    pub fn start(mut socket: UnixStream, take_dropped: impl Fn() -> u64 + Send + 'static) -> io::Result<Self> {
        let (messages, waiting) = sync_channel(MAX_WAITING_MESSAGES);
        let reporter = Self { messages, calls: Arc::default() };
        let calls = reporter.calls.clone();
        let pulse = move || {
            let mut is_stuck = false;
            for pulses in calls.lock().values_mut() {
                *pulses += 1;
                is_stuck |= PULSE_INTERVAL * *pulses >= STUCK_AFTER;
            }
            pack(&News::Pulse { dropped_frames: take_dropped().try_into().unwrap_or(u32::MAX), is_stuck }, &[])
        };
        std::thread::Builder::new().name("reporter".to_owned()).spawn(move || -> io::Result<()> {
            let mut pulse_at = Instant::now();
            loop {
                if Instant::now() >= pulse_at {
                    socket.write_all(&pulse())?;
                    pulse_at = Instant::now() + PULSE_INTERVAL;
                }
                match waiting.recv_timeout(pulse_at.saturating_duration_since(Instant::now())) {
                    Ok(message) => socket.write_all(&message)?,
                    Err(RecvTimeoutError::Timeout) => {}
                    Err(RecvTimeoutError::Disconnected) => return Ok(()),
                }
            }
        })?;
        Ok(reporter)
    }

    /// Waits while the parent is not reading.
    pub fn send(&self, news: &News, body: &[u8]) {
        let _ = self.messages.send(pack(news, body));
    }

    pub fn ended(&self, id: u64, outcome: Result<(), Fault>) {
        self.send(&News::Ended(id, outcome.map_err(Failure::from)), &[]);
    }

    /// Runs a codec on one picture. The parent is told if that does not end.
    pub fn watched<T>(&self, call: impl FnOnce() -> Result<T, Fault>) -> Result<T, Fault> {
        let thread = std::thread::current().id();
        self.calls.lock().insert(thread, 0);
        let outcome = crate::media::work::guarded_sync(call);
        self.calls.lock().remove(&thread);
        outcome
    }
}
