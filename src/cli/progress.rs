//! A count of long work, on a terminal.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

/// It clears itself when dropped.
pub fn progress(what: &'static str, total: usize) -> ProgressBar {
    if total <= 1 {
        return ProgressBar::hidden();
    }
    let style = ProgressStyle::with_template("{msg} {pos} of {len} {bar:30}").expect("the template is well formed");
    ProgressBar::new(total as u64).with_style(style).with_message(what).with_finish(ProgressFinish::AndClear)
}

/// The same for the bytes of a file.
pub fn byte_progress(name: String, total: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{msg} {bar:30} {decimal_bytes} of {decimal_total_bytes}, {eta} left");
    let bar = ProgressBar::new(total).with_style(style.expect("the template is well formed"));
    bar.with_message(name).with_finish(ProgressFinish::AndClear)
}
