//! Moving frames to another track of their kind.

use std::sync::Arc;

use super::{Format, Frame};

pub struct Renumberer {
    number: u8,
    /// The latest format, and its copy. Others tell a change of format by its address.
    known: Option<(Arc<Format>, Arc<Format>)>,
}

impl Renumberer {
    pub fn to(number: u8) -> Self {
        Self { number, known: None }
    }

    pub fn format(&mut self, format: &Arc<Format>) -> Arc<Format> {
        self.known.take_if(|(known, _)| !Arc::ptr_eq(known, format));
        let copy = || (format.clone(), Format::numbered(self.number, format.caps.clone()));
        self.known.get_or_insert_with(copy).1.clone()
    }

    pub fn frame(&mut self, frame: &Frame) -> Frame {
        Frame { format: self.format(&frame.format), ..frame.clone() }
    }
}
