//! Whole nodes on one real store: placement, leases, workers, drains, schedules, the ledger and the books.

mod member;
mod workers;

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use serde_json::json;

use super::observer::Observer;
use super::script::{Operation, Random, outputs_of};
use super::world::{Peer, World};
use super::{STEP_MS, for_each_seed};
use crate::config::Config;
use crate::error::Error;
use crate::media::ingest::Presence;
use crate::metering::Meter;
use crate::node::Node;
use crate::node::tasks::NewTask;
use crate::secret::reveal;
use crate::store::Store;
use crate::store::tasks::Request;
use crate::task::lifecycle::{Command, State};
use crate::task::{Schedule, TaskSpec};
use crate::time::{SECOND_MS, Span, Timestamp};
use member::{Member, Outside, StoreFault, world_of};

const NODES: usize = 2;
const TASKS: [&str; 3] = ["a", "b", "c"];
/// It makes one run, at midnight.
const SCHEDULE: &str = "nightly";
const SKEW_MS: i64 = 100;
const DISTURBED_MS: i64 = 40 * SECOND_MS;

fn midnight() -> Timestamp {
    "2027-01-07T00:00:00Z".parse().unwrap()
}

struct Cluster {
    members: Vec<Member>,
    outside: Arc<Mutex<Outside>>,
    specs: BTreeMap<&'static str, TaskSpec>,
    /// The service's time, less each node's skew.
    now: Timestamp,
    started: usize,
    /// Whether the schedule is enabled.
    run_allowed: bool,
    store: Store,
    dir: tempfile::TempDir,
}

