//! Webhooks and the queue of what is still to be delivered to them.

use serde::Serialize;
use utoipa::ToSchema;

use super::events::Event;
use super::sql::sql;
use super::{Connection, Transaction};
use crate::error::Result;
use crate::time::Timestamp;

/// Events are queued for a webhook whose `kinds` is empty or has their kind between spaces. A disabled one has this
/// and then its kinds between commas, which no event matches.
const DISABLED: &str = "disabled:";

#[derive(Clone, Debug)]
pub struct Webhook {
    pub id: String,
    /// `None` hears of every account.
    pub account: Option<String>,
    pub created_at: Timestamp,
    /// Empty means all.
    pub kinds: Vec<String>,
    pub sealed_endpoint: String,
}

#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct Delivery {
    pub event: Event,
    pub attempts: u32,
    /// Null once delivered or given up.
    pub next_attempt_at: Option<Timestamp>,
    pub delivered_at: Option<Timestamp>,
    pub last_error: Option<String>,
}

impl Webhook {
    fn kinds_to_match(&self) -> String {
        if self.kinds.is_empty() { String::new() } else { format!(" {} ", self.kinds.join(" ")) }
    }
}

impl Connection {
    pub(crate) async fn disabled_webhooks(&mut self) -> Result<Vec<String>> {
        self.values(sql!("SELECT id FROM webhooks WHERE kinds LIKE $1", format!("{DISABLED}%"))).await
    }

    pub async fn webhooks(&mut self) -> Result<Vec<Webhook>> {
        self.all_readable(
            sql!("SELECT id, account, created_ms, kinds, sealed_endpoint FROM webhooks ORDER BY created_ms, id"),
            "a webhook",
            |row| {
                let kinds = row.get::<String>(3)?.trim_start_matches(DISABLED).replace(',', " ");
                let kinds = kinds.split_whitespace().map(str::to_owned).collect();
                Ok(Webhook {
                    id: row.get(0)?,
                    account: row.get(1)?,
                    created_at: row.get(2)?,
                    kinds,
                    // Whoever opens it says that it is damaged, and the webhook can still be deleted.
                    sealed_endpoint: row.get(4).unwrap_or_default(),
                })
            },
        )
        .await
    }

    pub async fn webhooks_with_work(&mut self, now: Timestamp) -> Result<Vec<String>> {
        self.values(sql!(
            "SELECT id FROM webhooks WHERE EXISTS (SELECT 1 FROM deliveries WHERE webhook = id AND due_ms <= $1)",
            now
        ))
        .await
    }

    /// Newest first.
    pub async fn deliveries(&mut self, webhook: &str, before: Option<i64>, limit: u32) -> Result<Vec<Delivery>> {
        let query = "SELECT * FROM deliveries JOIN events ON events.id = event WHERE webhook = $1 AND event < $2 ORDER BY event DESC LIMIT $3";
        self.all(sql!(query, webhook, before.unwrap_or(i64::MAX), limit), |row| {
            let (attempts, next_attempt_at, delivered_at) =
                (row.get("attempts")?, row.get("due_ms")?, row.get("delivered_ms")?);
            Ok(Delivery {
                event: Event::read(row)?,
                attempts,
                next_attempt_at,
                delivered_at,
                last_error: row.get("last_error")?,
            })
        })
        .await
    }

    pub async fn pending_deliveries(&mut self) -> Result<i64> {
        Ok(self.value(sql!("SELECT COUNT(*) FROM deliveries WHERE due_ms IS NOT NULL")).await?.unwrap_or(0))
    }
}

impl Transaction {
    pub async fn insert_webhook(&mut self, hook: &Webhook) -> Result<()> {
        let kinds = hook.kinds_to_match();
        let insert =
            "INSERT INTO webhooks (id, account, created_ms, kinds, sealed_endpoint) VALUES ($1, $2, $3, $4, $5)";
        self.run(sql!(insert, hook.id, hook.account, hook.created_at, kinds, hook.sealed_endpoint)).await.map(drop)
    }

    pub async fn delete_webhook(&mut self, id: &str) -> Result<()> {
        self.run(sql!("DELETE FROM webhooks WHERE id = $1", id)).await.map(drop)
    }

    /// What was waiting is given up, and can be resent.
    pub(crate) async fn disable_webhook(&mut self, hook: &Webhook) -> Result<()> {
        let kinds = format!("{DISABLED}{}", hook.kinds.join(","));
        self.run(sql!("UPDATE webhooks SET kinds = $2 WHERE id = $1", hook.id, kinds)).await?;
        let give_up = "UPDATE deliveries SET due_ms = NULL, last_error = 'the webhook was disabled'
            WHERE webhook = $1 AND due_ms IS NOT NULL";
        self.run(sql!(give_up, hook.id)).await.map(drop)
    }

    pub(crate) async fn enable_webhook(&mut self, hook: &Webhook) -> Result<()> {
        self.run(sql!("UPDATE webhooks SET kinds = $2 WHERE id = $1", hook.id, hook.kinds_to_match())).await.map(drop)
    }

    pub(crate) async fn save_endpoint(&mut self, webhook: &str, sealed: &str) -> Result<()> {
        self.run(sql!("UPDATE webhooks SET sealed_endpoint = $2 WHERE id = $1", webhook, sealed)).await.map(drop)
    }

    pub(crate) async fn postpone_deliveries(&mut self, webhook: &str, until: Timestamp) -> Result<()> {
        let postpone = "UPDATE deliveries SET due_ms = $2 WHERE webhook = $1 AND due_ms < $2";
        self.run(sql!(postpone, webhook, until)).await.map(drop)
    }

    /// Takes a due delivery by moving its time to `until`, so that no other node sends it meanwhile.
    pub async fn claim_delivery(
        &mut self,
        webhook: &str,
        now: Timestamp,
        until: Timestamp,
    ) -> Result<Option<Delivery>> {
        let claim = "UPDATE deliveries SET due_ms = $3, attempts = attempts + 1 WHERE webhook = $1 AND due_ms <= $2 AND event =
            (SELECT event FROM deliveries WHERE webhook = $1 AND due_ms <= $2 ORDER BY due_ms, event LIMIT 1) RETURNING event";
        let Some(event) = self.value::<i64>(sql!(claim, webhook, now, until)).await? else { return Ok(None) };
        Ok(self.deliveries(webhook, Some(event + 1), 1).await?.pop())
    }

    pub async fn save_delivery(&mut self, webhook: &str, delivery: &Delivery) -> Result<()> {
        let save =
            "UPDATE deliveries SET due_ms = $3, delivered_ms = $4, last_error = $5 WHERE webhook = $1 AND event = $2";
        self.run(sql!(
            save,
            webhook,
            delivery.event.id,
            delivery.next_attempt_at,
            delivery.delivered_at,
            delivery.last_error
        ))
        .await
        .map(drop)
    }

    pub async fn resend(&mut self, webhook: &str, event: i64, now: Timestamp) -> Result<bool> {
        let resend = "UPDATE deliveries SET due_ms = $3, earlier_attempts = attempts WHERE webhook = $1 AND event = $2";
        Ok(self.run(sql!(resend, webhook, event, now)).await? > 0)
    }

    /// Zero if it was resent while an attempt was under way.
    pub(crate) async fn attempts_since_resend(&mut self, webhook: &str, event: i64) -> Result<u32> {
        let query = "SELECT attempts - earlier_attempts FROM deliveries WHERE webhook = $1 AND event = $2";
        Ok(self.value::<i64>(sql!(query, webhook, event)).await?.unwrap_or(0) as u32)
    }
}
