//! Several real nodes on one PostgreSQL, with fake media, under faults chosen by a seed.
//!
//! `SIMULATION_SEEDS=40..41 cargo test --test service cluster` replays one seed; a wider range searches.

use proptest::prelude::Rng;
use proptest::test_runner::{RngAlgorithm, TestRng};
use relaymeter::config::Config;
use relaymeter::metering::Meter;
use relaymeter::node::books::Books;
use relaymeter::task::lifecycle::Command;
use relaymeter::time::{SECOND_MS, Span, Timestamp};
use serde_json::{Value, json};

use crate::sim::{Sim, Site, at, columns, task};
use crate::support::decimal;

const TASKS: [&str; 4] = ["a", "b", "c", "d"];
const SKEW_MS: i64 = 100;

#[derive(Clone, Copy, PartialEq, Debug)]
enum Fault {
    /// It runs, but none of its writes reach the store.
    Partitioned,
    Frozen,
    /// Its commits go through and their answers are lost.
    Unanswered,
}

struct Member {
    sim: Sim,
    skew_ms: i64,
    /// With the seconds that are left of it.
    fault: Option<(Fault, u32)>,
}

struct Cluster {
    members: Vec<Member>,
    now: Timestamp,
    joined: i64,
    site: Site,
}

impl Cluster {
    async fn of(size: usize, now: &str) -> Self {
        let mut cluster = Self { site: Site::postgres(), members: Vec::new(), now: at(now), joined: 0 };
        for _ in 0..size {
            cluster.join().await;
        }
        for id in TASKS {
            cluster.members[0]
                .sim
                .post("/v1/tasks", task(id, json!({"retry": {"attempts": 2, "interval_seconds": 3}})))
                .await;
            cluster.round().await;
        }
        cluster
    }

    async fn join(&mut self) {
        self.joined += 1;
        let (skew_ms, node_id) = (self.joined % 3 * SKEW_MS, Some(format!("node-{}", self.joined)));
        self.members.push(Member {
            sim: self.site.boot_with(self.now + skew_ms, Config { node_id, ..Config::default() }).await,
            skew_ms,
            fault: None,
        });
    }

    async fn pass_a_second(&mut self) {
        self.now = self.now + SECOND_MS;
        for member in &mut self.members {
            let own_now = self.now + member.skew_ms;
            match member.fault {
                Some((Fault::Frozen, 0)) => member.sim.clock.skip_to(own_now),
                Some((Fault::Frozen, _)) => {}
                _ => member.sim.clock.advance_to(own_now),
            }
            member.fault = member.fault.and_then(|(fault, left)| Some((fault, left.checked_sub(1)?)));
        }
        self.round().await;
    }

    async fn round(&self) {
        for Member { sim, fault, .. } in &self.members {
            match fault {
                Some((Fault::Unanswered, _)) => sim.node.lease().beat_unanswered().await,
                Some(_) => sim.settle().await,
                None => {
                    sim.node.lease().beat().await.unwrap();
                    sim.node.lease().reap().await.unwrap();
                    sim.round().await;
                }
            }
        }
    }

    fn healthy(&self) -> &Sim {
        &self.members.iter().find(|member| member.fault.is_none()).unwrap().sim
    }

    fn on_air_at(&self, task: &str) -> Vec<usize> {
        (0..self.members.len()).filter(|at| self.members[*at].sim.media.connection(task) == Some(true)).collect()
    }

    async fn billed(&self, task: &str) -> Vec<Span> {
        let (mut spans, mut db) = (Vec::new(), self.healthy().node.store.connect().await.unwrap());
        db.each_record("default", Meter::TaskTime, Span::ALWAYS, &mut |record| {
            spans.extend((record.task == task).then(|| record.span()))
        })
        .await
        .unwrap();
        spans.retain(|span| span.length_ms() > 0);
        spans.sort();
        spans
    }
}

