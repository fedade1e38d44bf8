//! The machine by itself, in the simulation's world. What its choices cost is tested with the owner, over there.

mod channels;

use serde_json::{Value, json};

use super::RenditionNews;
use crate::media::context::Access;
use crate::media::fault::{Cause, Fault, Part};
use crate::media::relay::{AttemptNews, Command, Event, Notice, Report, Setup};
use crate::net::Reach;
use crate::simulation::STEP_MS;
use crate::simulation::relay::SimulatedRelay;
use crate::simulation::world::{Peer, World};
use crate::stream::status::{MediaStatus, OutputState};
use crate::stream::{Job, Use};

struct Trial {
    relay: SimulatedRelay,
    world: World,
    now_ms: i64,
    /// Everything but reports and parts' failures, with its second.
    told: Vec<String>,
    report: Report,
    failures: u32,
}

fn access() -> Access {
    Access { reach: Reach::Public, media_dir: Default::default(), media_part: String::new() }
}

/// Each target is a name and its other fields.
fn job(has_backup: bool, targets: &[(&str, Value)]) -> Job {
    let backup = has_backup.then(|| json!({"kind": "image", "url": "slate.png"}));
    let source = json!({"kind": "live", "url": "rtmp://origin.example/live/in", "backup": backup});
    let targets = targets.iter().map(|(name, more)| {
        let mut target = json!({"name": name, "url": "rtmp://out.example/live", "key": name});
        target.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
        target
    });
    Job::plain(source, targets.collect())
}

fn two_targets() -> Job {
    job(false, &[("a", json!({})), ("b", json!({}))])
}

impl Trial {
    fn of(job: Job, command: Command) -> Self {
        let setup =
            Setup { task: "task".to_owned(), job: job.into(), access: access(), status: MediaStatus::default() };
        let (relay, world) = (SimulatedRelay::new(&setup, 0, 0), World::new(Default::default()));
        let mut trial = Self { relay, world, now_ms: 0, told: Vec::new(), report: Report::default(), failures: 0 };
        trial.command(command);
        trial
    }

    fn command(&mut self, command: Command) {
        self.relay.command(command, &self.world, self.now_ms);
    }

    fn set(&mut self, target: &str, peer: Peer) {
        self.world.outputs.insert(Part::Target(target.to_owned()), peer);
    }

    fn until(&mut self, seconds: i64) {
        while self.now_ms < seconds * 1000 {
            self.now_ms += STEP_MS;
            self.relay.pass_time(&mut self.world, self.now_ms);
            for event in std::mem::take(&mut self.relay.events) {
                let text = match event {
                    Event::Report(report) | Event::Stopped(report) => {
                        self.report = *report;
                        continue;
                    }
                    Event::PartFailed(_) => {
                        self.failures += 1;
                        continue;
                    }
                    Event::Attempt(_, AttemptNews::OffAir { fault, silent_ms }) => {
                        format!("off air {silent_ms} ms: {fault}")
                    }
                    Event::Attempt(_, AttemptNews::Failed { fault, .. }) => format!("failed: {fault}"),
                    Event::Attempt(_, news) => format!("{news:?}"),
                    Event::Notice(Notice::SourceSwitched { on_air, .. }) => format!("to {on_air}"),
                    Event::Warm | Event::Notice(_) => format!("{event:?}"),
                };
                self.told.push(format!("{} {text}", self.now_ms as f64 / 1000.0));
            }
        }
    }

    fn states(&self) -> Vec<OutputState> {
        self.report.status.targets.values().map(|target| target.state).collect()
    }
}

#[test]
fn a_target_retries_by_itself_beside_a_live_one() {
    let mut trial = Trial::of(two_targets(), Command::Attempt(1));
    trial.set("b", Peer::Down);
    trial.until(20);
    assert_eq!(trial.states(), [OutputState::Live, OutputState::Retrying]);
    let outage = trial.report.status.targets["b"].outage.clone().unwrap();
    assert!(outage.attempts > 1 && !outage.first_reason.is_empty(), "{outage:?}");
    trial.set("b", Peer::Up);
    trial.until(24);
    assert_eq!(trial.states(), [OutputState::Live; 2]);
    assert_eq!(trial.report.status.targets["b"].outage, None);
    assert_eq!(trial.told, ["0.5 OnAir"]);
}

#[test]
fn an_eager_target_is_back_soon_after_a_blip_and_one_that_flickers_is_not_hammered() {
    let mut trial =
        Trial::of(Job { retry_interval_ms: 60_000, retries_eagerly: true, ..two_targets() }, Command::Attempt(1));
    for (second, peer) in [(5, Peer::Down), (8, Peer::Up), (11, Peer::Up)] {
        trial.until(second);
        trial.set("b", peer);
    }
    assert_eq!(trial.states(), [OutputState::Live; 2]);
    trial.set("b", Peer::Fickle { greeting_ms: 500 });
    trial.until(12);
    trial.command(Command::RestartTarget("b".to_owned()));
    trial.until(600);
    // Three in the blip, five more within that interval, and then one a minute.
    assert_eq!(trial.failures, 3 + 5 + 9);
    assert_eq!(trial.told, ["0.5 OnAir"]);
}

#[test]
fn with_none_live_each_target_gets_one_try_and_the_attempt_ends() {
    let mut trial = Trial::of(two_targets(), Command::Attempt(1));
    trial.set("b", Peer::Silent);
    trial.until(5);
    trial.set("a", Peer::Down);
    trial.until(100);
    let expected = [
        "0.5 OnAir",
        "5.5 off air 500 ms: target a: it refused",
        "10 failed: target a: it refused; every output failed",
    ];
    assert_eq!(trial.told, expected);
}

