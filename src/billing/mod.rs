//! Plans, rating, bills, balances and export formats. Pure: no I/O, no clock and no floats.

pub mod allocation;
pub mod arrears;
mod bill;
pub mod budget;
pub mod calendar;
pub mod corrections;
pub mod estimate;
pub mod explain;
pub mod export;
pub(crate) mod invoice;
pub mod package;
pub mod plan;
pub mod rating;
pub mod statement;

pub use bill::{Basis, Bill, BillStatus, Line, LineKind, round_half_up, total_of};
pub use invoice::Invoicing;
