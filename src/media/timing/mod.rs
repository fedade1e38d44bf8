//! Making time at an output rise steadily, whatever the source does. Nothing here does I/O.

mod aac;
mod decode_order;
mod held_picture;
mod lag;
mod pacer;
mod preroll;
mod rtp_clock;
mod silence;
mod stand_in;
mod timeline;

pub use aac::{Aac, aac_format, sounds_alike, standard_audio_format};
pub use decode_order::{DecodeOrder, DecodeTimes};
pub use held_picture::HeldPicture;
pub use pacer::{Pace, Pacer};
pub use preroll::Preroll;
pub use rtp_clock::RtpClock;
pub use silence::{SilenceFiller, started_at};
pub use stand_in::StandIn;
pub use timeline::{Firsts, Timeline, UNRELATED_MS, USUAL_FRAME_MS, firsts};
