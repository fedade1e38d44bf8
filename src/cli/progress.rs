//! A count of long work, on a terminal.

use std::io::IsTerminal;

const CLEAR_LINE: &str = "\r\x1b[K";

pub struct Progress {
    what: &'static str,
    done: usize,
    total: usize,
    is_shown: bool,
}

impl Progress {
    pub fn new(what: &'static str, total: usize) -> Self {
        Self { what, done: 0, total, is_shown: total > 1 && std::io::stderr().is_terminal() }
    }

    pub fn step(&mut self) {
        self.done += 1;
        if self.is_shown {
            eprint!("{CLEAR_LINE}{} {} of {}", self.what, self.done, self.total);
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if self.is_shown {
            eprint!("{CLEAR_LINE}");
        }
    }
}
