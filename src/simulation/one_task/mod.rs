//! One task on one node, with no store and no runtime, so that a seed takes a millisecond or two.

mod ledger;
mod scenarios;

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use super::observer::Observer;
use super::relay::SimulatedRelay;
use super::script::{Operation, Random, outputs_of};
use super::world::{Peer, World};
use super::{STEP_MS, for_each_seed, trace};
use crate::config::Config;
use crate::media::Access;
use crate::media::ingest::Presence;
use crate::media::relay::{Command, Setup};
use crate::metering::Meter;
use crate::net::Reach;
use crate::node::clock::{Readings, Timekeeper};
use crate::node::owner::Assignment;
use crate::node::owner::machine::{Action, Host, Input, Machine};
use crate::secret::Secret;
use crate::store::events::NewEvent;
use crate::store::tasks::Request;
use crate::task::TaskSpec;
use crate::task::lifecycle::{self, Phase, Standing, State};
use crate::time::{DAY_MS, HOUR_MS, SECOND_MS, Timestamp};
use ledger::Ledger;

const START: Timestamp = Timestamp::from_ms(1_800_000_000_000);

struct Simulation {
    world: World,
    /// The world's own time.
    now_ms: i64,
    clock: Timekeeper,
    /// The service's time.
    now: Timestamp,
    wall_error_ms: i64,
    /// A brief error of the wall clock, and when it ends.
    wall_glitch: (i64, i64),
    encoder_heard_ms: i64,
    has_room: bool,
    spec: Arc<TaskSpec>,
    ledger: Ledger,
    requests: Vec<(i64, Request)>,
    requests_made: i64,
    owner: Option<Machine>,
    relay: Option<SimulatedRelay>,
    claims: u32,
    events: Vec<NewEvent>,
}

/// What the owner sees of the node.
struct Node {
    encoder: Presence,
    encoder_silent_ms: i64,
    has_room: bool,
}

impl Host for Node {
    fn config(&self) -> &Config {
        static CONFIG: LazyLock<Config> = LazyLock::new(Config::default);
        &CONFIG
    }

    fn presence(&self, _: &Secret, patience: Duration) -> Presence {
        let is_silent = self.encoder.publisher().is_some() && self.encoder_silent_ms >= patience.as_millis() as i64;
        if is_silent { Presence::Absent } else { self.encoder }
    }

    fn reserve(&self, _: u32, on_air: bool) -> bool {
        on_air || self.has_room
    }

    fn relays_report_steadily(&self) -> bool {
        true
    }
}

impl Simulation {
    fn new(spec: TaskSpec) -> Self {
        let readings = Readings { monotonic: Duration::ZERO, since_boot: Duration::ZERO, reference: START };
        Self {
            world: World::new(Observer::new(spec.retry.unwrap_or_default(), false)),
            now_ms: 0,
            clock: Timekeeper::new(readings, START, None),
            now: START,
            wall_error_ms: 0,
            wall_glitch: (0, 0),
            encoder_heard_ms: 0,
            has_room: true,
            ledger: Ledger::new(START, spec.window().start.max(START)),
            spec: Arc::new(spec),
            requests: Vec::new(),
            requests_made: 0,
            owner: None,
            relay: None,
            claims: 0,
            events: Vec::new(),
        }
    }

    fn assignment(&self) -> Assignment {
        let access = Access { reach: Reach::Public, media_dir: Default::default(), media_part: String::new() };
        Assignment { spec: self.spec.clone(), access, standing: Standing::Good, is_storage_full: false }
    }

    fn state(&self) -> State {
        self.ledger.task.phase.state
    }

    fn billed_ms(&self, meter: Meter) -> i64 {
        self.ledger.billed_ms(meter, self.now)
    }

    fn operate(&mut self, operation: Operation) {
        let request = match operation {
            Operation::Request(request) => request,
            Operation::Edit(spec) => {
                self.spec = spec.into();
                Request::Reload
            }
        };
        trace(self.now_ms, || format!("{request:?}"));
        self.requests_made += 1;
        self.requests.push((self.requests_made, request));
        if self.owner.is_some() {
            self.give(Input::Requests(self.assignment(), self.requests.clone()));
        }
    }

    fn command(&mut self, command: lifecycle::Command) {
        self.operate(Operation::Request(Request::Command(command)));
    }

    /// The process dies, and its successor finds the task as the store has it.
    fn crash(&mut self) {
        if self.owner.take().is_some() {
            self.close_relay();
            self.ledger.close_all(self.now);
            let task = &mut self.ledger.task;
            if task.phase.state.is_active() {
                task.phase = Phase { state: State::Interrupted, ..Phase::scheduled(self.now) };
            }
            task.wake_at = Some(self.now);
            task.status.disconnect();
        }
    }

