//! Keeping notes on the clock in the store, for other nodes and for the next start.

use super::{Clock, ClockStatus, MAX_JUMP_MS};
use crate::error::Result;
use crate::node::Node;
use crate::store::Store;
use crate::store::clock::SlowSpell;
use crate::time::{MINUTE_MS, Span, Timestamp};

/// Only the newest are kept.
const MAX_SLOW_SPELLS: usize = 100;

#[derive(Clone, Copy)]
pub struct ClockWatch<'a> {
    store: &'a Store,
    clock: &'a dyn Clock,
}

impl Node {
    pub fn clock_watch(&self) -> ClockWatch<'_> {
        ClockWatch { store: &self.store, clock: &*self.clock }
    }
}

impl ClockWatch<'_> {
    /// One round.
    pub async fn watch(&self) -> Result<()> {
        self.note_slow_spell().await?;
        self.share_doubt().await
    }

    /// Believes the jump that is in doubt. The other nodes follow when they see this one's next heartbeat.
    pub async fn confirm(&self) -> Result<ClockStatus> {
        if let Some(doubt) = self.clock.status().doubt {
            self.clock.confirm();
            tracing::warn!(jump_ms = doubt.jump_ms, "the clock's jump has been confirmed");
        }
        self.share_doubt().await?;
        Ok(self.clock.status())
    }

    /// A jump back needs no note, since no clock starts before the store's time.
    async fn share_doubt(&self) -> Result<()> {
        let mut db = self.store.connect().await?;
        let (noted, heartbeat) = (db.doubted_jump_ms().await?, db.latest_heartbeat().await?);
        drop(db);
        let status = self.clock.status();
        let mut jump_ms = status.doubt.map(|doubt| doubt.jump_ms).filter(|ms| *ms > 0);
        // A node that stayed behind the others would be taken for dead again and again.
        if jump_ms.is_some_and(|ms| (status.reference - heartbeat).abs() < ms / 2) {
            tracing::warn!("another node has believed the clock's jump, so this one does too");
            self.clock.confirm();
            jump_ms = None;
        }
        let is_noted = match (noted, jump_ms) {
            (Some(noted), Some(ms)) => (noted - ms).abs() < MINUTE_MS,
            (noted, ms) => noted == ms,
        };
        if is_noted {
            return Ok(());
        }
        let mut db = self.store.begin().await?;
        db.note_doubted_jump(jump_ms).await?;
        db.commit().await
    }

    /// Files are dated by this machine's wall clock, so those written while it is behind look older than they are.
    async fn note_slow_spell(&self) -> Result<()> {
        let wall = Timestamp::from(chrono::Utc::now());
        let behind_ms = self.clock.now() - wall;
        let is_noted = |spell: &SlowSpell| spell.wall.contains(wall) && behind_ms <= spell.behind_ms + MAX_JUMP_MS;
        if behind_ms <= MAX_JUMP_MS || self.store.connect().await?.slow_spells().await?.iter().any(is_noted) {
            return Ok(());
        }
        let mut db = self.store.begin().await?;
        let mut spells = db.slow_spells().await?;
        let around = Span::new(wall - MAX_JUMP_MS, wall + MAX_JUMP_MS);
        match spells.iter_mut().find(|spell| spell.wall.overlap(around).is_some()) {
            Some(spell) => {
                spell.wall = Span::new(spell.wall.start.min(around.start), spell.wall.end.max(around.end));
                spell.behind_ms = spell.behind_ms.max(behind_ms);
            }
            None => spells.push(SlowSpell { wall: around, behind_ms }),
        }
        db.note_slow_spells(&spells[spells.len().saturating_sub(MAX_SLOW_SPELLS)..]).await?;
        db.commit().await
    }
}
