//! The environment of a codec process: what its libraries need, and nothing else of the service's.

use std::ffi::OsString;

const NAMES: &[&str] = &["HOME", "LANG", "LD_LIBRARY_PATH", "RUST_BACKTRACE", "TMPDIR", "TZ", "XDG_CACHE_HOME"];
const PREFIXES: &[&str] = &[
    // GStreamer and its plugins.
    "GST_",
    "ORC_",
    "GDK_PIXBUF_",
    "GIO_",
    "FONTCONFIG_",
    "XDG_DATA_",
    // The drivers of hardware encoders.
    "CUDA_",
    "LIBVA_",
    "NVIDIA_",
    // The locale, and where the trusted roots are.
    "LC_",
    "SSL_CERT_",
];

pub fn for_child() -> impl Iterator<Item = (OsString, OsString)> {
    let kept = std::env::vars_os().filter(|(name, _)| name.to_str().is_some_and(is_kept));
    // The parent has just checked the registry against the plugins.
    kept.chain([("GST_REGISTRY_UPDATE".into(), "no".into())])
}

fn is_kept(name: &str) -> bool {
    // GStreamer's debug output holds URLs.
    !name.starts_with("GST_DEBUG") && (NAMES.contains(&name) || PREFIXES.iter().any(|prefix| name.starts_with(prefix)))
}
