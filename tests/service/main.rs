//! The service's logic under a simulated clock, and the binary as a process.

#[path = "../support/mod.rs"]
mod support;

mod access;
mod accounts;
mod api;
mod books;
mod books_properties;
mod clock;
mod cluster;
mod connections;
mod events;
mod fake_media;
mod files;
mod lifecycle;
mod parsers;
mod process;
mod schedules;
mod sim;
mod tariffs;
