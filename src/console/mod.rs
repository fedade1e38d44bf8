//! The web console: static files inside the binary, which use only the public API.

use axum::Router;
use axum::http::header;
use axum::routing::get;

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' blob:; media-src blob:; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

/// Each path with its file under `assets/`.
macro_rules! assets {
    ($($path:literal => $file:literal,)+) => { &[$(($path, $file, include_str!(concat!("assets/", $file)))),+] };
}

const ASSETS: &[(&str, &str, &str)] = assets![
    "/" => "index.html",
    "/docs" => "docs.html",
    "/assets/admin/accounts.js" => "admin/accounts.js",
    "/assets/admin/nodes.js" => "admin/nodes.js",
    "/assets/admin/schedules.js" => "admin/schedules.js",
    "/assets/admin/scope.js" => "admin/scope.js",
    "/assets/admin/tokens.js" => "admin/tokens.js",
    "/assets/admin/webhooks.js" => "admin/webhooks.js",
    "/assets/billing/bandwidth.js" => "billing/bandwidth.js",
    "/assets/billing/cost-chart.js" => "billing/cost-chart.js",
    "/assets/billing/lines.js" => "billing/lines.js",
    "/assets/billing/page.js" => "billing/page.js",
    "/assets/billing/payments.js" => "billing/payments.js",
    "/assets/css/charts.css" => "css/charts.css",
    "/assets/css/controls.css" => "css/controls.css",
    "/assets/css/docs.css" => "css/docs.css",
    "/assets/css/layout.css" => "css/layout.css",
    "/assets/css/theme.css" => "css/theme.css",
    "/assets/docs/main.js" => "docs/main.js",
    "/assets/docs/operation.js" => "docs/operation.js",
    "/assets/docs/schema.js" => "docs/schema.js",
    "/assets/icon.svg" => "icon.svg",
    "/assets/lib/api.js" => "lib/api.js",
    "/assets/lib/dom.js" => "lib/dom.js",
    "/assets/lib/format.js" => "lib/format.js",
    "/assets/lib/poll.js" => "lib/poll.js",
    "/assets/lib/session.js" => "lib/session.js",
    "/assets/lib/theme.js" => "lib/theme.js",
    "/assets/main.js" => "main.js",
    "/assets/router.js" => "router.js",
    "/assets/shell.js" => "shell.js",
    "/assets/sign-in.js" => "sign-in.js",
    "/assets/tasks/bitrate.js" => "tasks/bitrate.js",
    "/assets/tasks/commands.js" => "tasks/commands.js",
    "/assets/tasks/describe.js" => "tasks/describe.js",
    "/assets/tasks/editor.js" => "tasks/editor.js",
    "/assets/tasks/estimate.js" => "tasks/estimate.js",
    "/assets/tasks/files.js" => "tasks/files.js",
    "/assets/tasks/list.js" => "tasks/list.js",
    "/assets/tasks/option-fields.js" => "tasks/option-fields.js",
    "/assets/tasks/outputs.js" => "tasks/outputs.js",
    "/assets/tasks/page.js" => "tasks/page.js",
    "/assets/tasks/preview.js" => "tasks/preview.js",
    "/assets/tasks/source-fields.js" => "tasks/source-fields.js",
    "/assets/tasks/target-fields.js" => "tasks/target-fields.js",
    "/assets/tasks/time-fields.js" => "tasks/time-fields.js",
    "/assets/tasks/timeline.js" => "tasks/timeline.js",
    "/assets/ui/chart.js" => "ui/chart.js",
    "/assets/ui/dialog.js" => "ui/dialog.js",
    "/assets/ui/form.js" => "ui/form.js",
    "/assets/ui/icons.js" => "ui/icons.js",
    "/assets/ui/parts.js" => "ui/parts.js",
    "/assets/ui/toast.js" => "ui/toast.js",
];

pub fn routes<S: Clone + Send + Sync + 'static>() -> Router<S> {
    ASSETS.iter().fold(Router::new(), |router, (path, file, content)| {
        let media_type = match file.rsplit('.').next() {
            Some("html") => "text/html; charset=utf-8",
            Some("css") => "text/css; charset=utf-8",
            Some("svg") => "image/svg+xml",
            _ => "text/javascript; charset=utf-8",
        };
        let headers = [
            (header::CONTENT_TYPE, media_type),
            (header::CONTENT_SECURITY_POLICY, POLICY),
            (header::REFERRER_POLICY, "no-referrer"),
        ];
        router.route(path, get(async move || (headers, *content)))
    })
}
