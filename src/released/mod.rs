//! Public items of earlier releases that no longer fit the design. Each is a thin wrapper over the code that replaced
//! it, and keeps its released path.

pub mod books;
pub mod input;
pub mod media;
pub mod net;
pub mod node;
pub mod store;
