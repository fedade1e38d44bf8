//! What an operator finds in the log.

use serde_json::{Value, json};

use crate::support::{Service, free_port, wait_for};

#[test]
fn json_lines_say_which_duty_request_and_task_they_belong_to_and_hold_no_secret() {
    let service = Service::start_with(&["--log-format", "json", "--log-level", "debug"]);
    let url = format!("rtmp://127.0.0.1:{}/live", free_port());
    let source = json!({"kind": "live", "url": format!("{url}/in?token=hunter22")});
    let task =
        json!({"id": "show", "source": source, "targets": [{"url": url, "key": "hunter22"}], "retry": {"attempts": 0}});
    service.reach(&service.create(task), "failed");
    service.send_as("hunter22", "GET", "/v1/tasks?q=hunter22", b"");
    let line = |message: &str| -> Value {
        wait_for(message, || {
            let log = service.log();
            let mut lines = log.lines().filter_map(|line| line.parse::<Value>().ok());
            lines.find(|line| line["message"] == message)
        })
    };
    let claim = line("claimed");
    assert_eq!([&claim["task"], &claim["account"], &claim["span"]["duty"]], ["show", "default", "placement"]);
    let refusal = line("refused");
    assert_eq!(json!([refusal["status"], refusal["span"]["path"]]), json!([401, "/v1/tasks"]));
    assert!(refusal["cause"].as_str().unwrap().contains("token is unknown"));
    assert!(!service.log().contains("hunter22"));
}
