//! The service's logic under a simulated clock, and the binary as a process.

#[path = "../support/mod.rs"]
mod support;

mod access;
mod accounts;
mod api;
mod books;
mod books_properties;
mod bucket;
mod capacity;
mod clock;
mod cluster;
mod connections;
mod damage;
mod events;
mod fake_media;
mod files;
mod focus;
mod lifecycle;
mod logs;
mod outages;
mod parsers;
mod process;
mod proxies;
mod publishers;
mod schedules;
mod sim;
mod tariffs;
mod webhooks;
