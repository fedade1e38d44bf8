//! Where frames go. Every output is one function that drains a [`Link`] until it is closed or something fails.

mod hls;
mod mux;
mod record;
mod rtmp;
mod rtsp;
pub mod snapshot;
mod transport_stream;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::fanout::Queue;
use super::frame::{Codec, Format, Formats};
use super::{Context, Fault};
use crate::stream::{RecordingFormat, Scheme, Target};

/// An output that takes nothing for this long has failed.
pub const STALL_DEADLINE: Duration = Duration::from_secs(10);

#[derive(Clone, PartialEq)]
pub enum Destination {
    Target(Box<Target>),
    Recording { format: RecordingFormat, segment_seconds: u32 },
}

/// One connection's side of the relay.
pub struct Link {
    pub queue: Arc<Queue>,
    /// As they were when the link was made. Frames say when they change.
    pub formats: Formats,
    /// The output's own times count from here.
    pub origin_ms: i64,
    pub progress: Arc<Progress>,
    /// Asks a target to hang up without sending what is queued. A recording always writes it all.
    pub stop: CancellationToken,
}

#[derive(Default)]
pub struct Progress {
    unreported_bytes: AtomicU64,
    last_delivery: Mutex<Option<Instant>>,
    on_news: Option<Box<dyn Fn(News) + Send + Sync>>,
}

pub enum News {
    FirstDelivery,
    FileFinished(String),
}

impl Progress {
    pub fn new(on_news: impl Fn(News) + Send + Sync + 'static) -> Self {
        Self { on_news: Some(Box::new(on_news)), ..Self::default() }
    }

    pub fn add_bytes(&self, count: usize) {
        self.unreported_bytes.fetch_add(count as u64, Ordering::Relaxed);
    }

    pub fn take_bytes(&self) -> u64 {
        self.unreported_bytes.swap(0, Ordering::Relaxed)
    }

    /// Media, and not just a greeting, has gone out.
    pub fn delivered(&self) {
        if self.last_delivery.lock().replace(Instant::now()).is_none() {
            self.tell(News::FirstDelivery);
        }
    }

    pub fn last_delivery(&self) -> Option<Instant> {
        *self.last_delivery.lock()
    }

    fn tell(&self, news: News) {
        self.on_news.iter().zip([news]).for_each(|(listener, news)| listener(news));
    }
}

pub async fn run(destination: Destination, link: Link, task: &str, context: &Context) -> Result<(), Fault> {
    [&link.formats.video, &link.formats.audio].into_iter().flatten().try_for_each(|format| check_codec(format))?;
    let target = match destination {
        Destination::Target(target) => target,
        Destination::Recording { format, segment_seconds } => {
            let dir = context.engine.settings.files_dir.join("recordings").join(task);
            return record::run(format, i64::from(segment_seconds) * 1000, &dir, &link)
                .await
                .map_err(|fault| fault.of("recording"));
        }
    };
    let (url, network) = (target.url.parts().map_err(Fault::fatal)?, context.network());
    let send = async {
        match url.scheme {
            Scheme::Srt => transport_stream::to_srt(&target, &url, &link, &network).await,
            Scheme::Rtsp => rtsp::run(&target, &url, &link, &network).await,
            _ => transport_stream::to_udp(&url, &link, &network).await,
        }
    };
    if url.scheme.is_rtmp() {
        rtmp::run(&target, url, &link, &network).await
    } else {
        link.stop.run_until_cancelled(send).await.unwrap_or(Ok(()))
    }
}

pub fn check_codec(format: &Format) -> Result<(), Fault> {
    match format.codec {
        Codec::Other => Err(Fault::fatal(format!(
            "unsupported codec {}: only H.264 and H.265 pass through; set transcode",
            format.name()
        ))),
        _ => Ok(()),
    }
}
