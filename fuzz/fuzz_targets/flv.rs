#![no_main]

#[path = "../checks/flv.rs"]
mod flv;

libfuzzer_sys::fuzz_target!(init: gst::init().unwrap(), |data: &[u8]| {
    flv::check(data);
});
