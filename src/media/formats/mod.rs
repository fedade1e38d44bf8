//! FLV, and RTMP's chunks and AMF. No I/O, and no knowledge of who uses them.

pub mod amf;
pub mod chunk;
pub mod flv;
