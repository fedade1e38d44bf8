//! The coming items of a playlist, each opened while those before it play.

use std::collections::VecDeque;
use std::convert::Infallible;

use futures_util::FutureExt;
use futures_util::future::{MaybeDone, maybe_done};
use tokio_util::task::AbortOnDropHandle;

use super::item::{Opening, Request};
use super::{Aside, Asides, skipped_because};
use crate::media::context::Context;
use crate::media::fault::Fault;
use crate::stream::Playlist;
use crate::stream::status::Position;

/// Two, so that an item that is slow to fail does not delay the opening of the next.
pub const GOOD_ITEMS_AHEAD: usize = 2;
const MAX_ITEMS_AHEAD: usize = 32;

pub struct Coming {
    pub position: Position,
    pub request: Request,
    opening: MaybeDone<AbortOnDropHandle<Opening>>,
}

impl Coming {
    pub async fn opened(mut self) -> Result<Opening, Fault> {
        (&mut self.opening).await;
        Ok(std::pin::Pin::new(&mut self.opening).take_output().ok_or("it was lost")??)
    }
}

/// Those that have failed keep their place, so that each is skipped in its turn.
pub struct Lookahead {
    coming: VecDeque<Coming>,
    unopened: Position,
    has_resumed: bool,
    context: Context,
    asides: Asides,
}

impl Lookahead {
    pub fn new(unopened: Position, has_resumed: bool, context: Context, asides: Asides) -> Self {
        Self { coming: VecDeque::new(), unopened, has_resumed, context, asides }
    }

    pub fn go_to(&mut self, position: Position) {
        (self.coming, self.unopened) = (VecDeque::new(), position);
    }

    /// A pass has been played from memory, so what is open serves the one after.
    pub fn skip_pass(&mut self, list: &Playlist) {
        for position in self.coming.iter_mut().map(|coming| &mut coming.position).chain([&mut self.unopened]) {
            position.pass = position.pass.saturating_add(1);
        }
        self.coming.retain(|coming| list.passes_left(coming.position) > 0);
    }

    pub fn next_position(&self) -> Position {
        self.coming.front().map_or(self.unopened, |coming| coming.position)
    }

    /// `None` after the last pass.
    pub fn take(&mut self, list: &Playlist) -> Option<Coming> {
        if self.coming.is_empty() {
            self.open_next(list)?;
        }
        self.coming.pop_front()
    }

    fn open_next(&mut self, list: &Playlist) -> Option<()> {
        let position = Some(self.unopened).filter(|position| list.passes_left(*position) > 0)?;
        let request = Request::new(list, position, self.has_resumed, &self.context);
        let (own, asides) = (request.clone(), self.asides.clone());
        let opening = self.context.shared.unpaced.spawn(async move {
            let address = own.address.clone();
            let opening = own.open().await;
            if let Some(fault) = opening.outcome.as_ref().err().filter(|fault| !fault.is_ours()) {
                let _ = asides.send(Aside::Checked { address, flaw: Some(skipped_because(fault)) });
            }
            opening
        });
        self.coming.push_back(Coming { position, request, opening: maybe_done(AbortOnDropHandle::new(opening)) });
        self.unopened = list.after(position);
        Some(())
    }

    /// Opens another item whenever one fails.
    pub async fn keep_filled(&mut self, list: &Playlist) -> Infallible {
        std::future::poll_fn(|waker| {
            loop {
                let mut good = 0;
                for Coming { opening, .. } in &mut self.coming {
                    let _ = opening.poll_unpin(waker);
                    good +=
                        usize::from(!matches!(opening, MaybeDone::Done(Err(_) | Ok(Opening { outcome: Err(_), .. }))));
                }
                let is_full = good >= GOOD_ITEMS_AHEAD || self.coming.len() >= MAX_ITEMS_AHEAD.min(list.items.len());
                if is_full || self.open_next(list).is_none() {
                    return std::task::Poll::Pending;
                }
            }
        })
        .await
    }
}
