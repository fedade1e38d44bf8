//! Black, frozen and silent content.

use serde_json::json;

use crate::clips::BLUE;
use crate::rig::{Rig, looped, playlist, with};

#[test]
fn each_alarm_is_raised_by_its_own_fault_and_cleared_when_that_ends() {
    let rig = Rig::start();
    let alarms = json!({"black_seconds": 2, "frozen_seconds": 2, "silence_seconds": 2});
    rig.clip("good.mp4", 4.0, "");
    let faults = [("black", "-vf drawbox=c=black:t=fill"), ("frozen", BLUE), ("silence", "-af volume=0")];
    let tasks = faults.map(|(kind, options)| {
        let name = format!("{kind}.mp4");
        rig.clip(&name, 4.0, options);
        (kind, rig.create(json!({"source": looped(&name), "targets": [rig.sink.target(kind)], "alarms": alarms})))
    });
    for (kind, task) in &tasks {
        rig.until("the alarm", task, |task| task["raised_alarms"] == json!([kind]));
        rig.call("PATCH", task, json!({"source": {"items": ["good.mp4"]}}));
    }
    for (kind, task) in &tasks {
        rig.until("the alarm to clear", task, |task| task["raised_alarms"] == json!([]));
        for told in ["alarm.raised", "alarm.cleared"].map(|event| rig.events(task, event)) {
            assert!(told.len() == 1 && told[0]["kind"] == *kind, "{kind}: {told:?}");
        }
    }
}

#[test]
fn the_backup_covers_a_silent_source_until_its_sound_is_back() {
    let rig = Rig::start();
    rig.clip("slate.mp4", 1.0, BLUE);
    let tags = rig.tags(12.0, "-vf drawbox=c=red:t=fill -af volume=0:enable='lt(t,6)'");
    let main = crate::peers::Live::start(tags, 12_100);
    let source = with(main.source(), json!({"backup": playlist(json!(["slate.mp4"]))}));
    let alarms = json!({"silence_seconds": 2, "use_backup": true});
    let task = rig.create(json!({"source": source, "targets": [rig.sink.target("out")], "alarms": alarms}));
    rig.await_air(&task, "backup");
    rig.await_air(&task, "main");
    assert!(rig.colours_aired(&task).starts_with("RBR"));
}
