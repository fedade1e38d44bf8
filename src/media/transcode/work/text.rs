//! Words laid over a rendition's pictures.

use gst::prelude::*;

use crate::media::fault::Fault;
use crate::media::gstreamer::{caps_filter, element, element_with};
use crate::stream::Text;

pub struct Writer {
    text: Text,
    overlay: gst::Element,
    /// The element draws its text anew each time that it is set.
    written: Option<String>,
}

impl Writer {
    pub fn new(text: &Text, picture_height: u32) -> Result<Self, Fault> {
        let pixels = (f64::from(picture_height) * text.size_percent / 100.0).round().max(1.0);
        let settings: [(_, &dyn ToString); 6] = [
            ("halignment", &"position"),
            ("valignment", &"position"),
            ("xpos", &(text.x_percent / 100.0)),
            ("ypos", &(text.y_percent / 100.0)),
            ("auto-resize", &false),
            ("shaded-background", &true),
        ];
        let overlay = element_with("textoverlay", &settings)?;
        overlay.set_property("font-desc", format!("Sans {pixels}px"));
        Ok(Self { text: text.clone(), overlay, written: None })
    }

    /// The first picks the overlay's input for video, and the last makes it draw on the picture itself.
    pub fn elements(&self) -> Result<[gst::Element; 3], Fault> {
        Ok([element("videoconvert")?, self.overlay.clone(), caps_filter(gst::Caps::new_empty_simple("video/x-raw"))?])
    }

    pub fn write(&mut self, title: &str) {
        let words = self.text.at(chrono::Utc::now(), title);
        if self.written.as_ref() != Some(&words) {
            // The element reads its text as markup.
            self.overlay.set_property("text", gst::glib::markup_escape_text(&words.replace(char::is_control, " ")));
            self.written = Some(words);
        }
    }
}
