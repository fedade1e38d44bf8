//! What large closes and imports cost the requests that come meanwhile.

use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Router;
use axum::body::Body;
use relaymeter::node::Node;
use relaymeter::node::clock::ManualClock;
use relaymeter::time::{DAY_MS, HOUR_MS, Timestamp};
use tower_service::Service;

use super::{MIDNIGHT, TOKEN, day_of_usage, sqlite3, start_node};

const ACCOUNTS: u32 = 2000;
const TASKS: u32 = 20_000;

#[derive(Clone)]
struct Api(Router);

impl Api {
    fn of(node: &Arc<Node>) -> Self {
        Self(relaymeter::api::router(node.clone(), None, Default::default()))
    }

    async fn send(mut self, method: &str, path: String, body: String) -> anyhow::Result<()> {
        let request = axum::http::Request::builder().method(method).uri(&path);
        let request = request.header("authorization", format!("Bearer {TOKEN}")).body(Body::from(body))?;
        let (reply, body) = self.0.call(request).await?.into_parts();
        let body = axum::body::to_bytes(body, usize::MAX).await?;
        anyhow::ensure!(reply.status.is_success(), "{path}: {body:?}");
        Ok(())
    }

    /// Reads and writes in turn until the work is done.
    async fn beside(
        &self,
        what: &str,
        work: impl Future<Output = anyhow::Result<()>> + Send + 'static,
    ) -> anyhow::Result<()> {
        let (began, mut waits) = (Instant::now(), Vec::new());
        let work = tokio::spawn(async move { work.await.map(|()| began.elapsed()) });
        while !work.is_finished() || waits.is_empty() {
            for (method, path, body) in [("GET", "/v1/tasks", ""), ("POST", "/v1/tokens", r#"{"role": "viewer"}"#)] {
                let asked = Instant::now();
                self.clone().send(method, path.to_owned(), body.to_owned()).await?;
                waits.push(asked.elapsed());
                tokio::time::sleep(Duration::from_millis(5)).await;
            }
        }
        waits.sort();
        let (count, took) = (waits.len(), work.await??);
        let (high, highest) = (waits[count * 99 / 100], waits[count - 1]);
        println!("{what}: {took:.0?}; {count} requests meanwhile, 99th percentile {high:.0?}, slowest {highest:.0?}");
        Ok(())
    }
}

pub async fn close_many_accounts() -> anyhow::Result<()> {
    let (dir, clock) = (tempfile::tempdir()?, Arc::new(ManualClock::new(MIDNIGHT)));
    let node = start_node(dir.path(), clock.clone()).await?;
    let api = Api::of(&node);
    for number in 0..ACCOUNTS {
        api.clone().send("POST", "/v1/accounts".to_owned(), format!(r#"{{"id": "a{number}"}}"#)).await?;
    }
    let database = dir.path().join("relaymeter.db");
    sqlite3(&database, &day_of_usage(TASKS, &format!("'a' || (value % {ACCOUNTS})")))?;
    clock.advance_to(MIDNIGHT + DAY_MS + HOUR_MS);
    node.lease().beat().await?;
    let (closing, what) = (node.clone(), format!("closing and exporting {ACCOUNTS} accounts with {TASKS} tasks"));
    api.beside(&what, async move { Ok(closing.books().keep().await?) }).await?;
    let last = node.store.connect().await?.account(&format!("a{}", ACCOUNTS - 1)).await?;
    anyhow::ensure!(last.open_span.start > MIDNIGHT, "the day has not closed");
    Ok(())
}

pub async fn import_a_lot() -> anyhow::Result<()> {
    let year_ago = MIDNIGHT - 365 * DAY_MS;
    let short = |id: i64| (MIDNIGHT + id * 7919 % DAY_MS, 30_000);
    let long = |id: i64| (year_ago + id * 60_000, 365 * DAY_MS);
    for (count, what, span_of) in [
        (5000, "short", &short as &dyn Fn(i64) -> (Timestamp, i64)),
        (50_000, "short", &short),
        (1000, "year-long", &long),
    ] {
        let dir = tempfile::tempdir()?;
        let api = Api::of(&start_node(dir.path(), Arc::new(ManualClock::new(MIDNIGHT + 23 * HOUR_MS))).await?);
        let rows = (0..count).map(|id| {
            let (start, length_ms) = span_of(id);
            format!("{id},task-{},relay_bytes,third,{start},{},900000000\n", id / 20, start + length_ms)
        });
        let file = format!("id,task,meter,party,start,end,quantity\n{}", rows.collect::<String>());
        let import = api.clone().send("POST", "/v1/usage?account=default".to_owned(), file);
        api.beside(&format!("importing {count} {what} records"), import).await?;
        let bill = format!("/v1/accounts/default/bills/{}", MIDNIGHT.utc().date_naive());
        api.beside("  reading their bill", api.clone().send("GET", bill, String::new())).await?;
    }
    Ok(())
}
