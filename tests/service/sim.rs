//! A real node, store and API, with a clock that the test moves and fake media.

use std::cell::Cell;
use std::sync::{Arc, LazyLock};

use axum::Router;
use relaymeter::config::Config;
use relaymeter::net::Networks;
use relaymeter::node::clock::{Clock, ManualClock};
use relaymeter::node::{Node, Parts};
use relaymeter::secret::Secret;
use relaymeter::store::{Store, Use};
use relaymeter::task::status::OutputState;
use relaymeter::time::Timestamp;
use serde_json::{Value, json};
use tempfile::TempDir;
use tower_service::Service;

use crate::fake_media::FakeMedia;
use crate::support::{Postgres, Reply, TOKEN};

/// Makes two tests of an async function that takes a [`Site`].
macro_rules! on_both_stores {
    ($($name:ident),+ $(,)?) => {$(
        mod $name {
            #[tokio::test]
            async fn on_sqlite() {
                super::$name(&crate::sim::Site::sqlite()).await;
            }

            #[tokio::test]
            async fn on_postgres() {
                super::$name(&crate::sim::Site::postgres()).await;
            }
        }
    )+};
}
pub(crate) use on_both_stores;

pub const SECRET_KEY: &str = "secret-key-of-the-simulation";

/// A time in UTC such as `2027-01-06 10:00` or `2027-01-06 10:00:05`.
pub fn at(text: &str) -> Timestamp {
    format!("{}{}Z", text.replace(' ', "T"), if text.len() == 16 { ":00" } else { "" }).parse().unwrap()
}

/// A task that nothing ever connects to, with `more` merged in.
pub fn task(id: &str, more: Value) -> Value {
    let source = json!({"kind": "live", "url": "rtmp://origin.example/live/in"});
    let mut task = json!({"id": id, "source": source, "targets": [{"name": "out", "url": "rtmp://out.example/live", "key": format!("key-of-{id}")}]});
    relaymeter::task::merge_patch(&mut task, &more);
    task
}

/// What outlives a node: its folder and its database.
pub struct Site {
    pub dir: TempDir,
    pub postgres: Option<Postgres>,
    sqlite: tokio::sync::OnceCell<Store>,
}

impl Site {
    pub fn sqlite() -> Self {
        Self { dir: TempDir::new().unwrap(), postgres: None, sqlite: Default::default() }
    }

    pub fn postgres() -> Self {
        Self { postgres: Some(Postgres::start()), ..Self::sqlite() }
    }

    /// Changes the store behind the service's back.
    pub async fn sql(&self, statements: &str) {
        let statements = sqlx::raw_sql(sqlx::AssertSqlSafe(statements));
        match &self.postgres {
            Some(postgres) => _ = statements.execute(&mut postgres.connect().await).await.unwrap(),
            None => _ = statements.execute(&mut self.connect_to_sqlite().await).await.unwrap(),
        }
    }

    /// The text that a query selects.
    pub async fn select(&self, query: &str) -> String {
        let query = sqlx::AssertSqlSafe(query);
        match &self.postgres {
            Some(postgres) => sqlx::query_scalar(query).fetch_one(&mut postgres.connect().await).await.unwrap(),
            None => sqlx::query_scalar(query).fetch_one(&mut self.connect_to_sqlite().await).await.unwrap(),
        }
    }

    async fn connect_to_sqlite(&self) -> sqlx::SqliteConnection {
        let url = format!("sqlite:{}", self.dir.path().join("relaymeter.db").display());
        <sqlx::SqliteConnection as sqlx::Connection>::connect(&url).await.unwrap()
    }

    pub async fn boot(&self, now: &str) -> Sim {
        self.boot_with(at(now), Config { node_id: Some("node".into()), ..Config::default() }).await
    }

    pub async fn boot_with(&self, now: Timestamp, config: Config) -> Sim {
        static NETWORKS: LazyLock<Networks> = LazyLock::new(|| Networks::new(None).unwrap());
        let config = Config { data_dir: self.dir.path().to_owned(), admin_token: Some(Secret::new(TOKEN)), ..config };
        let store = match &self.postgres {
            Some(postgres) => Store::open(&postgres.url, Use::Serve).await.unwrap(),
            None => self
                .sqlite
                .get_or_init(async || Store::open(config.database_url().expose(), Use::Serve).await.unwrap())
                .await
                .clone(),
        };
        let (clock, media, secret_key) =
            (Arc::new(ManualClock::new(now)), FakeMedia::default(), Secret::new(SECRET_KEY));
        let parts = Parts {
            config,
            store,
            secret_key,
            clock: clock.clone(),
            media: Arc::new(media.clone()),
            ingest: Default::default(),
            networks: NETWORKS.clone(),
        };
        let node = Node::start(parts).await.unwrap();
        Sim { router: relaymeter::api::router(node.clone(), None, Default::default()), node, clock, media }
    }
}

/// Dropping it is a crash.
pub struct Sim {
    pub node: Arc<Node>,
    pub clock: Arc<ManualClock>,
    pub media: FakeMedia,
    router: Router,
}

impl Drop for Sim {
    fn drop(&mut self) {
        self.node.lease().abandon();
    }
}

impl Sim {
    /// Lets owners and fake media answer each other, without touching the store.
    pub async fn settle(&self) {
        for _ in 0..3 {
            self.node.lease().settle().await;
            tokio::task::yield_now().await;
        }
    }

    /// One round of the duties that concern tasks.
    pub async fn round(&self) {
        self.settle().await;
        self.node.placement().place().await.unwrap();
        self.settle().await;
        self.node.lease().beat().await.unwrap();
        self.node.changes.notify();
    }

