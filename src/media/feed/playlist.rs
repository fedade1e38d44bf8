//! Playing files one after another, and following the list's edits.

use std::convert::Infallible;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::Instant;

use super::item::{Request, Seen};
use super::lookahead::{Coming, GOOD_ITEMS_AHEAD, Lookahead};
use super::pump::Pump;
use super::{Aside, Asides, FeedEvent, Item, checks};
use crate::media::context::Context;
use crate::media::fault::{Cause, Fault};
use crate::stream::status::Position;
use crate::stream::{Place, Playlist, PlaylistEdits};

/// How long a join may wait for servers to say that their items have changed. Pacing makes up for it.
const JOIN_PATIENCE: Duration = Duration::from_millis(200);
/// Opening a pass that is shorter than this costs far more than playing it, so it is repeated from memory.
const SHORT_PASS_MS: i64 = 900;
/// After this its items are opened again, in case they have changed.
const REPEATED_MS: i64 = 10_000;
const WAITING_FILE_CHECK: Duration = Duration::from_secs(1);

struct Player<'a> {
    list: Playlist,
    edits: watch::Receiver<Playlist>,
    ahead: Lookahead,
    asides: Asides,
    pump: &'a mut Pump,
    /// The items that have failed since one played.
    failures: Vec<(Position, Fault)>,
    /// An outage that nothing has played after is retried, rather than taken for the end of the list.
    broke_off: Option<Fault>,
}

/// With `checks_all`, the items that are not about to be opened are checked meanwhile.
pub async fn play(
    mut edits: watch::Receiver<Playlist>,
    (list, resume_at): (Playlist, Option<Position>),
    checks_all: bool,
    asides: Asides,
    context: &Context,
    pump: &mut Pump,
) -> Result<(), Fault> {
    let resume_at = resume_at.filter(|position| position.index < list.items.len());
    let start = resume_at.unwrap_or(list.start());
    let _checking = checks_all.then(|| {
        let first = std::iter::successors(Some(start), |position| Some(list.after(*position)));
        let spared = first.take(1 + GOOD_ITEMS_AHEAD).map(|position| list.items[position.index].clone()).collect();
        checks::keep_checking(edits.clone(), spared, asides.clone(), context.clone())
    });
    if *edits.borrow_and_update() != list {
        edits.mark_changed();
    }
    if let Some(cover) = &mut pump.cover {
        // Now, so that no join waits for it. A failure shows again where it is needed.
        let _ = cover.load().await;
    }
    let ahead = Lookahead::new(start, resume_at.is_some(), context.clone(), asides.clone());
    Player { list, edits, ahead, asides, pump, failures: Vec::new(), broke_off: None }.play().await
}