impl Cluster {
    async fn new(random: &mut Random) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let (store, now) = (Store::shared_in(dir.path()).await.unwrap(), midnight() - 20 * SECOND_MS);
        let (members, outside, specs) = Default::default();
        let mut cluster = Self { members, outside, specs, now, started: 0, run_allowed: true, store, dir };
        for place in 0..NODES {
            let member = cluster.start_member(place).await;
            cluster.members.push(member);
        }
        for id in TASKS.into_iter().chain([SCHEDULE]) {
            let spec = random.task(id, (id != SCHEDULE).then_some(now));
            let mut world = World::new(Observer::new(spec.retry.unwrap_or_default(), true));
            world.publish_to(random.below(NODES));
            cluster.outside.lock().worlds.insert(id.to_owned(), world);
            cluster.specs.insert(id, spec.clone());
            if id != SCHEDULE {
                let new = NewTask { id: id.to_owned(), account: "default".to_owned(), schedule: None, spec };
                cluster.node().tasks().create(new).await.unwrap();
            }
        }
        cluster.set_schedule(true).await;
        cluster
    }

    async fn start_member(&mut self, place: usize) -> Member {
        self.started += 1;
        let (data_dir, node_id) =
            (self.dir.path().join(self.started.to_string()), Some(format!("node-{}", self.started)));
        let config = Config { data_dir, node_id, capacity: Some(400), ..Config::default() };
        Member::start(place, config, self.store.clone(), &self.outside, self.now + place as i64 * SKEW_MS).await
    }

    /// One that can reach the store.
    fn node(&self) -> &Arc<Node> {
        &self.members.iter().find(|member| member.fault.is_none()).unwrap().node
    }

    async fn set_schedule(&mut self, enabled: bool) {
        let task = reveal(&self.specs[SCHEDULE]);
        let schedule =
            json!({"cron": "0 0 * * *", "timezone": "UTC", "duration_minutes": 60, "enabled": enabled, "task": task});
        let schedule = Schedule::read(schedule).unwrap();
        self.node().schedules().save(SCHEDULE, "default", |_| Ok(schedule)).await.unwrap();
        self.node().schedules().make_runs().await.unwrap();
        self.run_allowed = enabled;
    }

    async fn disturb(&mut self, random: &mut Random) {
        let (place, now_ms) = (random.below(NODES), self.outside.lock().now_ms);
        let all_are_well = self.members.iter().all(|member| member.fault.is_none());
        match random.below(29) {
            0 if all_are_well => {
                self.members[place] = self.start_member(place).await;
                for world in self.outside.lock().worlds.values_mut().filter(|world| world.encoder_node == place) {
                    world.encoder = Presence::Absent;
                }
            }
            1 | 2 if all_are_well => {
                let fault = random.of(&[StoreFault::CutOff, StoreFault::Unanswered]);
                self.members[place].fault = Some((fault, now_ms + random.of(&[2, 4, 12]) * SECOND_MS));
            }
            3 | 4 => self.drain(place, random.one_in(2)).await,
            5 if all_are_well => {
                self.now = self.now + 7 * SECOND_MS;
                for (place, member) in (0..).zip(&self.members) {
                    member.clocks().for_each(|clock| clock.skip_to(self.now + place * SKEW_MS));
                }
                self.outside.lock().worlds.values_mut().for_each(|world| world.observer.clock_stepped());
            }
            6 | 7 if all_are_well && self.now < midnight() - 3 * SECOND_MS => {
                self.set_schedule(random.one_in(2)).await;
            }
            8 if all_are_well => {
                self.members[place].kill_controller().await;
                self.members[place].fault = Some((StoreFault::CutOff, now_ms + random.of(&[0, 2, 8]) * SECOND_MS));
            }
            9 if all_are_well => self.members[place].reload().await,
            10 | 11 => {
                let lost = self.members[place].kill_worker(random.below(8));
                for (id, spec) in &self.specs {
                    if spec.source.ingest_key().is_some_and(|key| lost.iter().any(|lost| lost == key.expose())) {
                        self.outside.lock().worlds.get_mut(*id).unwrap().encoder = Presence::Absent;
                    }
                }
            }
            12 => match self.node().roster().move_task(random.of(&TASKS)).await {
                Ok(_) | Err(Error::Conflict(_)) => {}
                Err(error) => panic!("{error}"),
            },
            _ => self.disturb_task(random.of(&TASKS), random).await,
        }
    }

    async fn drain(&self, place: usize, draining: bool) {
        let name = self.members[place].node.config.node_id();
        match self.node().roster().set_draining(&name, draining).await {
            // It has been taken for dead.
            Ok(()) | Err(Error::NotFound(_)) => {}
            Err(error) => panic!("{error}"),
        }
    }

    async fn disturb_task(&mut self, id: &'static str, random: &mut Random) {
        let operation = {
            let mut outside = self.outside.lock();
            let world = outside.worlds.get_mut(id).unwrap();
            let operation = random.happening(id, &self.specs[id], world, NODES);
            // The real ingest times a silence by the real clock.
            if self.specs[id].source.ingest_key().is_some() {
                world.source = Peer::Up;
            }
            operation
        };
        let tasks = self.node().tasks();
        let (outcome, edited) = match operation {
            None => return,
            Some(Operation::Request(Request::Command(command))) => (tasks.command(id, command).await, None),
            Some(Operation::Request(request)) => (tasks.request(id, &request).await, None),
            Some(Operation::Edit(spec)) => (tasks.edit(id, None, |_| Ok((*spec).clone())).await, Some(*spec)),
        };
        match outcome {
            Ok(_) => self.specs.extend(edited.map(|spec| (id, spec))),
            // It has ended, or is about to, or no node has room for the edit.
            Err(Error::Conflict(_) | Error::Invalid(_)) => {}
            Err(error) => panic!("{error}"),
        }
    }

    /// Rounds come every second, as heartbeats do.
    async fn pass_a_second(&mut self) {
        for _ in 0..SECOND_MS / STEP_MS {
            self.follow_encoders();
            for member in &self.members {
                member.settle().await;
            }
            self.now = self.now + STEP_MS;
            self.pass_time_outside();
            for member in &self.members {
                member.settle().await;
            }
        }
        for place in 0..NODES {
            self.follow_encoders();
            self.members[place].round().await;
        }
        self.check_bill().await;
    }

    fn follow_encoders(&mut self) {
        let outside = self.outside.lock();
        for (id, spec) in &self.specs {
            let (Some(key), world) = (spec.source.ingest_key(), &outside.worlds[*id]) else { continue };
            for (place, member) in self.members.iter_mut().enumerate() {
                member.follow_encoder(id, key, world.encoder, world.encoder_node == place);
            }
        }
    }

    fn pass_time_outside(&mut self) {
        let Outside { now_ms, worlds, relays, .. } = &mut *self.outside.lock();
        *now_ms += STEP_MS;
        for (place, member) in (0..).zip(&mut self.members) {
            member.clocks().for_each(|clock| clock.advance_to(self.now + place * SKEW_MS));
            member.fault.take_if(|(_, until_ms)| *until_ms <= *now_ms);
        }
        for open in relays.values_mut() {
            open.relay.pass_time(worlds.get_mut(&open.world).unwrap(), *now_ms);
            open.send_events();
        }
        for (id, world) in worlds {
            let is_its_encoder = |open: &member::OpenRelay| open.world == *id && open.node == world.encoder_node;
            if world.encoder == Presence::Left
                && self.specs[id.as_str()].source.backup().is_none()
                && relays.values().any(is_its_encoder)
            {
                world.observer.free_from(*now_ms);
            }
        }
    }

    async fn check_bill(&self) {
        let mut db = self.store.connect().await.unwrap();
        for meter in [Meter::TaskTime, Meter::TranscodeTime, Meter::RecordingTime, Meter::RelayBytes] {
            let mut records: BTreeMap<String, Vec<(Span, i64)>> = BTreeMap::new();
            let mut take = |record: crate::metering::UsageRecord| {
                let amount = record.quantity.map_or(record.span().length_ms(), |bytes| bytes.try_into().unwrap());
                records.entry(world_of(&record.task).to_owned()).or_default().push((record.span(), amount));
            };
            db.each_record("default", meter, Span::ALWAYS, &mut take).await.unwrap();
            let outside = self.outside.lock();
            for (id, mut records) in records {
                let observer = &outside.worlds[&id].observer;
                let max = match meter {
                    Meter::TaskTime => observer.billable_ms(outside.now_ms),
                    Meter::TranscodeTime => observer.transcoding_ms,
                    Meter::RecordingTime => observer.recording_ms,
                    _ => observer.billable_bytes as i64,
                };
                let billed: i64 = records.iter().map(|(_, amount)| amount).sum();
                assert!(billed <= max, "{id} has {billed} of {meter} at {} ms, of at most {max}", outside.now_ms);
                assert!(id != SCHEDULE || self.run_allowed || billed == 0, "a run that was called off is billed");
                records.retain(|(_, amount)| *amount > 0);
                records.sort();
                let overlaps = records.windows(2).any(|pair| pair[0].0.end > pair[1].0.start);
                assert!(meter != Meter::TaskTime || !overlaps, "{id} is billed twice: {records:?}");
            }
        }
    }

    /// Those that could be on air at all their outputs, from one node, and are not. It resumes them if need be.
    async fn tasks_off_air(&self) -> Vec<String> {
        let mut off_air = Vec::new();
        for task in self.node().tasks().list(&Default::default(), 10).await.unwrap() {
            let (world, state) = (world_of(&task.id), task.phase.state);
            if state == State::Ended || self.node().tasks().spec_of(&task).unwrap().window().start > self.now + 60_000 {
                continue;
            }
            if matches!(state, State::Paused | State::Failed) {
                let _ = self.node().tasks().command(&task.id, Command::Resume).await;
            }
            let outside = self.outside.lock();
            let relays = outside.relays.values().filter(|open| open.world == world);
            let delivering: usize = relays.map(|open| open.relay.delivering(outside.now_ms).count()).sum();
            if state != State::Running || delivering != outputs_of(&self.specs[world]).count() {
                off_air.push(format!("{} is {:?} and delivers to {delivering}", task.id, task.phase));
            }
        }
        off_air
    }
}