    fn hang_relay(&mut self) {
        if let Some(relay) = self.relay.as_mut().filter(|relay| !relay.is_hung) {
            relay.is_hung = true;
            self.world.observer.relay_hung(self.now_ms);
        }
    }

    fn close_relay(&mut self) {
        if self.relay.take().is_some() {
            self.world.observer.relay_closed(self.now_ms);
        }
    }

    fn pass_a_step(&mut self) {
        self.now_ms += STEP_MS;
        let (monotonic, (glitch_ms, until_ms)) = (Duration::from_millis(self.now_ms as u64), self.wall_glitch);
        let reference = START + self.now_ms + self.wall_error_ms + if self.now_ms < until_ms { glitch_ms } else { 0 };
        self.now = self.clock.read(Readings { monotonic, since_boot: monotonic, reference });
        assert!(self.now <= START + self.now_ms + self.wall_error_ms, "the clock followed a brief error");
        for gap in self.clock.take_gaps() {
            self.ledger.skip(gap);
            self.world.observer.clock_stepped();
        }
        let is_sending = self.world.encoder.publisher().is_some() && self.world.source == Peer::Up;
        let ends_silence =
            is_sending && self.now_ms - std::mem::replace(&mut self.encoder_heard_ms, self.now_ms) > STEP_MS;
        if let Some(relay) = &mut self.relay {
            relay.pass_time(&mut self.world, self.now_ms);
        }
        self.hear_relay();
        if ends_silence {
            self.give(Input::Publishers);
        }
        if self.world.encoder == Presence::Left && self.spec.source.backup().is_none() {
            self.world.observer.free_from(self.now_ms);
        }
        if self.owner.as_ref().and_then(Machine::deadline).is_some_and(|due| due <= self.now) {
            self.give(Input::Tick);
        }
        assert!(
            self.owner.as_ref().and_then(Machine::deadline).is_none_or(|due| due > self.now),
            "the owner would spin"
        );
        self.place();
        self.check_bill();
    }

    fn place(&mut self) {
        let is_ingest = self.spec.source.ingest_key().is_some();
        let is_published = self.world.encoder.publisher().is_some() && self.encoder_heard_ms == self.now_ms;
        let is_due = self.ledger.task.wake_at.is_some_and(|due| due <= self.now + 1500);
        let must_end = self.state() != State::Ended && self.spec.window().end <= self.now;
        let can_run = is_due && self.has_room && (!is_ingest || is_published);
        if self.owner.is_none() && (can_run || must_end || !self.requests.is_empty()) {
            self.claims += 1;
            self.owner = Some(Machine::new(self.ledger.task.clone(), self.assignment()));
            self.give(Input::Begin(self.requests.clone()));
        }
    }

    fn give(&mut self, input: Input) {
        self.step_owner(input);
        self.hear_relay();
    }

    fn hear_relay(&mut self) {
        while let Some(relay) = self.relay.as_mut().filter(|relay| !relay.events.is_empty()) {
            let event = relay.events.remove(0);
            self.step_owner(Input::Relay(event.into()));
        }
    }

    fn step_owner(&mut self, input: Input) {
        let Some(owner) = &mut self.owner else { return };
        let encoder_silent_ms = self.now_ms - self.encoder_heard_ms;
        let node = Node { encoder: self.world.encoder, encoder_silent_ms, has_room: self.has_room };
        let (mut write, actions) = owner.step(input, &node, self.now);
        self.events.append(&mut write.events);
        self.ledger.write(write);
        self.requests.retain(|(number, _)| *number > self.ledger.task.commands_done);
        if owner.has_released() {
            self.owner = None;
        }
        let mut closes = false;
        for action in actions {
            let Assignment { spec, access, .. } = self.assignment();
            let command = match action {
                Action::Open(status) => {
                    assert!(self.relay.is_none(), "the task has two relays");
                    let setup = Setup { task: "task".to_owned(), job: spec.job().into(), access, status: *status };
                    self.relay = Some(SimulatedRelay::new(&setup, 0, self.now_ms));
                    self.world.observer.relay_opened(self.now_ms);
                    continue;
                }
                Action::Send(command) => command,
                Action::Update => Command::Update(spec.job().into(), access),
                Action::Close => {
                    closes = true;
                    Command::Stop
                }
                Action::Abandon => {
                    self.close_relay();
                    continue;
                }
                Action::Log(line) => {
                    trace(self.now_ms, || format!("{line:?}"));
                    continue;
                }
            };
            if let Some(relay) = &mut self.relay {
                relay.command(command, &self.world, self.now_ms);
            }
        }
        if closes {
            self.hear_relay();
            self.close_relay();
            self.step_owner(Input::Closed);
        }
        assert!(self.owner.is_some() || self.relay.is_none(), "a relay has outlived its owner");
    }

