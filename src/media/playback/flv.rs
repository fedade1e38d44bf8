//! An HTTP-FLV viewer, which is an output of its variant's fan-out.

use std::sync::Arc;
use std::time::Duration;

use bytes::BytesMut;
use tokio::time::{Instant, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::admission::Payer;
use super::answers::{Asked, full, not_on_air, until};
use super::http::{Connection, Reply};
use super::variant::Variant;
use crate::media::fault::Fault;
use crate::media::formats::flv::{Packer, SCRIPT, file_header, write_file_tag};
use crate::media::frames::Track;
use crate::media::hub::{Closing, Hub, Subscription};
use crate::media::work::spawn;
use crate::stream::H265Signal;

const START_PATIENCE: Duration = Duration::from_secs(10);
/// A token may expire, and the task's settings change, while a viewer is watching.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// Frames are gathered for this long, since each write costs more than a frame does.
const SHORTEST_ROUND: Duration = Duration::from_millis(50);

/// A variant's frames again, on the viewers' thread, so that the relay's has one queue to fill however many watch.
pub struct FanOut {
    hub: Hub,
    _task: AbortOnDropHandle<()>,
}

impl FanOut {
    fn of(variant: &Variant) -> Arc<Self> {
        let mut kept = variant.fan_out.lock();
        let fan_out = kept.upgrade().unwrap_or_else(|| Arc::new(Self::start(variant.hub.subscribe(Track::MAIN))));
        *kept = Arc::downgrade(&fan_out);
        fan_out
    }

    fn start(Subscription { queue, formats, origin_ms }: Subscription) -> Self {
        let (hub, queue, mut batch) = (Hub::default(), Closing(queue), Vec::new());
        hub.begin(formats, origin_ms);
        let viewers = hub.clone();
        let pass_on = async move {
            let queue = queue;
            while queue.0.take(&mut batch).await {
                batch.drain(..).for_each(|frame| viewers.push(&frame));
                tokio::time::sleep(SHORTEST_ROUND).await;
            }
            viewers.close();
        };
        Self { hub, _task: spawn(pass_on) }
    }
}

/// Returns at the end of the stream, or with a refusal that has not been sent.
pub async fn stream(
    asked: &Asked<'_>,
    variant: &Variant,
    connection: &mut Connection,
) -> Result<Result<(), Reply>, Fault> {
    let _seat = match asked.admission.payer {
        Payer::Viewer => match asked.show.seat() {
            None => return Ok(Err(full())),
            seat => seat,
        },
        Payer::Cdn | Payer::Monitor => None,
    };
    let _ = timeout(START_PATIENCE, until(variant, |state| state.has_begun)).await;
    let fan_out = FanOut::of(variant);
    let Subscription { queue, formats, origin_ms } = fan_out.hub.subscribe(Track::MAIN);
    let queue = Closing(queue);
    if formats.values().next().is_none() || variant.state.borrow().is_closed {
        return Ok(Err(not_on_air()));
    }
    let mut reply = Reply::new("video/x-flv", "no-store".to_owned(), None);
    reply.headers.push(("x-accel-buffering", "no".to_owned()));
    connection.send(asked.request, &reply, drop).await?;
    if asked.request.method == "HEAD" {
        return Ok(Ok(()));
    }
    let mut packer = Packer::new(H265Signal::Enhanced, origin_ms);
    let mut output = BytesMut::from(&file_header(formats.video().is_some(), formats.audio().is_some())[..]);
    write_file_tag(&mut output, SCRIPT, 0, [&packer.metadata(&formats), &[]]);
    packer.write_headers(&formats, |kind, time_ms, body| write_file_tag(&mut output, kind, time_ms, body))?;
    let (mut batch, mut check_at) = (Vec::new(), Instant::now() + CHECK_INTERVAL);
    loop {
        let is_open = tokio::select! {
            biased;
            is_open = queue.0.take(&mut batch) => is_open,
            () = connection.closed() => false,
        };
        let began = Instant::now();
        if !is_open || (began >= check_at && Asked::admit(asked.request, asked.ticket, asked.show).is_err()) {
            return Ok(Ok(()));
        }
        if began >= check_at {
            check_at = began + CHECK_INTERVAL;
        }
        for frame in batch.drain(..) {
            packer.write(&frame, |kind, time_ms, body| write_file_tag(&mut output, kind, time_ms, body))?;
        }
        connection.write(&[], &[output.split().freeze()], |bytes| asked.count(bytes)).await?;
    }
}
