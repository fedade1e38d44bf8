//! The web console and the API reference: static files inside the binary, which use only the public API.

use std::borrow::Cow;
use std::sync::Arc;

use axum::Router;
use axum::http::header;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use rust_embed::Embed;

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' blob: data:; \
    media-src blob:; connect-src 'self'; frame-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";
const PLAYER_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' data:; \
    media-src 'self' blob:; connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors";
const PLAYER_PAGE: &str = "player/page.html";
const WHEP_PLAYER_PAGE: &str = "player/whep.html";
const GUEST_PAGE: &str = "guest/page.html";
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
            PLAYER_PAGE | WHEP_PLAYER_PAGE | GUEST_PAGE => continue,
            name => format!("/assets/{name}"),
        };
        router = router.route(&path, get(async move || own_file(&name)));
    }
    for name in SWAGGER_FILES {
        router = router.route(&format!("/assets/swagger/{name}"), get(async move || swagger_file(name)));
    }
    router
}

/// The page for `/play/TASK/`, which only these sites may embed, or any if there are none.
pub(crate) fn player(sites: &[String], uses_webrtc: bool) -> Response {
    let listed =
        sites.iter().fold("'self'".to_owned(), |list, site| format!("{list} http://{site}:* https://{site}:*"));
    let policy = format!("{PLAYER_POLICY} {}", if sites.is_empty() { "*" } else { &listed });
    // Its requests for the stream must name it, and no other site may learn its token.
    let headers = [(header::CONTENT_SECURITY_POLICY, policy.as_str()), (header::REFERRER_POLICY, "same-origin")];
    (headers, own_file(if uses_webrtc { WHEP_PLAYER_PAGE } else { PLAYER_PAGE })).into_response()
}

/// The page for `/join/TASK/`.
pub(crate) fn guest_page() -> Response {
    own_file(GUEST_PAGE)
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
