//! What operators are shown.

pub mod explain;
pub mod guarantee;
pub mod view;
