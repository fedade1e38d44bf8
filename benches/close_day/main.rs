//! Closes a day of many tasks, each with a byte sample for every five minutes, and compares that with `sqlite3`
//! summing the same samples. Also rates imported records at two sizes, and measures what large closes and imports cost
//! other requests. Run it with `cargo bench --bench close_day`.

mod bystanders;

use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use std::time::{Duration, Instant};

use relaymeter::billing::plan::Catalog;
use relaymeter::billing::rating::rate_all;
use relaymeter::config::Config;
use relaymeter::media::{Engine, Ingest, Settings};
use relaymeter::metering::Usage;
use relaymeter::metering::import::{Defaults, read_usage};
use relaymeter::net::Networks;
use relaymeter::node::clock::ManualClock;
use relaymeter::node::{Node, Parts};
use relaymeter::secret::Secret;
use relaymeter::store::{Store, Use};
use relaymeter::time::{DAY_MS, HOUR_MS, Timestamp};

const MIDNIGHT: Timestamp = Timestamp::from_ms(20_830 * DAY_MS);
const RATING_RUNS: usize = 9;
const TOKEN: &str = "token-of-the-benchmark-0123456789";

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    for tasks in [1000, 10_000] {
        close_a_day(tasks).await?;
    }
    bystanders::close_many_accounts().await?;
    bystanders::import_a_lot().await?;
    for records in [20_000, 200_000] {
        let mut runs = (0..RATING_RUNS).map(|_| rate_records(records)).collect::<anyhow::Result<Vec<_>>>()?;
        runs.sort();
        println!("{records} imported records are read and rated in {} ms", runs[RATING_RUNS / 2].as_millis());
    }
    Ok(())
}

async fn close_a_day(tasks: u32) -> anyhow::Result<()> {
    let dir = tempfile::tempdir()?;
    let clock = Arc::new(ManualClock::new(MIDNIGHT));
    let node = start_node(dir.path(), clock.clone()).await?;
    let database = dir.path().join("relaymeter.db");
    sqlite3(&database, &day_of_usage(tasks, "'default'"))?;
    let sum = || sqlite3(&database, "SELECT slot_ms, SUM(amount) FROM samples GROUP BY slot_ms");
    let baseline = sum()?.min(sum()?);

    clock.advance_to(MIDNIGHT + DAY_MS + HOUR_MS);
    // A heartbeat that reaches into the day makes a close start over. In service, the last of those is long past.
    node.lease().beat().await?;
    let began = Instant::now();
    let (closing, mut slowest_beat, mut closed_after) = (node.clone(), Duration::ZERO, None);
    let close = tokio::spawn(async move { closing.books().keep().await });
    while !close.is_finished() {
        let beat = Instant::now();
        node.lease().beat().await?;
        let is_closed = node.store.connect().await?.account("default").await?.open_span.start > MIDNIGHT;
        slowest_beat = slowest_beat.max(beat.elapsed());
        closed_after = closed_after.or(is_closed.then(|| began.elapsed()));
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    close.await??;
    let (exported_after, day) = (began.elapsed(), MIDNIGHT.utc().date_naive());
    let bills = node.store.connect().await?.bills("default", day, day).await?;
    anyhow::ensure!(bills.first().is_some_and(|bill| bill.lines.len() == tasks as usize + 1), "the bill is wrong");
    let status = std::fs::read_to_string("/proc/self/status")?;
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap_or_default().trim();
    println!(
        "{tasks} tasks: closed in {:.0?}, exported by {exported_after:.0?}; sqlite3 sums the samples in {baseline:.0?}; \
         slowest heartbeat and read {slowest_beat:.0?}; peak memory {peak}",
        closed_after.unwrap_or(exported_after)
    );
    Ok(())
}

async fn start_node(dir: &Path, clock: Arc<ManualClock>) -> anyhow::Result<Arc<Node>> {
    let config = Config { data_dir: dir.to_owned(), admin_token: Some(Secret::new(TOKEN)), ..Config::default() };
    let (store, networks) = (Store::open(config.database_url().expose(), Use::Serve).await?, Networks::new(None)?);
    let settings = Settings {
        files_dir: config.files_dir(),
        cache_dir: dir.to_owned(),
        cache_bytes: 0,
        encoders: config.encoders.clone(),
    };
    let media = Arc::new(Engine::new(settings, networks.clone(), Ingest::default())?);
    Node::start(Parts {
        config,
        store,
        secret_key: Secret::new("bench"),
        clock,
        media,
        ingest: Ingest::default(),
        networks,
    })
    .await
}

/// The rows that the ledger writes for tasks that run all day. `account` is SQL of a task's number, `value`.
fn day_of_usage(tasks: u32, account: &str) -> String {
    let (start, series) = (MIDNIGHT.ms(), r#"{"party":"third","region":"default"}"#);
    format!(
        "CREATE TEMP VIEW task AS SELECT printf('%020d', value) AS id, {account} AS account FROM generate_series(1, {tasks});
         INSERT INTO intervals SELECT id, 'task_time', '{{}}', 0, {start}, {start} + {DAY_MS}, NULL, account, '{{}}' FROM task;
         INSERT INTO counters SELECT id, account, id, 'relay_bytes', '{series}' FROM task;
         INSERT INTO samples SELECT {start} + value * 300000, id, 112500000 + value FROM generate_series(0, 287) CROSS JOIN counters;
         INSERT INTO totals SELECT account, 'relay_bytes', slot_ms, '{series}', 'boot', SUM(amount)
             FROM samples JOIN counters ON counters.id = counter GROUP BY account, slot_ms;
         PRAGMA wal_checkpoint(TRUNCATE);"
    )
}

fn sqlite3(database: &Path, sql: &str) -> anyhow::Result<Duration> {
    let began = Instant::now();
    let output = Command::new("sqlite3").arg(database).arg(sql).output()?;
    anyhow::ensure!(output.status.success(), "sqlite3: {}", String::from_utf8_lossy(&output.stderr));
    Ok(began.elapsed())
}

fn rate_records(count: i64) -> anyhow::Result<Duration> {
    let rows = (0..count).map(|id| {
        let start = MIDNIGHT + id * 7919 % DAY_MS;
        format!("{id},acme,task-{},task_time,{start},{}\n", id / 20, start + 30_000)
    });
    let (file, catalog) =
        (format!("id,account,task,meter,start,end\n{}", rows.collect::<String>()), Catalog::shipped());
    let (began, mut usage) = (Instant::now(), Usage::default());
    read_usage(file.as_bytes(), Defaults::default())?.iter().for_each(|(_, record)| usage.add(record));
    anyhow::ensure!(
        !rate_all("acme", catalog.get("standard")?, chrono_tz::UTC, &usage).is_empty(),
        "nothing was billed"
    );
    Ok(began.elapsed())
}