impl Player<'_> {
    async fn play(mut self) -> Result<(), Fault> {
        let mut join_deadline = Instant::now();
        while let Some(coming) = self.ahead.take(&self.list) {
            if coming.position.index == 0 && coming.position.offset_seconds == 0.0 && !self.list.shuffle {
                self.pump.start_tape();
            }
            let (position, address) = (coming.position, coming.request.address.clone());
            let frames_before = self.pump.frames_sent;
            let Some(outcome) = self.play_turn(coming, join_deadline).await else { continue };
            let has_played = self.pump.frames_sent > frames_before;
            if has_played {
                let outage = outcome.clone().err().filter(|fault| fault.cause == Cause::Outage);
                self.broke_off = outage.map(|fault| fault.of(format!("item {}", position.index)));
                self.failures.clear();
            }
            if let Some(fault) = outcome.err().or_else(|| (!has_played).then(|| "it has nothing to play".into())) {
                self.skip(position, Item { index: position.index, address }, fault, has_played).await?;
            }
            if self.ahead.next_position().index == 0 {
                self.repeat_if_short().await?;
            }
            if has_played {
                join_deadline = Instant::now() + JOIN_PATIENCE;
            }
        }
        self.broke_off.map_or(Ok(()), Err)
    }

    /// `None` if an edit or a skip cuts the item off.
    async fn play_turn(&mut self, coming: Coming, join_deadline: Instant) -> Option<Result<(), Fault>> {
        // An edit is always judged against the last list that had this item.
        let mut anchor = (None, coming.position);
        let (events, terms, mut is_edited) = (self.pump.events(), self.pump.terms.clone(), false);
        let outcome = {
            let mut playing = std::pin::pin!(play_item(coming, join_deadline, &self.asides, self.pump));
            loop {
                tokio::select! {
                    biased;
                    outcome = &mut playing => break Some(outcome),
                    never = self.ahead.keep_filled(&self.list) => match never {},
                    Ok(()) = self.edits.changed() => {}
                    () = terms.skip.notified() => break None,
                }
                let old = std::mem::replace(&mut self.list, self.edits.borrow_and_update().clone());
                let place = self.list.place_of(anchor.1, anchor.0.get_or_insert(old));
                is_edited = true;
                self.ahead.go_to(match place {
                    Place::Kept(position) => self.list.after(position),
                    Place::Next(position) => position,
                });
                tokio::select! {
                    _ = events.send(FeedEvent::Moved(place)) => {}
                    // The item may be ahead of us in the wait for room, and must be polled to take it.
                    outcome = &mut playing => break Some(outcome),
                }
                match place {
                    Place::Kept(position) => anchor = (None, position),
                    Place::Next(_) if self.list.apply_edits == PlaylistEdits::Now => break None,
                    Place::Next(_) => {}
                }
            }
        };
        if is_edited {
            self.pump.take_tape();
            self.failures.clear();
            self.pump.heeds_takers = true;
        }
        outcome
    }

    async fn skip(&mut self, position: Position, item: Item, fault: Fault, has_played: bool) -> Result<(), Fault> {
        // The item is not to blame, so the task goes on from it once the node can.
        let fault = fault.checked_for_shortage();
        if fault.cause == Cause::Shortage {
            return Err(fault.of(format!("item {}", item.index)));
        }
        self.pump.send(FeedEvent::Skipped { item, fault: fault.clone(), has_played }).await;
        if has_played {
            return Ok(());
        }
        self.failures.push((position, fault.clone()));
        let is_last = self.list.passes_left(self.ahead.next_position()) == 0;
        if self.failures.len() < self.list.items.len() && !(is_last && self.pump.frames_sent == 0) {
            return Ok(());
        }
        let cause = Cause::of_all(self.failures.iter().map(|(_, fault)| fault));
        // If no item suits every output, those that can take them still should.
        if cause == Cause::Fatal && self.pump.has_divided_takers && std::mem::take(&mut self.pump.heeds_takers) {
            self.ahead.go_to(std::mem::take(&mut self.failures)[0].0);
            return Ok(());
        }
        let cause = if fault.is_fatal() { cause } else { fault.cause };
        Err(fault.of(format!("no item can be played; item {}", position.index)).with_cause(cause))
    }

    async fn repeat_if_short(&mut self) -> Result<(), Fault> {
        let Some(tape) = self.pump.take_tape().filter(|tape| (1..SHORT_PASS_MS).contains(&tape.length_ms)) else {
            return Ok(());
        };
        // The last pass is left to be opened, so that the position ends right.
        let passes = self.list.passes_left(self.ahead.next_position()).saturating_sub(1);
        for _ in 0..i64::from(passes).min(REPEATED_MS / tape.length_ms) {
            if self.edits.has_changed().unwrap_or(false) {
                break;
            }
            self.pump.repeat(&tape).await?;
            self.ahead.skip_pass(&self.list);
        }
        Ok(())
    }
}

async fn play_item(coming: Coming, join_deadline: Instant, asides: &Asides, pump: &mut Pump) -> Result<(), Fault> {
    let (position, request) = (coming.position, coming.request.clone());
    let opening = request.renew(coming.opened().await?, join_deadline).await?;
    let opened = opening.outcome?;
    let position = Position { offset_seconds: opened.start_ms as f64 / 1000.0, ..position };
    let intro = FeedEvent::Item { position, address: request.address.clone(), from_disk: opened.from_disk };
    let events = pump.events();
    tokio::select! {
        biased;
        outcome = pump.play_item(opened, intro) => outcome,
        never = watch_while_held(&request, &opening.seen, || events.capacity() == 0, asides) => match never {},
    }
}

/// A backup may wait at its first frame for days, and its file may be replaced meanwhile.
async fn watch_while_held(request: &Request, seen: &Seen, is_held: impl Fn() -> bool, asides: &Asides) -> Infallible {
    if let Seen::File(_) = seen {
        loop {
            tokio::time::sleep(WAITING_FILE_CHECK).await;
            if is_held() && request.look_at_file().await != *seen {
                let _ = asides.send(Aside::Outdated);
                break;
            }
        }
    }
    std::future::pending().await
}
