//! The service's logic under a simulated clock, and the binary as a process.

#[path = "../support/mod.rs"]
mod support;

mod access;
mod accounts;
mod alerts;
mod api;
mod backup;
mod books;
mod books_properties;
mod bucket;
mod capacity;
mod clock;
mod cluster;
mod connections;
mod copies;
mod cues;
mod damage;
mod destinations;
mod doctor;
mod edits;
mod events;
mod explanations;
mod fake_media;
mod files;
mod focus;
mod funds;
mod imports;
mod invoices;
mod lifecycle;
mod logs;
mod nodes;
mod outages;
mod parsers;
mod playlists;
mod prices;
mod process;
mod proxies;
mod publishers;
mod restore;
mod samples;
mod schedules;
mod sim;
mod storage;
mod tariffs;
mod webhooks;