    /// Jumps to a time, so every timer before it fires late, and does all that is then due.
    pub async fn go_to(&self, time: &str) {
        self.clock.advance_to(at(time));
        self.node.schedules().make_runs().await.unwrap();
        self.round().await;
        self.node.books().keep().await.unwrap();
        self.round().await;
    }

    pub fn now(&self) -> Timestamp {
        self.clock.now()
    }

    pub async fn send_with(&self, method: &str, path: &str, headers: &[(&str, &str)], body: Vec<u8>) -> Reply {
        let request =
            headers.iter().fold(axum::http::Request::builder().method(method).uri(path), |request, (name, value)| {
                request.header(*name, *value)
            });
        let answered = Cell::new(method == "GET");
        let answer = async {
            let response = self.router.clone().call(request.body(axum::body::Body::from(body)).unwrap()).await.unwrap();
            answered.set(true);
            response.into_parts()
        };
        let work = async {
            while !answered.get() {
                self.round().await;
            }
        };
        let ((parts, body), ()) = tokio::join!(answer, work);
        if method != "GET" && parts.status.is_success() {
            self.round().await;
        }
        let endless = parts.headers.get("content-type").is_some_and(|kind| kind == "text/event-stream");
        let body = if endless { Vec::new() } else { axum::body::to_bytes(body, usize::MAX).await.unwrap().to_vec() };
        Reply { status: parts.status.as_u16(), headers: parts.headers, body }
    }

    /// A string is sent as it is, and null is no body.
    pub async fn send_as(&self, token: &str, method: &str, path: &str, body: Value) -> Reply {
        let body = match body {
            Value::Null => String::new(),
            Value::String(text) => text,
            json => json.to_string(),
        };
        self.send_with(method, path, &[("authorization", &format!("Bearer {token}"))], body.into()).await
    }

    pub async fn send(&self, method: &str, path: &str, body: Value) -> Reply {
        self.send_as(TOKEN, method, path, body).await
    }

    pub async fn call(&self, method: &str, path: &str, body: Value) -> Value {
        let reply = self.send(method, path, body).await;
        assert!(reply.status < 300, "{method} {path} gave {}: {}", reply.status, reply.text());
        reply.json()
    }

    pub async fn get(&self, path: &str) -> Value {
        self.call("GET", path, Value::Null).await
    }

    pub async fn post(&self, path: &str, body: Value) -> Value {
        self.call("POST", path, body).await
    }

    pub async fn act(&self, task: &str, action: &str) -> Value {
        self.post(&format!("/v1/tasks/{task}/{action}"), Value::Null).await
    }

    pub async fn state(&self, task: &str) -> String {
        self.get(&format!("/v1/tasks/{task}")).await["state"].as_str().unwrap().to_owned()
    }

    pub async fn bill(&self, account: &str, day: &str) -> Value {
        self.get(&format!("/v1/accounts/{account}/bills/{day}")).await
    }

    /// `rows` follow the header `id,account,task,meter,start,end,quantity,region,direction,service,label.team`.
    pub async fn import(&self, rows: &str) -> Value {
        self.post(
            "/v1/usage?timezone=UTC",
            json!(format!("id,account,task,meter,start,end,quantity,region,direction,service,label.team\n{rows}")),
        )
        .await
    }

    /// Uploads a plan that bills a minute of a task at `price` euros, with `more` keys of its own.
    pub async fn plan(&self, name: &str, price: &str, more: &str) {
        let minutes = format!("meter = 'task_time', measure = 'duration', unit = 'minute', price = '{price}'");
        let text = format!(
            "currency = 'EUR'\nfree = [{{ meter = 'relay_bytes' }}]\ncharges.minutes = {{ {minutes} }}\n{more}"
        );
        self.call("PUT", &format!("/v1/plans/{name}"), json!(text)).await;
    }

    /// Imports a task's run of so many minutes, from the start of a day.
    pub async fn import_minutes(&self, account: &str, day: &str, minutes: i64) {
        let start = at(&format!("{day} 00:00"));
        self.import(&format!("{day}-{minutes},{account},run-{minutes},task_time,{start},{}", start + minutes * 60_000))
            .await;
    }

    /// Has the task's media say that these targets are connected.
    pub async fn report_live(&self, task: &str, targets: &[&str]) {
        let mut report = relaymeter::media::Report::default();
        for name in targets {
            report.status.targets.entry((*name).to_owned()).or_default().state = OutputState::Live;
        }
        self.media.report(task, report);
        self.round().await;
    }

    /// The status and the problem's detail.
    pub async fn refusal(&self, method: &str, path: &str, body: Value) -> String {
        let reply = self.send(method, path, body).await;
        format!("{} {}", reply.status, reply.json()["detail"].as_str().unwrap_or_default())
    }

    pub async fn token(&self, role: &str, account: Option<&str>) -> String {
        self.post("/v1/tokens", json!({"role": role, "account": account})).await["token"].as_str().unwrap().to_owned()
    }
}

/// Some fields of each item of a list, joined by spaces.
pub fn columns(list: &Value, fields: &[&str]) -> Vec<String> {
    let cell = |item: &Value, field: &&str| {
        item.pointer(&format!("/{field}"))
            .map_or("-".into(), |value| value.as_str().map_or(value.to_string(), str::to_owned))
    };
    list.as_array()
        .unwrap()
        .iter()
        .map(|item| fields.iter().map(|field| cell(item, field)).collect::<Vec<_>>().join(" "))
        .collect()
}
