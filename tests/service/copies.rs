//! Copying a task, and running an ended one again.

use serde_json::json;

use crate::sim::{Site, columns, task};

#[tokio::test]
async fn a_copy_has_the_keys_and_lasts_as_long_as_the_task_was_to() {
    let site = Site::sqlite();
    let sim = site.boot("2027-01-06 10:00").await;
    sim.post("/v1/tasks", task("show", json!({"end_at": "2027-01-06T12:00:00Z"}))).await;
    let refusal = sim.refusal("POST", "/v1/tasks/show/copy", json!({})).await;
    assert!(refusal.starts_with("409 target out is also used by task \"show\""), "{refusal}");
    sim.go_to("2027-01-07 09:00").await;
    for (patch, times) in [
        (json!({"id": "again"}), "null 2027-01-07T11:00:00Z"),
        (json!({"start_at": "2027-02-01T20:00:00Z"}), "2027-02-01T20:00:00Z 2027-02-01T22:00:00Z"),
        (json!({"start_at": "2027-03-01T20:00:00Z", "end_at": null}), "2027-03-01T20:00:00Z null"),
    ] {
        let copy = sim.post("/v1/tasks/show/copy", patch).await;
        assert_eq!(columns(&json!([copy]), &["start_at", "end_at"]), [times]);
    }
    assert_eq!([sim.state("show").await, sim.state("again").await], ["ended", "running"]);
}
