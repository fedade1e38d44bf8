//! The address rule as released.

#[deprecated(note = "RTSP is under the address rule like every other protocol, and is no longer refused")]
pub const RTSP_REFUSAL: &str = "RTSP needs the account's allow_private_networks, which an admin can set";
