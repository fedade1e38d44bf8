#![no_main]

#[path = "../checks/rtmp.rs"]
mod rtmp;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    rtmp::check(data);
});