#[test]
fn an_attempt_is_on_air_only_once_new_media_has_gone_out() {
    let mut trial = Trial::of(job(false, &[("a", json!({}))]), Command::Attempt(1));
    trial.until(5);
    trial.world.source = Peer::Down;
    trial.until(6);
    trial.world.source = Peer::Up;
    trial.set("a", Peer::Silent);
    trial.command(Command::Attempt(2));
    trial.until(30);
    assert_eq!(trial.told, ["0.5 OnAir", "5.5 failed: source: it is down", "16 failed: target a: no answer"]);
}

#[test]
fn the_backup_airs_at_once_and_the_main_source_is_taken_back_once_steady() {
    let mut trial = Trial::of(job(true, &[("a", json!({}))]), Command::Attempt(1));
    for (second, main, backup) in [(5, Peer::Down, Peer::Up), (10, Peer::Up, Peer::Up), (20, Peer::Down, Peer::Down)] {
        trial.until(second);
        (trial.world.source, trial.world.backup) = (main, backup);
    }
    trial.until(30);
    let failure = "20.5 failed: source: it is down; the backup: it is down";
    assert_eq!(trial.told, ["0.5 OnAir", "5.5 to backup", "15 to main", "20.5 to backup", failure]);
}

#[test]
fn warming_up_connects_no_output() {
    let mut trial = Trial::of(two_targets(), Command::WarmUp);
    trial.until(5);
    assert_eq!(trial.states(), [OutputState::Idle; 2]);
    trial.command(Command::Attempt(1));
    trial.until(6);
    assert_eq!(trial.told, ["0.5 Warm", "5.5 OnAir"]);
}

#[test]
fn an_edit_reconnects_only_what_differs_and_a_watermark_keeps_its_encoder() {
    let marked = |marks| json!({"transcode": {"height": 32, "watermarks": marks}});
    let mut trial = Trial::of(job(false, &[("a", marked(json!([]))), ("b", json!({}))]), Command::Attempt(1));
    trial.until(5);
    let number =
        |report: &Report| if let [Use::Rendition { number, .. }] = report.in_use[..] { number } else { panic!() };
    let before = number(&trial.report);
    let marks = json!([{"image": "logo.png", "width_percent": 10}]);
    trial.command(Command::Update(job(false, &[("a", marked(marks)), ("b", json!({"key": "new"}))]).into(), access()));
    trial.set("b", Peer::Silent);
    trial.until(8);
    assert_eq!((trial.states(), number(&trial.report)), (vec![OutputState::Live, OutputState::Connecting], before));
}

#[test]
fn an_encoder_that_has_stopped_is_of_no_use_and_is_replaced() {
    let small = json!({"transcode": {"height": 32}});
    let mut trial = Trial::of(job(false, &[("a", json!({})), ("b", small)]), Command::Attempt(1));
    trial.until(5);
    trial.relay.jam_encoders();
    trial.until(23);
    assert_eq!(trial.report.in_use.len(), 0);
    trial.until(75);
    assert_eq!((trial.relay.delivering(trial.now_ms).count(), trial.report.in_use.len()), (2, 1));
}

#[test]
fn a_rendition_is_free_while_its_process_is_replaced_and_for_as_long_as_a_hang_went_unnoticed() {
    for (unnoticed_ms, used_at_once) in [(0, 1), (3000, 0)] {
        let mut trial = Trial::of(job(false, &[("a", json!({"transcode": {"height": 32}}))]), Command::Attempt(1));
        trial.until(5);
        trial.relay.tell_of_encoders(|| RenditionNews::Interrupted { unnoticed_ms }, &trial.world, trial.now_ms);
        trial.until(6);
        assert_eq!((trial.report.in_use.len(), trial.states()), (0, vec![OutputState::Live]));
        trial.relay.tell_of_encoders(|| RenditionNews::Began { size: (64, 32) }, &trial.world, trial.now_ms);
        trial.until(7);
        assert_eq!(trial.report.in_use.len(), used_at_once);
        trial.until(11);
        assert_eq!((trial.report.in_use.len(), trial.told.len()), (1, 1));
    }
}

#[test]
fn a_track_that_stops_is_the_sources_fault() {
    let mut trial = Trial::of(job(false, &[("a", json!({"transcode": {"codec": "aac"}}))]), Command::Attempt(1));
    trial.until(5);
    trial.relay.jam_encoders();
    trial.relay.stalled = Some(crate::stream::Kind::Audio);
    trial.until(75);
    assert!(trial.told.last().unwrap().ends_with("target a: the source has stopped sending audio"), "{:?}", trial.told);
}

#[test]
fn the_warning_about_cpu_clears() {
    let mut trial = Trial::of(job(false, &[("a", json!({"transcode": {}}))]), Command::Attempt(1));
    trial.relay.dropped_frames = 7;
    trial.until(5);
    assert!(trial.report.status.warnings[0].contains("short of CPU"));
    trial.until(13);
    assert_eq!((trial.report.status.warnings.len(), trial.report.status.health.unwrap().dropped_frames), (0, 7));
}

#[test]
fn a_failure_is_ours_if_any_part_of_it_is_and_fatal_only_if_all_are() {
    let (fatal, broken, short) = (Fault::fatal(""), Fault::new(""), Fault::shortage(""));
    let causes = [[&fatal, &fatal], [&fatal, &broken], [&broken, &short]].map(Cause::of_all);
    assert_eq!(causes, [Cause::Fatal, Cause::Broken, Cause::Shortage]);
}
