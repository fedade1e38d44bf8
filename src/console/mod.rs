//! The web console and the API reference: static files inside the binary, which use only the public API.

use std::borrow::Cow;
use std::sync::Arc;

use axum::Router;
use axum::http::header;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use rust_embed::Embed;

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' blob: data:; \
    media-src blob:; connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";
/// All that `docs.html` needs of Swagger UI.
const SWAGGER_FILES: [&str; 2] = ["swagger-ui.css", "swagger-ui-bundle.js"];

#[derive(Embed)]
#[folder = "src/console/assets"]
struct Assets;

pub fn routes<S: Clone + Send + Sync + 'static>() -> Router<S> {
    let mut router = Router::new();
    for name in Assets::iter() {
        let path = match name.as_ref() {
            "index.html" => "/".to_owned(),
            "docs.html" => "/docs".to_owned(),
            name => format!("/assets/{name}"),
        };
        router = router.route(&path, get(async move || own_file(&name)));
    }
    for name in SWAGGER_FILES {
        router = router.route(&format!("/assets/swagger/{name}"), get(async move || swagger_file(name)));
    }
    router
}

fn own_file(name: &str) -> Response {
    let file = Assets::get(name).expect("routes are made from the embedded files");
    reply(file.metadata.mimetype(), file.data)
}

fn swagger_file(name: &str) -> Response {
    let file = utoipa_swagger_ui::serve(name, Arc::default()).ok().flatten().expect("Swagger UI has this file");
    reply(&file.content_type, file.bytes)
}

fn reply(media_type: &str, content: Cow<'static, [u8]>) -> Response {
    let media_type = format!("{media_type}; charset=utf-8");
    let headers = [
        (header::CONTENT_TYPE, media_type.as_str()),
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::REFERRER_POLICY, "no-referrer"),
    ];
    (headers, content).into_response()
}
