//! The parts of the OpenAPI document that are the same for every route.

use serde_json::{Value, json};
use utoipa::PartialSchema;

use super::problem::Problem;
use crate::billing::export::ExportFormat;
use crate::node::books::insight::Step;

const OPEN_PATHS: [&str; 2] = ["/healthz", "/readyz"];

pub fn complete(generated: &utoipa::openapi::OpenApi) -> Value {
    let mut document = json!(generated);
    document["info"] = json!({"title": "relaymeter", "version": env!("CARGO_PKG_VERSION"), "description": env!("CARGO_PKG_DESCRIPTION")});
    document["security"] = json!([{"token": []}]);
    document["components"]["securitySchemes"] = json!({"token": {"type": "http", "scheme": "bearer"}});
    // Types that only errors and query options use are not collected by themselves.
    for (name, schema) in
        [("Problem", Problem::schema()), ("ExportFormat", ExportFormat::schema()), ("Step", Step::schema())]
    {
        document["components"]["schemas"][name] = json!(schema);
    }
    for (path, item) in document["paths"].as_object_mut().into_iter().flatten() {
        for operation in item.as_object_mut().into_iter().flat_map(|methods| methods.values_mut()) {
            let in_query = operation["parameters"]
                .as_array()
                .into_iter()
                .flatten()
                .filter(|parameter| parameter["in"] != "path")
                .cloned();
            operation["parameters"] = path_parameters(path).chain(in_query).collect();
            let problem = json!({"application/problem+json": {"schema": {"$ref": "#/components/schemas/Problem"}}});
            operation["responses"]["default"] = json!({"description": "What went wrong", "content": problem});
            if OPEN_PATHS.contains(&path.as_str()) {
                operation["security"] = json!([]);
            }
        }
    }
    document
}

fn path_parameters(path: &str) -> impl Iterator<Item = Value> {
    path.split('/').filter_map(|part| part.strip_prefix('{')?.strip_suffix('}')).map(|name| {
        let schema =
            if name == "day" { json!({"type": "string", "format": "date"}) } else { json!({"type": "string"}) };
        json!({"name": name, "in": "path", "required": true, "schema": schema})
    })
}
