//! Playing files one after another, each opened while those before it play.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{MaybeDone, maybe_done};
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;

use super::pump::Pump;
use super::{FeedEvent, cache};
use crate::media::context::Context;
use crate::media::fault::{Cause, Fault};
use crate::media::protocols::http::read_body;
use crate::media::source::{Body, Reader};
use crate::media::timing::Pace;
use crate::media::work::within;
use crate::stream::status::Position;
use crate::stream::{Address, Headers, Playlist, Plays};

const OPEN_DEADLINE: Duration = Duration::from_secs(30);
/// Two, so that an item that is slow to fail does not delay the opening of the next.
const GOOD_ITEMS_AHEAD: usize = 2;
const MAX_ITEMS_AHEAD: usize = 32;

struct Item {
    reader: Reader,
    start_ms: i64,
    from_disk: bool,
}

type Opening = MaybeDone<AbortOnDropHandle<Result<Item, Fault>>>;

/// The coming items, in order. Those that have failed keep their place, so that each is reported in its turn.
struct Lookahead {
    openings: VecDeque<(Position, Opening)>,
    unopened: Option<Position>,
}

impl Lookahead {
    fn from(position: Option<Position>) -> Self {
        Self { openings: VecDeque::new(), unopened: position }
    }

    fn open_next(&mut self, list: &Playlist, context: &Context) -> Option<()> {
        let position = self.unopened?;
        let (address, headers, local) = (list.items[position.index].clone(), list.headers.clone(), list.local);
        let offset_ms = (position.offset_seconds * 1000.0) as i64;
        let (runtime, context) = (context.shared.unpaced.clone(), context.clone());
        let opening = runtime.spawn(async move { open(&address, &headers, local, offset_ms, &context).await });
        self.openings.push_back((position, maybe_done(AbortOnDropHandle::new(opening))));
        self.unopened = after(list, position);
        Some(())
    }

    fn take(&mut self, list: &Playlist, context: &Context) -> Option<(Position, Opening)> {
        if self.openings.is_empty() {
            self.open_next(list, context)?;
        }
        self.openings.pop_front()
    }

    /// Opens another item whenever one fails.
    async fn keep_filled(&mut self, list: &Playlist, context: &Context) -> Infallible {
        std::future::poll_fn(|waker| {
            loop {
                let mut good = 0;
                for (_, opening) in &mut self.openings {
                    let _ = opening.poll_unpin(waker);
                    good += usize::from(!matches!(opening, MaybeDone::Done(Err(_) | Ok(Err(_)))));
                }
                let is_full = good >= GOOD_ITEMS_AHEAD || self.openings.len() >= MAX_ITEMS_AHEAD.min(list.items.len());
                if is_full || self.open_next(list, context).is_none() {
                    return std::task::Poll::Pending;
                }
            }
        })
        .await
    }
}

pub async fn play(
    mut list: Playlist,
    resume_at: Option<Position>,
    mut edits: mpsc::UnboundedReceiver<Playlist>,
    context: &Context,
    pump: &mut Pump,
) -> Result<(), Fault> {
    let start = Position { pass: 0, index: list.start_index, offset_seconds: list.start_offset_seconds };
    let start = resume_at.filter(|position| position.index < list.items.len()).unwrap_or(start);
    let mut ahead = Lookahead::from(Some(start));
    let mut bad_in_a_row = 0;
    // An outage that nothing has played after is retried, rather than taken for the end of the list.
    let mut broke_off = None;
    while let Some((position, mut opening)) = ahead.take(&list, context) {
        let (frames_before, address) = (pump.frames_sent, list.items[position.index].clone());
        let outcome = async {
            (&mut opening).await;
            let mut item = std::pin::Pin::new(&mut opening).take_output().ok_or("it was lost")???;
            let position = Position { offset_seconds: item.start_ms as f64 / 1000.0, ..position };
            pump.send(FeedEvent::Item { position, address: address.clone(), from_disk: item.from_disk }).await;
            pump.play(&mut item.reader, Pace::RealTime).await
        };
        let outcome = tokio::select! {
            outcome = outcome => outcome,
            never = ahead.keep_filled(&list, context) => match never {},
        };
        let played = pump.frames_sent > frames_before;
        bad_in_a_row = if played { 0 } else { bad_in_a_row + 1 };
        if played {
            let outage = outcome.clone().err().filter(|fault| fault.cause == Cause::Outage);
            broke_off = outage.map(|fault| fault.of(format!("item {}", position.index)));
        }
        if let Some(fault) = outcome.err().or_else(|| (!played).then(|| "it has nothing to play".into())) {
            // The item is not to blame, so the task goes on from it once the node can.
            let fault = fault.checked_for_shortage();
            if fault.cause == Cause::Shortage {
                return Err(fault.of(format!("item {}", position.index)));
            }
            let item = super::Item { index: position.index, address };
            pump.send(FeedEvent::Skipped { item, fault: fault.clone() }).await;
            if bad_in_a_row >= list.items.len() || (after(&list, position).is_none() && pump.frames_sent == 0) {
                return Err(fault.of(format!("no item can be played; item {}", position.index)));
            }
        }
        if let Some(edited) = std::iter::from_fn(|| edits.try_recv().ok()).last() {
            let old = std::mem::replace(&mut list, edited);
            let same_place = list.items.get(position.index) == old.items.get(position.index);
            let moved_to = list.items.iter().position(|item| Some(item) == old.items.get(position.index));
            let next = match moved_to.map(|index| if same_place { position.index } else { index }) {
                Some(index) => after(&list, Position { index, ..position }),
                None => Some(Position { pass: position.pass, index: list.start_index, offset_seconds: 0.0 }),
            };
            ahead = Lookahead::from(next);
        }
    }
    broke_off.map_or(Ok(()), Err)
}

fn after(list: &Playlist, position: Position) -> Option<Position> {
    let index = (position.index + 1) % list.items.len();
    let pass = position.pass.saturating_add(u32::from(index == 0));
    let finished = matches!(list.plays, Plays::Times(times) if pass >= times);
    (!finished).then_some(Position { pass, index, offset_seconds: 0.0 })
}

async fn open(
    address: &Address,
    headers: &Headers,
    local: bool,
    offset_ms: i64,
    context: &Context,
) -> Result<Item, Fault> {
    let body = if local && address.is_url() {
        cache::open(address, headers, context).await?
    } else {
        cache::made_seekable(Body::open_with(address, None, headers, context).await?, context).await?
    };
    let from_disk = local && body.path().is_some();
    let has_length = body.path().is_some() || body.web_length().is_some();
    let mut reader = within(OPEN_DEADLINE, "it did not open", read_body(body, offset_ms)).await?;
    Ok(Item { start_ms: reader.skip_to(offset_ms, has_length).await?, reader, from_disk })
}
