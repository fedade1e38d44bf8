//! An event in a sentence, for a person.

use serde_json::Value;

use crate::store::events::Event;

pub fn sentence(event: &Event) -> String {
    let field = |name: &str| match &event.data[name] {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        other => other.to_string(),
    };
    let because =
        |name: &str| Some(field(name)).filter(|why| !why.is_empty()).map_or(String::new(), |why| format!(": {why}"));
    let money = |name: &str| format!("{} {}", field(name), field("currency"));
    let either = |name: &str, yes: &str, no: &str| if event.data[name] == true { yes } else { no }.to_owned();
    let item = event.data["index"].as_u64().unwrap_or(0) + 1;
    let news = match event.kind.as_str() {
        "task.state_changed" => format!("is now {}{}", field("state"), because("reason")),
        "task.edited" => "has been edited".to_owned(),
        "task.warning" => format!("has a warning{}", because("warning")),
        "target.state_changed" => format!("has target {} {}{}", field("target"), field("state"), because("error")),
        "source.switched" => format!("has its {} source on air{}", field("on_air"), because("reason")),
        "playlist.item_started" => format!("is playing item {item}"),
        "playlist.item_skipped" => format!("has skipped item {item}{}", because("reason")),
        "alarm.raised" => format!("has an alarm: {}", field("kind")),
        "alarm.cleared" => format!("no longer has the alarm: {}", field("kind")),
        "conversion.ended" if event.data["error"].is_null() => format!("has the converted file {}", field("output")),
        "conversion.ended" => format!("could not convert a file to {}{}", field("output"), because("error")),
        "recording.finished" => format!("has finished the recording {}", field("file")),
        "schedule.run_skipped" => {
            format!("skips the run of schedule {} at {}{}", field("schedule"), field("start_at"), because("reason"))
        }
        "bill.closed" => format!(
            "was billed {} for {}{}",
            money("total"),
            field("day"),
            either("complete", "", ", and some usage has no price")
        ),
        "account.low_balance" => format!("is down to a balance of {}", money("balance")),
        "account.arrears" => format!("is now at the stage {}, with a balance of {}", field("stage"), money("balance")),
        "account.credit_limit" => {
            format!(
                "is {} its credit limit, with {} available",
                either("over", "over", "back within"),
                money("available")
            )
        }
        "account.suspension" => format!("has been {}{}", either("suspended", "suspended", "restored"), because("note")),
        "account.budget_reached" => {
            format!(
                "has spent {} in {}, reaching {}% of its budget",
                money("spent"),
                field("month"),
                field("threshold")
            )
        }
        "account.storage_quota" => either("full", "has used up its storage quota", "has room for recordings again"),
        "invoice.issued" => {
            format!("has {} {}, for {}", field("kind").replace('_', " "), field("number"), money("total"))
        }
        TEST => return "This is a test of an alert from relaymeter.".to_owned(),
        other => format!("has an event {other}"),
    };
    match &event.task {
        Some(task) => format!("Task {task} of account {} {news}.", event.account),
        None => format!("Account {} {news}.", event.account),
    }
}

/// The kind of the event that a test sends.
pub const TEST: &str = "webhook.test";

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::events::EVENT_KINDS;
    use crate::time::Timestamp;

    #[test]
    fn every_kind_of_event_has_its_own_words() {
        for kind in EVENT_KINDS {
            let (account, data) = ("acme".to_owned(), Value::Null);
            let event = Event { id: 1, kind: kind.to_owned(), timestamp: Timestamp::EPOCH, account, task: None, data };
            assert!(!sentence(&event).contains(kind), "{kind}");
        }
    }
}
