//! One task's relay: a pure [`machine`] that decides what is on air and which outputs run, and the driver that
//! carries out its effects. Frames pass the machine by.

mod delivery;
mod driver;
mod links;
pub mod machine;
mod messages;
mod pictures;
mod programme;
mod renditions;
mod switcher;

pub use driver::Driver;
pub use messages::{AttemptNews, Command, Event, Notice, Relays, Report, Sent, Setup};