async fn simulate(seed: u64) {
    let mut random = TestRng::from_seed(RngAlgorithm::ChaCha, &[seed.to_le_bytes(); 4].concat());
    let mut pick = |count: usize| random.next_u32() as usize % count;
    let mut cluster = Cluster::of(3, "2027-01-06 23:59").await;
    let (mut connected_ms, mut committed_ms, mut closed_bill) = ([0; TASKS.len()], [0; TASKS.len()], None);
    for second in 0..140 {
        let (member, task) = (pick(3), TASKS[pick(TASKS.len())]);
        let may_fail = cluster.members[member].fault.is_none()
            && cluster.members.iter().filter(|member| member.fault.is_none()).count() > 1;
        match if second < 115 { pick(40) } else { usize::MAX } {
            0 if may_fail => {
                cluster.members.remove(member);
                cluster.join().await;
            }
            choice @ 1..=3 if may_fail => {
                cluster.members[member].fault =
                    Some(([Fault::Partitioned, Fault::Frozen, Fault::Unanswered][choice - 1], 1 + pick(12) as u32))
            }
            4 if cluster.members.iter().all(|member| member.fault.is_none()) => {
                cluster.now = cluster.now + 7 * SECOND_MS;
                cluster.members.iter().for_each(|member| member.sim.clock.skip_to(cluster.now + member.skew_ms));
            }
            choice @ 5..=10 => {
                let command = [Command::Pause, Command::Resume, Command::Restart][choice % 3];
                cluster.healthy().node.tasks().command(task, command).await.unwrap();
            }
            choice @ 11..=15 => cluster
                .members
                .iter()
                .filter(|member| member.fault.is_none())
                .for_each(|member| member.sim.media.set_source(task, choice > 11)),
            _ => {}
        }
        cluster.round().await;
        let before = TASKS.map(|task| {
            cluster
                .members
                .iter()
                .map(|member| (member.sim.media.connection(task), member.fault.map(|(fault, _)| fault)))
                .collect::<Vec<_>>()
        });
        cluster.pass_a_second().await;
        for (at, connections) in before.iter().enumerate() {
            connected_ms[at] += SECOND_MS
                * i64::from(
                    connections.iter().any(|(connection, fault)| connection.is_some() && *fault != Some(Fault::Frozen)),
                );
            committed_ms[at] += SECOND_MS * i64::from(connections.contains(&(Some(true), None)));
        }
        cluster.healthy().node.books().keep().await.unwrap();
        let bill = cluster.healthy().bill("default", "2027-01-06").await;
        if bill["status"] == "closed" {
            assert_eq!(closed_bill.get_or_insert_with(|| bill.clone()), &bill, "seed {seed}: a closed bill changed");
        }
    }
    assert!(closed_bill.is_some());
    for (at, task) in TASKS.into_iter().enumerate() {
        let spans = cluster.billed(task).await;
        assert!(
            spans.windows(2).all(|pair| pair[0].end <= pair[1].start),
            "seed {seed}: {task} is billed twice: {spans:?}"
        );
        // Every second on air that ended in a heartbeat is billed, less what skew costs each time that the task moves.
        let (billed_ms, least_ms) = (
            spans.iter().map(|span| span.length_ms()).sum::<i64>(),
            committed_ms[at] - 2 * SKEW_MS * spans.len() as i64,
        );
        assert!(
            (least_ms..=connected_ms[at]).contains(&billed_ms),
            "seed {seed}: {task} has {billed_ms} ms, not {least_ms} to {}",
            connected_ms[at]
        );
        assert!(cluster.on_air_at(task).len() <= 1, "seed {seed}: {task} is on air twice");
    }
    // Usage that came late is corrected by the next close. After that the bills must match the ledger, with no excuse.
    let sim = cluster.healthy();
    sim.clock.skip_to(at("2027-01-08 00:30"));
    sim.round().await;
    sim.node.books().keep().await.unwrap();
    let mut books = Books::open(&sim.node.store, &sim.node.plans, "default").await.unwrap();
    assert_eq!(books.account.open_day.to_string(), "2027-01-08", "seed {seed}");
    let differences = books.differences("2027-01-01".parse().unwrap()).await.unwrap();
    assert!(differences.is_empty(), "seed {seed}: {differences:?}");
    let billed = sim.bill("default", "2027-01-07").await;
    assert!(decimal(&billed["total"]) > 0.into(), "seed {seed}: there was nothing to compare in {billed}");
}