    fn check_bill(&self) {
        let observer = &self.world.observer;
        for (meter, max_ms) in [
            (Meter::TaskTime, observer.billable_ms(self.now_ms)),
            (Meter::TranscodeTime, observer.transcoding_ms),
            (Meter::RecordingTime, observer.recording_ms),
        ] {
            let billed_ms = self.billed_ms(meter);
            assert!(billed_ms <= max_ms, "{billed_ms} ms of {meter} at {} ms, of at most {max_ms}", self.now_ms);
        }
        assert!(
            self.ledger.bytes <= observer.billable_bytes,
            "{} bytes of {}",
            self.ledger.bytes,
            observer.billable_bytes
        );
    }

    fn is_on_air_everywhere(&self) -> bool {
        let delivering = self.relay.as_ref().map_or(0, |relay| relay.delivering(self.now_ms).count());
        self.state() == State::Running && delivering == outputs_of(&self.spec).count()
    }

    /// Lets one thing happen that the seed chooses.
    fn disturb(&mut self, random: &mut Random) {
        let choice = random.below(28);
        match choice {
            0 => self.crash(),
            1 => self.give(Input::Drain { has_peers: random.one_in(2) }),
            2 => self.hang_relay(),
            3 => self.has_room = random.one_in(2),
            4 => self.wall_error_ms += random.of(&[7, 90]) * SECOND_MS,
            5 => self.wall_glitch = (random.of(&[HOUR_MS, -HOUR_MS, 365 * DAY_MS]), self.now_ms + 2 * SECOND_MS),
            _ => {
                let encoder = self.world.encoder;
                match random.happening("task", &self.spec, &mut self.world, 1) {
                    Some(operation) if self.state() != State::Ended => self.operate(operation),
                    None if self.world.encoder != encoder => self.note_encoder(),
                    Some(_) | None => {}
                }
            }
        }
        let World { source, backup, outputs, encoder, short_nodes, .. } = &self.world;
        trace(self.now_ms, || format!("#{choice}: {source:?}, {backup:?}, {encoder:?}, {outputs:?}, {short_nodes:?}"));
    }

    fn note_encoder(&mut self) {
        self.encoder_heard_ms = self.now_ms;
        self.give(Input::Publishers);
    }
}

fn simulate(seed: u64) {
    let mut random = Random::new(seed);
    let mut simulation = Simulation::new(random.task("task", Some(START)));
    let (steps, calm, mut disturbances) = (random.of(&[80, 160, 400]), random.of(&[3, 10, 30]), 0);
    trace(0, || crate::secret::reveal(&*simulation.spec).to_string());
    simulation.world.publish_to(0);
    for _ in 0..steps {
        if random.one_in(calm) {
            simulation.disturb(&mut random);
            disturbances += 1;
        }
        simulation.pass_a_step();
    }

    simulation.world.mend();
    simulation.has_room = true;
    if simulation.world.encoder.publisher().is_none() {
        simulation.world.publish_to(0);
        simulation.note_encoder();
    }
    let deadline_ms = simulation.now_ms + 60 * SECOND_MS;
    while !simulation.is_on_air_everywhere() && simulation.state() != State::Ended {
        assert!(simulation.now_ms < deadline_ms, "it could run, and is {:?}", simulation.ledger.task.phase);
        if matches!(simulation.state(), State::Paused | State::Failed) {
            simulation.command(lifecycle::Command::Resume);
        }
        simulation.pass_a_step();
    }

    let Simulation { world: World { observer, .. }, ledger, spec, now, claims, .. } = &simulation;
    let window = spec.window();
    let mut spans = ledger.spans(Meter::TaskTime, *now).filter(|span| span.length_ms() > 0);
    assert!(spans.all(|span| window.overlap(span) == Some(span)), "time outside the schedule is billed");
    assert!(
        *claims.max(&observer.relays_opened) <= 2 * disturbances + 4,
        "{claims} claims for {disturbances} disturbances"
    );
    let min_ms = observer.delivering_ms - STEP_MS * (observer.resumptions + i64::from(disturbances) + 1);
    assert!(simulation.billed_ms(Meter::TaskTime) >= min_ms, "less is billed than the {min_ms} ms that went out");
}

#[test]
fn no_task_is_billed_for_nothing_and_none_wedges() {
    for_each_seed(0..2000, simulate);
}