async fn simulate(seed: u64) {
    let mut random = Random::new(seed);
    let mut cluster = Cluster::new(&mut random).await;
    let mut disturbances = 0;
    while cluster.outside.lock().now_ms < DISTURBED_MS {
        for _ in 0..random.below(3) {
            cluster.disturb(&mut random).await;
            disturbances += 1;
        }
        cluster.pass_a_second().await;
    }

    let day = "2027-01-06".parse().unwrap();
    cluster.node().books().keep().await.unwrap();
    let bill =
        async |cluster: &Cluster| cluster.node().books().open("default").await.unwrap().bills(day, day).await.unwrap();
    let first_bill = json!(bill(&cluster).await[0]);
    cluster.members.iter_mut().for_each(|member| member.fault = None);
    for world in cluster.outside.lock().worlds.values_mut() {
        world.mend();
        if world.encoder.publisher().is_none() {
            world.publish_to(random.below(NODES));
        }
    }
    for place in 0..NODES {
        cluster.drain(place, false).await;
    }
    for second in 0.. {
        cluster.pass_a_second().await;
        let off_air = cluster.tasks_off_air().await;
        if off_air.is_empty() {
            break;
        }
        assert!(second < 90, "{off_air:?}");
    }

    let tasks = cluster.node().tasks().list(&Default::default(), 10).await.unwrap();
    assert!(tasks.iter().all(|task| task.epoch <= 3 * disturbances + 6), "a task is claimed over and over: {tasks:?}");
    let has_run = tasks.iter().any(|task| task.schedule.is_some() && task.phase.state != State::Scheduled);
    assert!(has_run || !cluster.run_allowed, "the schedule made no run");
    assert!(first_bill["status"] == "open" || first_bill == json!(bill(&cluster).await[0]), "a closed bill changed");
}

#[test]
fn no_cluster_bills_for_nothing_and_none_wedges() {
    for_each_seed(0..200, |seed| {
        tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(simulate(seed));
    });
}