#[tokio::test]
async fn no_second_is_billed_twice_whatever_fails() {
    let seeds = std::env::var("SIMULATION_SEEDS").unwrap_or("0..3".into());
    let (first, end) = seeds.split_once("..").expect("a range such as 0..100");
    for seed in first.parse().unwrap()..end.parse().unwrap() {
        simulate(seed).await;
    }
}

#[tokio::test]
async fn tasks_spread_out_and_a_dead_nodes_are_live_again_within_ten_seconds() {
    let mut cluster = Cluster::of(2, "2027-01-06 10:00").await;
    for _ in 0..6 {
        cluster.pass_a_second().await;
    }
    assert_eq!(columns(&cluster.healthy().get("/v1/nodes").await["items"], &["load"]), ["2", "2"]);
    cluster.members.remove(0);
    for _ in 0..7 {
        cluster.pass_a_second().await;
    }
    assert!(TASKS.iter().all(|task| cluster.on_air_at(task) == [0]));
}

#[tokio::test]
async fn an_outage_of_the_store_takes_nothing_off_air_and_loses_no_time() {
    let mut cluster = Cluster::of(2, "2027-01-06 10:00").await;
    let places = TASKS.map(|task| cluster.on_air_at(task));
    // One node comes back three seconds before the other.
    cluster
        .members
        .iter_mut()
        .zip([20, 23])
        .for_each(|(member, seconds)| member.fault = Some((Fault::Partitioned, seconds)));
    for _ in 0..35 {
        cluster.pass_a_second().await;
        assert_eq!(TASKS.map(|task| cluster.on_air_at(task)), places);
    }
    for task in TASKS {
        assert_eq!(cluster.billed(task).await.iter().map(|span| span.length_ms()).collect::<Vec<_>>(), [35_000]);
    }
}

#[tokio::test]
async fn a_drained_node_hands_over_without_waiting_for_any_timer() {
    let cluster = Cluster::of(2, "2027-01-06 10:00").await;
    cluster.healthy().post("/v1/nodes/node-1/drain", Value::Null).await;
    for _ in 0..1000 {
        cluster.round().await;
        if TASKS.iter().all(|task| cluster.on_air_at(task) == [1]) {
            return;
        }
    }
    panic!("the tasks were not handed over");
}

#[tokio::test]
async fn the_heartbeat_needs_none_of_the_connections_that_requests_use() {
    let site = Site::postgres();
    let sim = site.boot("2027-01-06 10:00").await;
    let all = futures_util::future::try_join_all((0..12).map(|_| sim.node.store.connect())).await.unwrap();
    sim.clock.advance_to(sim.now() + 3000);
    sim.node.lease().beat().await.unwrap();
    assert_eq!((sim.node.lease().last_beat(), all.len()), (sim.now(), 12));
}

#[tokio::test]
async fn the_ledger_waits_for_an_account_before_it_locks_any_task() {
    let site = Site::postgres();
    let sim = site.boot("2027-01-06 23:59:59").await;
    sim.post("/v1/tasks", task("show", json!({}))).await;
    // A batch that crosses midnight changes both the account and the task.
    sim.clock.advance_to(at("2027-01-07 00:00:01"));
    sim.media.set_source("show", false);
    sim.settle().await;

    // This takes its locks as a change of the account does, which then tells the account's tasks.
    let mut editor = site.postgres.as_ref().unwrap().connect().await;
    sqlx::raw_sql("BEGIN; UPDATE accounts SET revision = revision + 1").execute(&mut editor).await.unwrap();
    let edit = async {
        while site.select("SELECT COUNT(*)::text FROM pg_locks WHERE NOT granted").await == "0" {}
        let locked = sqlx::raw_sql("SELECT id FROM tasks FOR UPDATE NOWAIT").execute(&mut editor).await;
        sqlx::raw_sql("COMMIT").execute(&mut editor).await.unwrap();
        locked
    };
    let lease = sim.node.lease();
    let (beat, edit) = tokio::join!(lease.beat(), edit);
    beat.unwrap();
    edit.expect("the ledger held a task while it waited for the account");
}
