//! The service's logic under a simulated clock, and the binary as a process.

#[path = "../support/mod.rs"]
mod support;

mod access;
mod accounts;
mod api;
mod books;
mod books_properties;
mod cluster;
mod events;
mod fake_media;
mod files;
mod lifecycle;
mod process;
mod sim;
mod tariffs;
