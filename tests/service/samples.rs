//! The API reference's samples.

use relaymeter::config::Config;
use serde_json::{Value, json};

use crate::sim::{Site, at, task};

#[tokio::test]
async fn every_sample_body_is_accepted_as_it_stands() {
    let site = Site::sqlite();
    let config = Config { webrtc_listen: Some(([127, 0, 0, 1], 8189).into()), ..Config::default() };
    let sim = site.boot_with(at("2027-01-31 10:00"), config).await;
    sim.go_to("2027-02-02 10:00").await;
    std::fs::create_dir(site.dir.path().join("media")).unwrap();
    std::fs::write(site.dir.path().join("media/intro.mp4"), "").unwrap();
    let mut samples = Vec::new();
    for (template, methods) in sim.get("/openapi.json").await["paths"].as_object().unwrap() {
        for (method, operation) in methods.as_object().unwrap() {
            // An upload's body is a film, which has no sample.
            let bodies = operation["requestBody"]["content"].as_object().into_iter().flat_map(|types| types.values());
            let bodies = bodies.filter(|_| !template.starts_with("/v1/media/"));
            samples.extend(bodies.map(|body| (template.clone(), method.to_uppercase(), body["example"].clone())));
        }
    }
    // What a path names is made first, and a suspension would refuse the rest.
    samples.sort_by_key(|(template, ..)| (template.ends_with("suspend"), template.matches('{').count()));
    let hook =
        sim.post("/v1/webhooks", json!({"url": "https://hooks.example/"})).await["id"].as_str().unwrap().to_owned();
    let inputs = json!([{"name": "main", "source": {"kind": "live", "url": "rtmp://origin.example/live/host"}}]);
    sim.post("/v1/tasks", task("panel", json!({"source": {"kind": "mix", "url": null, "inputs": inputs}}))).await;
    for (template, method, body) in &samples {
        let id = match template.split('/').nth(2).unwrap() {
            "tasks" if template.contains("/inputs") || template.contains("/guests") => "panel",
            "tasks" => "evening-show",
            "schedules" => "sunday",
            "destinations" => "site",
            "webhooks" => &hook,
            _ => "default",
        };
        let path = template
            .replace("{id}", id)
            .replace("{name}", "main")
            .replace("{guest}", "ann")
            .replace("{number}", "1")
            .replace("{record_id}", "sample-1");
        let reply = sim.send(method, &path, body.clone()).await;
        // A probe is checked before it needs media, which the simulation lacks.
        let is_accepted = reply.status < 300 || reply.text().contains("this node has no media engine");
        assert!(is_accepted && *body != Value::Null, "{method} {path} with {body} gave {}", reply.text());
    }
    assert!(samples.len() > 20);
}
