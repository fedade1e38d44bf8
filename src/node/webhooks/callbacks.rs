//! Telling a task's own callback of its events, one at a time and in order. The task's API words them.

use serde_json::Value;

use super::{ANSWER_DEADLINE, CLAIM_MS, Failure, retry};
use crate::error::Result;
use crate::net::Reach;
use crate::node::Node;
use crate::node::accounts::access_of;
use crate::store::events::{Event, EventFilter};
use crate::store::tasks::StoredTask;
use crate::task::{Address, TaskSpec};
use crate::time::HOUR_MS;

/// Later events wait behind a failing one, so it is given up after about six minutes.
const MAX_ATTEMPTS: u32 = 4;
/// An older one is dropped, so that a dead receiver's queue stays short.
const OLDEST_MS: i64 = HOUR_MS;
const EARLIER_EVENTS: u32 = 50;

/// An event with what is needed to word it. The task and its spec are as they are now.
pub(crate) struct News {
    pub event: Event,
    /// The task's last few before it, newest first.
    pub earlier: Vec<Event>,
    pub task: StoredTask,
    pub spec: TaskSpec,
}

/// Gives the bodies that tell of an event, which may be none.
pub(crate) type Wording = fn(&News) -> Vec<Value>;

impl Node {
    pub(crate) fn word_callbacks_with(&self, wording: Wording) {
        self.callback_wording.get_or_init(|| wording);
    }

    /// Sends a task's callbacks until none is due.
    pub async fn send_due_callbacks(&self, task: &str) -> Result<()> {
        let Some(wording) = self.callback_wording.get() else { return Ok(()) };
        while !self.store.connect().await?.is_held().await? {
            let (mut db, now) = (self.store.begin().await?, self.clock.now());
            let Some((event, attempt)) = db.claim_callback(task, now, now + CLAIM_MS).await? else { break };
            db.commit().await?;
            let (id, mut wait_ms) = (event.id, None);
            if now - event.timestamp <= OLDEST_MS
                && let Some((news, reach)) = self.news_of(task, event).await?
                && let Some(url) = news.spec.callback_url()
                && let Err(Failure { cause, .. }) = self.call_back(url, reach, wording(&news)).await
            {
                wait_ms = retry::wait_ms(attempt).filter(|_| attempt < MAX_ATTEMPTS);
                tracing::info!(task, event = id, attempt, cause, will_retry = wait_ms.is_some(), "a callback failed");
            }
            let mut db = self.store.begin().await?;
            db.settle_callback(task, id, wait_ms.map(|ms| self.clock.now() + ms)).await?;
            db.commit().await?;
        }
        Ok(())
    }

    async fn news_of(&self, id: &str, event: Event) -> Result<Option<(News, Reach)>> {
        let mut db = self.store.connect().await?;
        let Some(task) = db.task(id).await? else { return Ok(None) };
        let Ok(spec) = self.tasks().known_spec(&task) else { return Ok(None) };
        let before = EventFilter { task: Some(id.to_owned()), before: Some(event.id), ..Default::default() };
        let earlier = db.events(&before, EARLIER_EVENTS).await?;
        let reach = access_of(&self.config, &db.account(&task.account).await?).reach;
        Ok(Some((News { event, earlier, task, spec }, reach)))
    }

    async fn call_back(&self, url: &Address, reach: Reach, bodies: Vec<Value>) -> Result<(), Failure> {
        let url = url.expose().parse().map_err(|error| format!("bad URL: {error}"))?;
        for body in bodies {
            let request = self.networks.within(reach).post(&url)?.timeout(ANSWER_DEADLINE).json(&body);
            self.webhooks().send(request).await?;
        }
        Ok(())
    }
}
