//! Cues, levels of backup, alarms and planned republishing.

use super::*;
use crate::stream::{AlarmKind, CueTurn};

const SHOW: &str = "rtmp://studio.example/live/show";

fn running(mut source: Value, edit: impl FnOnce(&mut Job)) -> Trial {
    (source["kind"], source["url"]) = (json!("live"), json!("rtmp://origin.example/live/in"));
    let mut job = Job { source: serde_json::from_value(source).unwrap(), ..job(false, &[("a", json!({}))]) };
    edit(&mut job);
    let mut trial = Trial::of(job, Command::Attempt(1));
    trial.until(5);
    trial
}

fn slate() -> Value {
    json!({"kind": "image", "url": "slate.png"})
}

fn show(is_due: bool) -> Command {
    let source = serde_json::from_value(json!({"kind": "live", "url": SHOW})).unwrap();
    Command::Cues(vec![CueTurn { id: "show".to_owned(), name: None, start: Default::default(), source, is_due }])
}

#[test]
fn a_cue_is_readied_airs_when_due_and_gives_way_when_it_fails_or_ends() {
    let mut trial = running(json!({}), |_| {});
    trial.command(show(false));
    trial.until(15);
    trial.command(show(true));
    for (second, peer) in [(20, Peer::Down), (21, Peer::Up)] {
        trial.until(second);
        trial.world.others.insert(SHOW.to_owned(), peer);
    }
    trial.until(40);
    trial.command(Command::Cues(Vec::new()));
    trial.until(45);
    assert_eq!(trial.told, ["0.5 OnAir", "15.5 to cue", "20.5 to main", "25.5 to cue", "40.5 to main"]);
    assert_eq!(trial.relay.links_opened, 1);
}

#[test]
fn a_cue_that_never_opens_leaves_the_main_source_on_air_and_says_why() {
    let mut trial = running(json!({}), |_| {});
    trial.world.others.insert(SHOW.to_owned(), Peer::Down);
    trial.command(show(true));
    trial.until(60);
    assert_eq!(trial.told, ["0.5 OnAir"]);
    assert_eq!(trial.report.status.cues["show"].last_error.as_deref(), Some("it is down"));
}

#[test]
fn a_second_backup_covers_the_first_until_the_limit_and_the_main_source_starts_that_over() {
    let backup = json!({"kind": "live", "url": SHOW, "backup": slate()});
    let mut trial = running(json!({"backup": backup, "backup_limit_minutes": 1}), |_| {});
    let mut levels = Vec::new();
    for (until, main, first) in [(20, Peer::Down, Peer::Up), (50, Peer::Down, Peer::Down), (100, Peer::Up, Peer::Down)]
    {
        trial.world.source = main;
        trial.world.others.insert(SHOW.to_owned(), first);
        trial.until(until);
        levels.push(trial.report.status.backup_level);
    }
    assert_eq!(levels, [Some(1), Some(2), None]);
    trial.world.source = Peer::Down;
    trial.until(200);
    let last = trial.told.last().unwrap();
    assert!(last.starts_with("160") && last.contains("as long as backup_limit_minutes allows"), "{:?}", trial.told);
}

#[test]
fn an_alarm_brings_the_backup_on_only_if_it_is_asked_to() {
    for (use_backup, switches) in [(false, &[][..]), (true, &["5.5 to backup", "20.5 to main"])] {
        let alarms = serde_json::from_value(json!({"black_seconds": 3, "use_backup": use_backup})).unwrap();
        let mut trial = running(json!({"backup": slate()}), |job| job.alarms = Some(alarms));
        trial.relay.raise(&[AlarmKind::Black], &trial.world, trial.now_ms);
        trial.until(20);
        assert_eq!(trial.report.status.raised_alarms, [AlarmKind::Black]);
        trial.relay.raise(&[], &trial.world, trial.now_ms);
        trial.until(30);
        assert_eq!(trial.told[1..], *switches);
    }
}

#[test]
fn a_backup_that_covers_an_alarm_has_its_limit_too() {
    let alarms = serde_json::from_value(json!({"black_seconds": 3, "use_backup": true})).unwrap();
    let mut trial = running(json!({"backup": slate(), "backup_limit_minutes": 1}), |job| job.alarms = Some(alarms));
    trial.relay.raise(&[AlarmKind::Black], &trial.world, trial.now_ms);
    trial.until(300);
    assert!(trial.told.len() == 3 && trial.told[2].ends_with("to main"), "{:?}", trial.told);
}

#[test]
fn a_planned_republish_is_no_failure_and_ends_no_attempt() {
    let mut trial = running(json!({}), |job| job.targets[0].republish_after_minutes = Some(1));
    trial.until(200);
    assert_eq!((trial.told.join(", ").as_str(), trial.failures), ("0.5 OnAir", 0));
    assert_eq!((trial.states(), trial.relay.links_opened), (vec![OutputState::Live], 4));
}
