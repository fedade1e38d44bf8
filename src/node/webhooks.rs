//! Delivering events to webhooks, signed as Standard Webhooks describes.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use ring::hmac;
use serde::{Deserialize, Serialize};
use tokio_util::task::AbortOnDropHandle;

use super::Node;
use crate::error::Result;
use crate::net::{self, Reach};
use crate::secret::Secret;
use crate::store::events::Event;
use crate::store::webhooks::Webhook;
use crate::task::Address;
use crate::time::SECOND_MS;

const SECRET_PREFIX: &str = "whsec_";
const ANSWER_DEADLINE: Duration = Duration::from_secs(10);
/// If a node dies while sending, another sends again after this long.
const CLAIM_MS: i64 = 30 * SECOND_MS;
/// The waits after each failed attempt, which add up to 27 hours.
const RETRY_SECONDS: [i64; 9] = [5, 60, 300, 1800, 3600, 7200, 18_000, 28_800, 36_000];
const POLL: Duration = Duration::from_secs(2);
const SHORTEST_ROUND: Duration = Duration::from_millis(50);

#[derive(Serialize, Deserialize)]
pub struct Endpoint {
    pub url: Address,
    pub secret: Secret,
}

impl Endpoint {
    pub fn new(url: Address) -> Self {
        Self {
            url,
            secret: Secret::new(format!("{SECRET_PREFIX}{}", BASE64_STANDARD.encode(crate::random::bytes::<32>()))),
        }
    }

    fn sign(&self, id: &str, seconds: i64, body: &str) -> String {
        let key = BASE64_STANDARD.decode(self.secret.expose().trim_start_matches(SECRET_PREFIX)).unwrap_or_default();
        let signature =
            hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &key), format!("{id}.{seconds}.{body}").as_bytes());
        format!("v1,{}", BASE64_STANDARD.encode(signature))
    }
}

impl Node {
    /// Keeps one sender running for each webhook that has work, so that a dead receiver delays only itself.
    pub(super) async fn deliver_webhooks(self: &Arc<Self>) -> Result<()> {
        let mut senders: HashMap<String, AbortOnDropHandle<()>> = HashMap::new();
        let mut news = self.news.subscribe();
        loop {
            senders.retain(|_, sender| !sender.is_finished());
            let busy = self.store.read().await?.webhooks_with_work(self.clock.now()).await?;
            for id in busy {
                let node = self.clone();
                senders.entry(id.clone()).or_insert_with(|| {
                    AbortOnDropHandle::new(tokio::spawn(async move {
                        if let Err(error) = node.send_due_events(&id).await {
                            tracing::warn!(webhook = id, "delivery stopped and will go on: {error}");
                        }
                    }))
                });
            }
            tokio::time::sleep(SHORTEST_ROUND).await;
            let _ = tokio::time::timeout(POLL, news.changed()).await;
        }
    }

    /// Tries each of a webhook's due deliveries once.
    pub async fn send_due_events(&self, id: &str) -> Result<()> {
        let mut db = self.store.read().await?;
        let Some(hook) = db.webhooks().await?.into_iter().find(|hook| hook.id == id) else { return Ok(()) };
        drop(db);
        loop {
            let (mut db, now) = (self.store.write().await?, self.clock.now());
            let Some(mut delivery) = db.claim_delivery(id, now, now + CLAIM_MS).await? else { return Ok(()) };
            let reach = match &hook.account {
                Some(account) => self.access(&db.account(account).await?).reach,
                None => Reach::Anywhere,
            };
            db.commit().await?;
            delivery.last_error = self.post(&hook, reach, &delivery.event).await.err();
            let (now, wait) = (self.clock.now(), RETRY_SECONDS.get(delivery.attempts as usize - 1));
            delivery.next_attempt_at =
                wait.filter(|_| delivery.last_error.is_some()).map(|seconds| now + seconds * SECOND_MS);
            delivery.delivered_at = delivery.last_error.is_none().then_some(now).or(delivery.delivered_at);
            let mut db = self.store.write().await?;
            db.save_delivery(id, &delivery).await?;
            db.commit().await?;
        }
    }

    async fn post(&self, hook: &Webhook, reach: Reach, event: &Event) -> Result<(), String> {
        let endpoint: Endpoint = self.vault.open(&hook.id, &hook.sealed_endpoint).map_err(|error| error.to_string())?;
        let url = endpoint.url.expose().parse().map_err(|error| format!("bad URL: {error}"))?;
        let (id, seconds) = (format!("event-{}", event.id), self.clock.now().ms() / SECOND_MS);
        let body = serde_json::to_string(event).map_err(|error| error.to_string())?;
        let request = self.networks.within(reach).post(&url)?.timeout(ANSWER_DEADLINE);
        let request = request
            .header("content-type", "application/json")
            .header("webhook-signature", endpoint.sign(&id, seconds, &body));
        let response = request
            .header("webhook-id", id)
            .header("webhook-timestamp", seconds)
            .body(body)
            .send()
            .await
            .map_err(net::describe)?;
        match response.status() {
            status if status.is_redirection() => Err("the receiver redirected; use its final URL".to_owned()),
            status if status.is_success() => Ok(()),
            status => Err(format!("the receiver answered HTTP {status}")),
        }
    }
}
