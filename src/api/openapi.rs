//! The parts of the OpenAPI document that are the same for every route.

use std::collections::BTreeSet;

use serde_json::{Map, Value, json};
use utoipa::PartialSchema;

use super::problem::Problem;
use crate::billing::export::ExportFormat;
use crate::node::books::insight::Step;

const DESCRIPTION: &str = concat!(
    env!("CARGO_PKG_DESCRIPTION"),
    ".\n\nSend a token as `Authorization: Bearer TOKEN`. Times are RFC 3339, and money is a decimal string. A list has \
     `items` and `next`; pass `next` as `cursor` for the following page. Errors are RFC 9457 problems."
);
/// The reference lists these groups first, and the rest after them.
const FIRST_TAGS: [&str; 13] = [
    "tasks",
    "targets",
    "channels",
    "mixing",
    "delivery",
    "library",
    "schedules",
    "files",
    "billing",
    "invoices",
    "usage",
    "accounts",
    "plans",
];
const OPEN_PATHS: [&str; 2] = ["/healthz", "/readyz"];

pub fn complete(generated: &utoipa::openapi::OpenApi) -> Value {
    let mut document = json!(generated);
    document["info"] = json!({"title": "relaymeter", "version": env!("CARGO_PKG_VERSION"), "description": DESCRIPTION});
    document["tags"] = FIRST_TAGS.iter().map(|name| json!({"name": name})).collect();
    document["security"] = json!([{"token": []}]);
    document["components"]["securitySchemes"] = json!({"token": {"type": "http", "scheme": "bearer"}});
    // Types that only errors and query options use are not collected by themselves.
    for (name, schema) in [
        ("Problem", Problem::schema()),
        ("ExportFormat", ExportFormat::schema()),
        ("Step", Step::schema()),
        ("FilePart", super::library::FilePart::schema()),
        ("InvoiceFormat", super::invoices::InvoiceFormat::schema()),
    ] {
        document["components"]["schemas"][name] = json!(schema);
    }
    // The router marks a parameter that may hold slashes, and OpenAPI has no way to.
    let paths =
        document["paths"].as_object().into_iter().flatten().map(|(path, item)| (path.replace("{*", "{"), item.clone()));
    document["paths"] = paths.collect();
    let named = document["components"]["schemas"].clone();
    merge_parts(&mut document, &named);
    let task = json!({
        "source": {"kind": "live", "url": "rtmp://origin.example/live/show"},
        "targets": [{"url": "rtmp://target.example/live", "key": "STREAM-KEY"}],
    });
    for (name, example) in [("Target", &task["targets"][0]), ("TaskSpec", &task), ("TaskRequest", &task)] {
        document["components"]["schemas"][name]["example"] = example.clone();
    }
    for (path, item) in document["paths"].as_object_mut().into_iter().flatten() {
        for (method, operation) in item.as_object_mut().into_iter().flatten() {
            let in_query = operation["parameters"]
                .as_array()
                .into_iter()
                .flatten()
                .filter(|parameter| parameter["in"] != "path")
                .cloned();
            operation["parameters"] = path_parameters(path).chain(in_query).collect();
            let problem = json!({"application/problem+json": {"schema": {"$ref": "#/components/schemas/Problem"}}});
            operation["responses"]["default"] = json!({"description": "What went wrong", "content": problem});
            super::samples::add_to(operation, method, path);
            if OPEN_PATHS.contains(&path.as_str()) {
                operation["security"] = json!([]);
            }
        }
    }
    document
}

/// Makes one object of each `allOf`. Its parts refuse unknown fields, and so would refuse each other's.
fn merge_parts(schema: &mut Value, named: &Value) {
    if let Some(Value::Array(parts)) = schema.as_object_mut().and_then(|fields| fields.shift_remove("allOf")) {
        let (mut properties, mut required) = (Map::new(), BTreeSet::new());
        for part in parts {
            let name = part["$ref"].as_str().and_then(|reference| reference.rsplit('/').next());
            let mut part = name.map_or(&part, |name| &named[name]).clone();
            merge_parts(&mut part, named);
            properties.extend(part["properties"].as_object().cloned().unwrap_or_default());
            required
                .extend(part["required"].as_array().into_iter().flatten().filter_map(Value::as_str).map(str::to_owned));
        }
        (schema["type"], schema["properties"], schema["required"]) =
            (json!("object"), json!(properties), json!(required));
    }
    match schema {
        Value::Object(fields) => fields.values_mut().for_each(|inner| merge_parts(inner, named)),
        Value::Array(items) => items.iter_mut().for_each(|inner| merge_parts(inner, named)),
        _ => {}
    }
}

fn path_parameters(path: &str) -> impl Iterator<Item = Value> {
    path.split('/').filter_map(|part| part.strip_prefix('{')?.strip_suffix('}')).map(|name| {
        let schema =
            if name == "day" { json!({"type": "string", "format": "date"}) } else { json!({"type": "string"}) };
        json!({"name": name, "in": "path", "required": true, "schema": schema})
    })
}
